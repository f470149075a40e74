//! A shard's part in a heartbeat: what it has to report, and carrying out the reply.

use std::rc::Rc;

use gfs_schema::cluster::{Garbage, LeaseUse, ReplicaReport};
use gfs_schema::{ChunkHandle, DiskId, Version};
use gfs_store::Health;

use crate::shard::{Key, Shard};

/// Leases that one heartbeat may ask to extend, over all shards.
const LEASES_MAX: usize = 8192;

pub struct VolumeReport {
    pub disk: DiskId,
    pub health: Health,
    pub changed: Vec<ReplicaReport>,
    pub removed: Vec<ChunkHandle>,
    /// Nothing is left to report.
    pub drained: bool,
}

impl Shard {
    /// Takes up to the given number of changes from each disk.
    pub fn report(&self, limits: &[(DiskId, usize)]) -> (Vec<VolumeReport>, Vec<LeaseUse>) {
        self.pushes.evict_abandoned();
        let disks = self.disks.borrow();
        let volumes = limits.iter().filter_map(|&(disk, limit)| {
            let volume = &disks.get(&disk)?.volume;
            let (mut changed, mut removed) = (Vec::new(), Vec::new());
            for handle in volume.take_changed(limit) {
                match volume.replica(handle).as_ref().map(|replica| &replica.state) {
                    Some(state) => {
                        let (version, serial, damaged) =
                            (state.version, state.serial, state.damaged);
                        changed.push(ReplicaReport { handle, version, serial, damaged });
                    }
                    None => removed.push(handle),
                }
            }
            let (health, drained) = (volume.health(), !volume.has_changed());
            Some(VolumeReport { disk, health, changed, removed, drained })
        });
        let leases = self.leases.borrow();
        let used = leases.iter().filter(|(_, lease)| lease.take_used()).map(|(key, lease)| {
            LeaseUse { disk: key.disk, handle: key.handle, version: lease.version() }
        });
        (volumes.collect(), used.take(LEASES_MAX / self.process.shards).collect())
    }

    /// Puts back changes that may not have reached the master.
    pub fn report_again(&self, reports: Vec<VolumeReport>) {
        for report in reports {
            if let Some(disk) = self.disks.borrow().get(&report.disk) {
                let changed = report.changed.iter().map(|replica| replica.handle);
                changed.chain(report.removed).for_each(|handle| disk.volume.mark_changed(handle));
            }
        }
    }

    pub fn extend(&self, extended: LeaseUse) {
        let key = Key { disk: extended.disk, handle: extended.handle };
        if let Some(lease) = self.lease(key, extended.version) {
            lease.extend();
        }
    }

    /// Removes a replica (§4.4), if it is still as old as the master believed.
    pub async fn collect(self: Rc<Self>, garbage: Garbage) {
        let key = Key { disk: garbage.disk, handle: garbage.handle };
        let Ok(disk) = self.disk(key) else { return };
        let removed = disk.watch(key, async {
            let guard = disk.volume.exclusive(key.handle).await;
            if guard.replica().is_some_and(|replica| replica.state.version < garbage.below) {
                self.abdicate_before(key, Version::MAX);
                guard.remove().await?;
                tracing::debug!(event = "replica_removed", handle = %key.handle);
            }
            Ok(())
        });
        if let Err(error) = removed.await {
            tracing::warn!(event = "removal_failed", %error, "cannot remove a replica");
        }
        // Whatever came of it, the master hears, and orders it again if need be.
        disk.volume.mark_changed(key.handle);
    }
}
