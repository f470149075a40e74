//! Garbage collection (§4.4): the trash is emptied when its time is up, and heartbeats carry away
//! the replicas that no file needs.

use std::cell::Cell;
use std::time::Duration;

use gfs_schema::cluster::Garbage;
use gfs_schema::log::Action;
use gfs_schema::master::{Change, Failure};
use gfs_schema::{DiskId, ErrorCode, Result};
use tokio::sync::Notify;

use crate::leader::Leader;
use crate::repair::Need;
use crate::servers::Disk;

/// Chunks and nodes that one log entry reclaims. Other requests wait while it is applied.
const RECLAIM_STEPS: u32 = 64;
/// For each disk in one heartbeat, which keeps removals from crowding out clients.
const ORDERS_MAX: usize = 256;
/// The cluster's clock is logged at least this often, or restarts would keep turning it back.
const CLOCK_LOG_INTERVAL_MS: u64 = 10 * 60 * 1000;
/// On a full disk, cut chunks are kept only for this long, in which an appender asks for its outcome.
const CUT_KEEP_WHEN_FULL_MS: u64 = 60 * 1000;
/// A disk that last reported room for fewer chunks than this may have filled since.
const NEARLY_FULL_CHUNKS: u64 = 32;
/// The files of cut chunks that one log entry purges.
const PURGES_MAX: usize = 256;

/// When reclaiming is next to run, and when it last reclaimed something or ordered a deletion.
#[derive(Default)]
pub struct Reclaiming {
    due: Notify,
    /// On the master's clock.
    last_work: Cell<Option<Duration>>,
}

impl Reclaiming {
    pub fn hasten(&self) {
        self.due.notify_one();
    }

    pub async fn pause(&self, at_most: Duration) {
        gfs_host::timeout(at_most, self.due.notified()).await.ok();
    }
}

impl Leader {
    /// Runs `work`, which opens a chunk. If the disks are full, it has all garbage removed and runs it
    /// again. A write's `failure` does not tell its cause, so one on a nearly full disk counts too.
    pub async fn freeing_space<T>(
        &self,
        failure: Option<Failure>,
        work: impl AsyncFn() -> Result<T>,
    ) -> Result<T> {
        if failure.is_some_and(|it| self.may_lack_space(it)) {
            Box::pin(self.remove_garbage(self.timers.report_lag())).await?;
        }
        match work().await {
            Err(full) if full.code == ErrorCode::NoSpace => {
                match Box::pin(
                    self.remove_garbage(self.timers.dead_after + self.timers.report_lag()),
                )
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
            disk.is_up() && disk.info.available_bytes < NEARLY_FULL_CHUNKS * self.log.chunk_bytes()
        };
        // Otherwise the writer may be about to ask a cut chunk for an outcome.
        self.log.state().is_open(failure.handle)
            && self.servers.borrow().disks.get(&failure.culprit).is_some_and(is_nearly_full)
    }

    /// Purges the cut chunks, and waits up to `patience` for the disks to report all deletions. False if
    /// there were none. A deletion is ordered again in each heartbeat until it is reported.
    async fn remove_garbage(&self, patience: Duration) -> Result<bool> {
        self.purge_cut_chunks(0).await?;
        let (began, lag) = (self.clock(), self.timers.report_lag());
        // A new leader deletes nothing at first.
        let deadline =
            began + self.timers.dead_after.saturating_sub(self.time_in_office()) + patience;
        let is_under_way = || {
            self.log.state().next_expiry_ms().is_some_and(|at| at <= self.cluster_clock_ms())
                || self.reclaiming.last_work.get().is_some_and(|at| self.clock() < at + lag)
        };
        if !is_under_way() {
            return Ok(false);
        }
        tracing::debug!(event = "waited_for_deletions");
        self.reclaiming.hasten();
        while is_under_way() && self.clock() < deadline {
            gfs_host::sleep(self.timers.heartbeat / 2).await;
        }
        Ok(true)
    }

    async fn purge_cut_chunks(&self, age_min_ms: u64) -> Result<()> {
        let Some(then_ms) = self.cluster_clock_ms().checked_sub(age_min_ms) else { return Ok(()) };
        while self.log.state().level() >= 2 {
            let entries: Vec<_> = self.log.state().cut_files(then_ms).take(PURGES_MAX).collect();
            if entries.is_empty() {
                break;
            }
            tracing::debug!(event = "cut_chunks_purged", files = entries.len());
            self.propose(Action::Change(Change::Purge { entries, up_to: u64::MAX })).await?;
        }
        Ok(())
    }

    pub async fn empty_trash(&self) -> Result<()> {
        let is_full =
            |disk: &Disk| disk.is_up() && disk.info.available_bytes < self.log.chunk_bytes();
        if self.servers.borrow().disks.values().any(is_full) {
            self.purge_cut_chunks(CUT_KEEP_WHEN_FULL_MS).await?;
        }
        while self.trusts_own_history() {
            let (next, logged) = {
                let state = self.log.state();
                (state.next_expiry_ms(), state.clock_ms())
            };
            let clock = self.cluster_clock_ms();
            match next {
                Some(next) if next <= clock || clock - logged >= CLOCK_LOG_INTERVAL_MS => {
                    tracing::debug!(event = "trash_reclaimed");
                    self.log.pace_long_work().await?;
                    self.propose(Action::Reclaim(RECLAIM_STEPS)).await?;
                    self.reclaiming.last_work.set(Some(self.clock()));
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Each order is decided again as it leaves, since the chunk may have lost a copy meanwhile.
    pub fn take_garbage(&self, disk: DiskId) -> Vec<Garbage> {
        let queued = self.repairs.take_garbage(disk, ORDERS_MAX).into_iter();
        let orders: Vec<Garbage> = queued
            .filter_map(|handle| match self.assess(handle).need {
                Need::Collect { disks, below } if disks.contains(&disk) => {
                    Some(Garbage { disk, handle, below })
                }
                _ => None,
            })
            .collect();
        self.repairs.count_deletions(orders.len());
        if !orders.is_empty() {
            self.reclaiming.last_work.set(Some(self.clock()));
        }
        orders
    }
}
