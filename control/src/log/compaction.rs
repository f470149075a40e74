//! When to make a checkpoint, so that the log can be purged.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::future::join;
use gfs_host::{Backoff, Logged};
use gfs_schema::{Error, ErrorCode, Result};
use openraft::AsyncRuntime;

use super::checkpoint::Checkpoint;
use super::health::Health;
use super::machine::Machine;
use super::runtime::Runtime;
use super::store::Reader;
use super::{Log, Raft, Running};

const RETRY_FIRST: Duration = Duration::from_millis(500);
const RETRY_MAX: Duration = Duration::from_secs(30);
/// A start replays the entries since the checkpoint, and their writes to the table. These limits
/// keep that short however large the state is.
const REPLAY_ENTRIES_MAX: u64 = 32 << 10;
const REPLAY_WRITES_MAX: u64 = 512 << 10;
/// Within these, changes in memory may take a 32nd of the checkpoint's size.
const DELTA_BYTES: (u64, u64) = (4 << 20, 32 << 20);
/// A large state waits for more log than is configured, but not for more than this.
const STRETCHED_LOG_BYTES_MAX: u64 = 128 << 20;

/// New changes wait while this many times as much is unsaved as makes a checkpoint due.
const OVERDUE: u64 = 3;
/// Long work waits sooner, so that it never brings other changes to that point.
const OVERDUE_FOR_LONG_WORK: u64 = 1;
const OVERDUE_PAUSE: Duration = Duration::from_millis(5);
/// While checkpoints fail, new changes are refused beyond this.
const FAILING_DELTA_BYTES_MAX: u64 = 1 << 30;

impl Log {
    /// Holds changes to the pace at which checkpoints take them, so that memory and the time to
    /// start stay bounded on a slow disk.
    pub async fn wait_for_checkpoint(&self) -> Result<()> {
        self.wait_for_unsaved(OVERDUE).await
    }

    /// The same, for a step of a snapshot or a removal.
    pub async fn pace_long_work(&self) -> Result<()> {
        self.wait_for_unsaved(OVERDUE_FOR_LONG_WORK).await
    }

    async fn wait_for_unsaved(&self, overdue: u64) -> Result<()> {
        let Running { machine, health, .. } = &*self.0;
        loop {
            let delta_bytes = self.state().table().delta_bytes();
            let is_overdue = machine.unsaved_entries() > overdue * REPLAY_ENTRIES_MAX
                || delta_bytes > overdue * DELTA_BYTES.1;
            match &*health.checkpoint.borrow() {
                Some(error) if delta_bytes > FAILING_DELTA_BYTES_MAX => {
                    let why = format!("no more changes fit until a checkpoint succeeds: {error}");
                    return Err(ErrorCode::NoSpace.because(why));
                }
                None if is_overdue && health.failure().is_none() => {}
                _ => return Ok(()),
            }
            gfs_host::sleep(OVERDUE_PAUSE).await;
        }
    }
}

pub struct Compaction {
    pub raft: Raft,
    pub machine: Machine,
    pub log: Reader,
    pub health: Rc<Health>,
    pub log_bytes: u64,
}

impl Compaction {
    pub async fn run(self) {
        join(self.keep_saving(), self.keep_renewing()).await;
    }

    async fn keep_saving(&self) {
        let saved_at_bytes = Cell::new(0);
        while self.health.failure().is_none() {
            if !self.is_due(saved_at_bytes.get()) {
                self.machine.0.applied.notified().await;
                continue;
            }
            let save = |machine: Machine| {
                saved_at_bytes.set(self.log.written_bytes());
                async move { machine.save().await }
            };
            self.persist(save, &self.health.checkpoint).await;
        }
    }

    async fn keep_renewing(&self) {
        while self.health.failure().is_none() {
            if self.machine.checkpoint().is_some_and(|it| it.stored.needs_new_base()) {
                let renew = |machine: Machine| async move { machine.renew_base().await };
                self.persist(renew, &self.health.base).await;
            } else {
                self.machine.0.saved.notified().await;
            }
        }
    }

    fn is_due(&self, saved_at_bytes: u64) -> bool {
        let saved_bytes = self.machine.checkpoint().map_or(0, |last| last.length());
        let log_bytes = self.log_bytes.max(STRETCHED_LOG_BYTES_MAX.min(saved_bytes / 2));
        let delta_bytes = (saved_bytes / 32).clamp(DELTA_BYTES.0, DELTA_BYTES.1);
        let (entries, state) = (self.machine.unsaved_entries(), self.machine.0.state.borrow());
        entries > 0
            && (self.log.written_bytes() - saved_at_bytes >= log_bytes
                || entries >= REPLAY_ENTRIES_MAX
                || state.table().writes() >= REPLAY_WRITES_MAX
                || state.table().delta_bytes() >= delta_bytes)
    }

    /// Tries `work` until it succeeds, keeping its last error in `alarm`.
    async fn persist<F: Future<Output = Result<Checkpoint>> + 'static>(
        &self,
        work: impl Fn(Machine) -> F,
        alarm: &RefCell<Option<Error>>,
    ) {
        let mut backoff = Backoff::new(RETRY_FIRST, RETRY_MAX);
        while self.health.failure().is_none() {
            // In a task that is never cancelled, so that the folder stays locked while it is written.
            let saved = Runtime::spawn(work(self.machine.clone())).await;
            match saved.map_err(|gone| ErrorCode::Unavailable.because(gone)).flatten() {
                Ok(checkpoint) => {
                    tracing::info!(event = "master_checkpoint_saved", bytes = checkpoint.length());
                    alarm.take();
                    // Raft takes note of it and purges the log. If Raft has stopped, that is reported.
                    self.raft
                        .trigger()
                        .snapshot()
                        .await
                        .or_debug("cannot tell Raft of the checkpoint");
                    return;
                }
                Err(error) => {
                    tracing::warn!(event = "master_checkpoint_failed", %error);
                    alarm.replace(Some(error));
                }
            }
            backoff.pause().await;
        }
    }
}
