//! When to make a checkpoint, so that the log can be purged.

use std::rc::Rc;
use std::time::Duration;

use gfs_host::Backoff;
use gfs_schema::{ErrorCode, Result};
use openraft::AsyncRuntime;

use super::Raft;
use super::checkpoint::Checkpoint;
use super::health::Health;
use super::machine::Machine;
use super::runtime::Runtime;
use super::store::Reader;

const RETRY_FIRST: Duration = Duration::from_millis(500);
const RETRY_MAX: Duration = Duration::from_secs(30);

pub struct Compaction {
    pub raft: Raft,
    pub machine: Machine,
    pub log: Reader,
    pub health: Rc<Health>,
    pub log_bytes: u64,
}

impl Compaction {
    pub async fn run(self) {
        let mut saved_at_bytes = 0;
        while self.health.failure().is_none() {
            if !self.is_due(saved_at_bytes) {
                self.machine.0.applied.notified().await;
                continue;
            }
            let mut backoff = Backoff::new(RETRY_FIRST, RETRY_MAX);
            while self.health.failure().is_none() {
                saved_at_bytes = self.log.written_bytes();
                if self.try_once().await {
                    break;
                }
                backoff.pause().await;
            }
        }
    }

    fn is_due(&self, saved_at_bytes: u64) -> bool {
        let last = self.machine.checkpoint();
        // A large state is saved less often, so that saving stays in proportion to logging.
        let interval_bytes = self.log_bytes.max(last.as_ref().map_or(0, |last| last.bytes / 2));
        let is_behind =
            last.and_then(|last| last.coverage.last_log_id) < self.machine.last_applied();
        is_behind && self.log.written_bytes() - saved_at_bytes >= interval_bytes
    }

    async fn try_once(&self) -> bool {
        match self.save().await {
            Ok(checkpoint) => {
                tracing::info!(event = "master_checkpoint_saved", bytes = checkpoint.bytes);
                self.health.checkpoint.take();
                // Raft takes note of it and purges the log. If Raft has stopped, that is reported.
                self.raft.trigger().snapshot().await.ok();
                true
            }
            Err(error) => {
                tracing::warn!(event = "master_checkpoint_failed", %error);
                self.health.checkpoint.replace(Some(error));
                false
            }
        }
    }

    /// In a task that is never cancelled, so that the folder stays locked while it is written.
    async fn save(&self) -> Result<Checkpoint> {
        let machine = self.machine.clone();
        let saved = Runtime::spawn(async move { machine.save().await });
        saved.await.map_err(|gone| ErrorCode::Unavailable.because(gone))?
    }
}
