//! Advisory locks, and the sessions that they belong to.

use std::time::Duration;

use gfs_schema::master::{Change, Lock, RenewCall, TestLockCall};
use gfs_schema::{FileId, SessionId};

use crate::{Client, Result};

impl Client {
    /// Starts a lock session, which must be renewed. A client takes locks in it if it was connected
    /// with [`crate::Config::with_session`]. Once the session has ended, such a client can change
    /// nothing, and its writes to the files that were locked are refused before another gets them.
    pub async fn begin_session(&self) -> Result<SessionId> {
        let begun = self.remote.command(|own| async move {
            let session = SessionId(gfs_host::random().max(1));
            own.master.change(Change::BeginSession { session }, own.deadline()).await?;
            Ok(session)
        });
        begun.await
    }

    /// Returns how long the session now lasts. The `open` files stay usable even if they are in the
    /// trash, for as long as each renewal names them.
    pub async fn renew_session(&self, session: SessionId, open: Vec<FileId>) -> Result<Duration> {
        Ok(Duration::from_millis(self.ask(RenewCall { session, open }).await?.timeout_ms))
    }

    /// Its locks go soon afterwards.
    pub async fn end_session(&self, session: SessionId) -> Result<()> {
        self.change(b"the lock session", Change::EndSession { session }).await.map(drop)
    }

    /// Takes, changes or drops a lock, or fails at once with [`crate::ErrorKind::Locked`]. Flush a file
    /// before you unlock it, and refresh it after you lock it.
    pub async fn lock(&self, file: FileId, lock: Lock) -> Result<()> {
        self.change(format!("file {file}").as_bytes(), Change::Lock { file, lock }).await.map(drop)
    }

    /// One lock that is in the way of this one.
    pub async fn test_lock(&self, file: FileId, lock: Lock) -> Result<Option<Lock>> {
        Ok(self.ask(TestLockCall { file, lock }).await?.conflict)
    }
}
