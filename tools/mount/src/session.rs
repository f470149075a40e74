//! The mount's lock session, which also keeps its open files from leaving the trash.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use gfs_client::{Client, ErrorKind, Result, SessionId};
use tokio::time::{sleep, timeout};

use crate::shared::Shared;

const RENEWALS_PER_TIMEOUT: u32 = 6;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long unmounting waits for the master to end the session. After that it is left to expire.
const END_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Session {
    client: Client,
    id: AtomicU64,
    replacing: tokio::sync::Mutex<()>,
}

impl Session {
    pub async fn begin(client: Client) -> Result<Self> {
        let id = client.begin_session().await?.0.into();
        Ok(Self { client, id, replacing: Default::default() })
    }

    pub fn id(&self) -> SessionId {
        SessionId(self.id.load(Ordering::SeqCst))
    }

    pub async fn replace(&self, ended: SessionId) -> Result<()> {
        let _guard = self.replacing.lock().await;
        if self.id() == ended {
            tracing::warn!(
                event = "session_lost",
                "the master has not heard this mount in time, so any locks are lost"
            );
            self.id.store(self.client.begin_session().await?.0, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Whether the session lasted at some instant during this call. One that has ended is replaced.
    pub async fn is_live(&self, id: SessionId) -> Result<bool> {
        if id != self.id() {
            return Ok(false);
        }
        match self.client.check_session(id).await {
            Err(error) if error.kind() == ErrorKind::SessionEnded => {
                self.replace(id).await.map(|()| false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    pub async fn end(&self) {
        match timeout(END_TIMEOUT, self.client.end_session(self.id())).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::warn!(event = "session_not_ended", %error),
            Err(error) => tracing::warn!(event = "session_not_ended", %error),
        }
    }
}

pub async fn keep_alive(shared: Arc<Shared>) {
    let session = &shared.session;
    loop {
        let id = session.id();
        let pause = match session.client.renew_session(id, shared.handles.files()).await {
            Err(error) if error.kind() == ErrorKind::SessionEnded => {
                session.replace(id).await.map(|_| Duration::ZERO)
            }
            renewed => renewed.map(|lasts| lasts / RENEWALS_PER_TIMEOUT),
        };
        match pause {
            Ok(pause) => sleep(pause).await,
            Err(error) => {
                tracing::warn!(event = "renewal_failed", %error);
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}
