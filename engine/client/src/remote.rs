//! How handles on any thread reach the session, which lives on one.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::channel::{mpsc, oneshot};
use futures::future::{Either, select};
use futures::{FutureExt, StreamExt};
use gfs_host::Logged;
use gfs_wire::Security;

use crate::session::Session;
use crate::{Config, Error, ErrorKind, Result};

type Job = Box<dyn FnOnce(&Rc<Session>) + Send>;

/// The session lasts as long as any clone. Jobs start in the order in which they were sent, and
/// each belongs to a call or a handle of the user's, which bounds them.
#[derive(Clone, Debug)]
pub struct Remote {
    jobs: mpsc::UnboundedSender<Job>,
    keys: Arc<AtomicU64>,
}

pub fn stopped() -> Error {
    Error::new(ErrorKind::Other, "the client's thread has stopped")
}

async fn serve(config: Config, security: Security, mut jobs: mpsc::UnboundedReceiver<Job>) {
    let session = Rc::new(Session::new(config, security));
    while let Some(job) = jobs.next().await {
        job(&session);
    }
}

impl Remote {
    pub fn on_new_thread(config: Config) -> Result<Self> {
        let ((jobs, queue), security) = (mpsc::unbounded(), config.security()?);
        gfs_host::real::spawn_thread(
            "gfs-client",
            Box::new(|| Box::pin(serve(config, security, queue))),
        )
        .map_err(|error| Error::new(ErrorKind::Other, error).about("the client's thread"))?;
        Ok(Self { jobs, keys: Arc::default() })
    }

    pub fn on_this_host(config: Config) -> Result<Self> {
        let ((jobs, queue), security) = (mpsc::unbounded(), config.security()?);
        gfs_host::spawn(serve(config, security, queue));
        Ok(Self { jobs, keys: Arc::default() })
    }

    pub fn new_key(&self) -> u64 {
        self.keys.fetch_add(1, Ordering::Relaxed)
    }

    pub fn post(&self, job: impl FnOnce(&Rc<Session>) + Send + 'static) {
        // If the thread is gone, whoever waits learns it from the dropped job.
        self.jobs.unbounded_send(Box::new(job)).or_debug("the client's thread has ended");
    }

    /// Runs `work` for as long as the caller waits.
    pub fn query<T, F, W>(&self, work: W) -> impl Future<Output = Result<T>> + Send + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + 'static,
        W: FnOnce(Rc<Session>) -> F + Send + 'static,
    {
        let (mut caller, outcome) = oneshot::channel();
        self.post(|session| {
            let work = work(session.clone());
            gfs_host::spawn(async move {
                if let Either::Left((outcome, _)) = select(pin!(work), caller.cancellation()).await
                {
                    gfs_host::reply(caller, outcome);
                }
            });
        });
        outcome.map(|outcome| outcome.unwrap_or_else(|_| Err(stopped())))
    }

    /// Runs `work` to its end, whether or not the caller waits.
    pub fn command<T, F, W>(&self, work: W) -> impl Future<Output = Result<T>> + Send + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + 'static,
        W: FnOnce(Rc<Session>) -> F + Send + 'static,
    {
        let ((caller, outcome), keep_alive) = (oneshot::channel(), self.clone());
        self.post(|session| {
            let work = work(session.clone());
            gfs_host::spawn(async move {
                gfs_host::reply(caller, work.await);
                drop(keep_alive);
            });
        });
        outcome.map(|outcome| outcome.unwrap_or_else(|_| Err(stopped().leaving_doubt())))
    }
}
