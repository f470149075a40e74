//! Garbage collection (§4.4): the trash is emptied when its time is up, and heartbeats carry away
//! the replicas that no file needs.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::log::Action;
use gfs_schema::master::{Change, Failure};
use gfs_schema::{DiskId, ErrorCode, Result, cluster};
use tokio::sync::Notify;

use super::Repairs;
use crate::fleet::Disk;
use crate::jobs::{Job, Progress};
use crate::office::Office;

/// Chunks and nodes that one log entry reclaims. Other requests wait while it is applied.
const RECLAIM_STEPS: u32 = 64;
/// A disk gets at most this many in one heartbeat, so that removals do not crowd out clients.
const ORDERS_MAX: usize = 256;
/// The cluster's clock is logged at least this often, or restarts would keep turning it back.
const CLOCK_LOG_INTERVAL_MS: u64 = 10 * 60 * 1000;
/// On a full disk, cut chunks are kept only for this long, in which an appender asks for its outcome.
const CUT_KEEP_WHEN_FULL_MS: u64 = 60 * 1000;
/// A disk that last reported room for fewer chunks than this may have filled since.
const NEARLY_FULL_CHUNKS: u64 = 32;
/// The files of cut chunks that one log entry purges.
const PURGES_MAX: usize = 256;

pub struct Garbage {
    office: Rc<Office>,
    repairs: Rc<Repairs>,
    due: Notify,
    /// When it last reclaimed something or ordered a deletion, on the master's clock.
    last_work: Cell<Option<Duration>>,
}

impl Garbage {
    pub fn new(repairs: Rc<Repairs>) -> Rc<Self> {
        let (due, last_work) = Default::default();
        Rc::new(Self { office: repairs.office.clone(), repairs, due, last_work })
    }

    /// Has what was purged reclaimed now, and not at the next heartbeat.
    pub fn hasten(&self) {
        self.due.notify_one();
    }

    /// Runs `work`, which opens a chunk. If the disks are full, it has all garbage removed and runs it
    /// again. A write's `failure` does not tell its cause, so one on a nearly full disk counts too.
    pub async fn freeing_space<T>(
        &self,
        failure: Option<Failure>,
        work: impl AsyncFn() -> Result<T>,
    ) -> Result<T> {
        if failure.is_some_and(|it| self.may_lack_space(it)) {
            Box::pin(self.remove_garbage(self.office.timers().report_lag())).await?;
        }
        match work().await {
            Err(full) if full.code == ErrorCode::NoSpace => {
                match Box::pin(self.remove_garbage(
                    self.office.timers().dead_after + self.office.timers().report_lag(),
                ))
                .await?
                {
                    true => work().await,
                    false => Err(full),
                }
            }
            outcome => outcome,
        }
    }

    fn may_lack_space(&self, failure: Failure) -> bool {
        let is_nearly_full = |disk: &Disk| {
            disk.is_up()
                && disk.info().available_bytes
                    < NEARLY_FULL_CHUNKS * self.office.log().chunk_bytes()
        };
        // If the chunk is not open it may have been truncated away, and purging it would lose the
        // outcome that its writer needs.
        self.office.state().is_open(failure.handle)
            && self.office.fleet().servers().disk(failure.culprit).is_some_and(is_nearly_full)
    }

    /// Purges the cut chunks, and waits up to `patience` for the disks to report all deletions. False if
    /// there were none. A deletion is ordered again in each heartbeat until it is reported.
    async fn remove_garbage(&self, patience: Duration) -> Result<bool> {
        self.purge_cut_chunks(0).await?;
        let (began, lag) = (self.office.clock(), self.office.timers().report_lag());
        // A new leader deletes nothing at first.
        let deadline =
            began + self.office.timers().dead_after.saturating_sub(self.office.age()) + patience;
        let is_under_way = || {
            self.office
                .state()
                .next_expiry_ms()
                .is_some_and(|at| at <= self.office.cluster_clock_ms())
                || self.last_work.get().is_some_and(|at| self.office.clock() < at + lag)
        };
        if !is_under_way() {
            return Ok(false);
        }
        tracing::debug!(event = "waited_for_deletions");
        self.hasten();
        while is_under_way() && self.office.clock() < deadline {
            gfs_host::sleep(self.office.timers().heartbeat / 2).await;
        }
        Ok(true)
    }

    async fn purge_cut_chunks(&self, age_min_ms: u64) -> Result<()> {
        let Some(then_ms) = self.office.cluster_clock_ms().checked_sub(age_min_ms) else {
            return Ok(());
        };
        while self.office.state().level() >= 2 {
            let entries: Vec<_> = self.office.state().cut_files(then_ms).take(PURGES_MAX).collect();
            if entries.is_empty() {
                break;
            }
            tracing::debug!(event = "cut_chunks_purged", files = entries.len());
            self.office.propose(Action::Change(Change::Purge { entries, up_to: u64::MAX })).await?;
        }
        Ok(())
    }

    async fn empty_trash(&self, progress: &Progress) -> Result<()> {
        let is_full = |disk: &Disk| {
            disk.is_up() && disk.info().available_bytes < self.office.log().chunk_bytes()
        };
        if self.office.fleet().servers().disks().any(|(_, disk)| is_full(disk)) {
            self.purge_cut_chunks(CUT_KEEP_WHEN_FULL_MS).await?;
        }
        while self.office.trusts_own_history() {
            let (next, logged) = {
                let state = self.office.state();
                (state.next_expiry_ms(), state.clock_ms())
            };
            let clock = self.office.cluster_clock_ms();
            match next {
                Some(next) if next <= clock || clock - logged >= CLOCK_LOG_INTERVAL_MS => {
                    tracing::debug!(event = "trash_reclaimed");
                    self.office.log().pace_long_work().await?;
                    self.office.propose(Action::Reclaim(RECLAIM_STEPS)).await?;
                    progress.add_done(1);
                    self.last_work.set(Some(self.office.clock()));
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// The deletions that the reply to a heartbeat orders on this disk.
    pub fn orders_for(&self, disk: DiskId) -> Vec<cluster::Garbage> {
        let orders = self.repairs.take_deletions(disk, ORDERS_MAX);
        if !orders.is_empty() {
            self.last_work.set(Some(self.office.clock()));
        }
        orders
    }
}

pub struct EmptyTrash(pub Rc<Garbage>);

impl Job for EmptyTrash {
    const NAME: &str = "empty-trash";
    const UNIT: &str = "batches";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        self.0.office.check_writable().await?;
        self.0.empty_trash(progress).await
    }

    async fn pause(&self) {
        gfs_host::timeout(self.0.office.timers().heartbeat, self.0.due.notified())
            .await
            .unwrap_or_default()
    }
}
