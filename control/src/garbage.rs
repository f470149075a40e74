//! Garbage collection (§4.4): the trash is emptied when its time is up, and heartbeats carry away
//! the replicas that no file needs.

use gfs_schema::cluster::Garbage;
use gfs_schema::log::Action;
use gfs_schema::{DiskId, Result};

use crate::leader::Leader;
use crate::repair::Need;

/// Chunks and nodes that one log entry reclaims. Other requests wait while it is applied.
const RECLAIM_STEPS: u32 = 64;
/// For each disk in one heartbeat, which keeps removals from crowding out clients.
const ORDERS_MAX: usize = 256;
/// The cluster's clock is logged at least this often, or restarts would keep turning it back.
const CLOCK_LOG_INTERVAL_MS: u64 = 10 * 60 * 1000;

impl Leader {
    pub async fn empty_trash(&self) -> Result<()> {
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
        orders
    }
}
