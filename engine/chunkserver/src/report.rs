//! A shard's part in a heartbeat: what it has to report, and carrying out the reply.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use gfs_schema::cluster::{Garbage, LeaseUse, ReplicaReport};
use gfs_schema::{ChunkHandle, DiskId, Version};
use gfs_store::{Health, Volume};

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

/// Names the reports to one master.
pub type Reporter = u64;

/// The changes that each master has yet to hear of, by disk.
#[derive(Default)]
pub struct Backlogs(RefCell<BTreeMap<DiskId, BTreeMap<Reporter, BTreeSet<ChunkHandle>>>>);

impl Backlogs {
    /// Hands the volume's changes to every reporter, and runs `work` on the backlog of one.
    fn with<T>(
        &self,
        (reporter, disk): (Reporter, DiskId),
        volume: &Volume,
        work: impl FnOnce(&mut BTreeSet<ChunkHandle>) -> T,
    ) -> T {
        let (mut all, changed) = (self.0.borrow_mut(), volume.take_changed(usize::MAX));
        let backlogs = all.entry(disk).or_default();
        backlogs.values_mut().for_each(|backlog| backlog.extend(&changed));
        work(backlogs.entry(reporter).or_default())
    }

    pub fn close(&self, reporter: Reporter) {
        self.0.borrow_mut().values_mut().for_each(|backlogs| drop(backlogs.remove(&reporter)));
    }
}

impl Shard {
    /// Has one master hear of every replica on the disk.
    pub fn report_everything(&self, reporter: Reporter, disk: DiskId) {
        if let Some(mounted) = self.disks.borrow().get(&disk) {
            self.backlogs.with((reporter, disk), &mounted.volume, |backlog| {
                mounted.volume.mark_all_changed();
                *backlog = mounted.volume.take_changed(usize::MAX).into_iter().collect();
            });
        }
    }

    /// Takes up to the given number of changes from each disk.
    pub fn report(&self, reporter: Reporter, limits: &[(DiskId, usize)]) -> Vec<VolumeReport> {
        self.pushes.evict_abandoned();
        let disks = self.disks.borrow();
        let volumes = limits.iter().filter_map(|&(disk, limit)| {
            let volume = &disks.get(&disk)?.volume;
            let (handles, drained) = self.backlogs.with((reporter, disk), volume, |backlog| {
                let taken: Vec<_> =
                    std::iter::from_fn(|| backlog.pop_first()).take(limit).collect();
                (taken, backlog.is_empty())
            });
            let (mut changed, mut removed) = (Vec::new(), Vec::new());
            for handle in handles {
                match volume.replica(handle).as_ref().map(|replica| &replica.state) {
                    Some(state) => {
                        let (version, serial, damaged) =
                            (state.version, state.serial, state.damaged);
                        changed.push(ReplicaReport { handle, version, serial, damaged });
                    }
                    None => removed.push(handle),
                }
            }
            Some(VolumeReport { disk, health: volume.health(), changed, removed, drained })
        });
        volumes.collect()
    }

    /// The leases that were used since the last call.
    pub fn take_used_leases(&self) -> Vec<LeaseUse> {
        let leases = self.leases.borrow();
        let used = leases.iter().filter(|(_, lease)| lease.take_used()).map(|(key, lease)| {
            LeaseUse { disk: key.disk, handle: key.handle, version: lease.version() }
        });
        used.take(LEASES_MAX / self.process.shards).collect()
    }

    /// Puts back changes that may not have reached the master.
    pub fn report_again(&self, reporter: Reporter, reports: Vec<VolumeReport>) {
        for report in reports {
            if let Some(disk) = self.disks.borrow().get(&report.disk) {
                let changed = report.changed.iter().map(|replica| replica.handle);
                self.backlogs.with((reporter, report.disk), &disk.volume, |backlog| {
                    backlog.extend(changed.chain(report.removed));
                });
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
                self.commits.forget(key);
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
