//! What has gone wrong with the master's own disk.

use std::cell::RefCell;

use gfs_schema::Error;
use tokio::sync::Notify;

#[derive(Default)]
pub struct Health {
    /// Why the last checkpoint failed, until one succeeds.
    pub checkpoint: RefCell<Option<Error>>,
    /// The same for the last new base.
    pub base: RefCell<Option<Error>>,
    /// Why the log could not be shortened, until it has been.
    pub shortening: RefCell<Option<Error>>,
    failure: RefCell<Option<Error>>,
    failed: Notify,
}

impl Health {
    pub fn alarm(&self) -> Option<String> {
        let causes = [&self.checkpoint, &self.base, &self.shortening];
        let error = causes.iter().find_map(|cause| cause.borrow().clone())?;
        Some(format!("checkpoints are failing, so the master's folder keeps growing: {error}"))
    }

    /// Ends the log for good. Only the first cause is kept.
    pub fn stop(&self, cause: Error) {
        if self.failure().is_none() {
            tracing::error!(event = "master_log_stopped", %cause);
            self.failure.replace(Some(cause.about("the master's log has stopped")));
            self.failed.notify_waiters();
        }
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.borrow().clone()
    }

    pub async fn stopped(&self) -> Error {
        loop {
            match self.failure() {
                Some(failure) => return failure,
                None => self.failed.notified().await,
            }
        }
    }
}
