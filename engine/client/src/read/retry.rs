//! When a read is worth trying again.

use gfs_host::{Backoff, Instant, now};
use gfs_schema::{Error, ErrorCode, Result, Retry};

use crate::master::pause;
use crate::session::{Session, backoff};

pub struct Retries {
    pub deadline: Instant,
    backoff: Backoff,
    last: Option<Error>,
}

impl Retries {
    pub fn new(session: &Session) -> Self {
        Self { deadline: session.deadline(), backoff: backoff(), last: None }
    }

    /// Returns when it is time to try again with fresh locations, or fails.
    pub async fn after(&mut self, error: Error) -> Result<()> {
        let is_corrupt = |error: &Error| error.code == ErrorCode::Corrupt;
        // Fresh locations have not helped, and waiting will not mend a block that nobody has.
        let hopeless = is_corrupt(&error) && self.last.as_ref().is_some_and(is_corrupt);
        if hopeless || error.retry == Retry::Never {
            return Err(error);
        }
        let at_once = self.last.is_none() && now() < self.deadline;
        if at_once || pause(&mut self.backoff, self.deadline).await {
            tracing::debug!(event = "read_retried", %error);
            self.last = Some(error);
            return Ok(());
        }
        Err(error.after(self.last.take().as_ref()))
    }
}
