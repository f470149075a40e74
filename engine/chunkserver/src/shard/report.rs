//! The changes to a shard's replicas that each master has yet to hear of.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use gfs_schema::cluster::ReplicaReport;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId};
use gfs_store::{Health, Volume};

use crate::replica::Volumes;

/// What one shard adds to a heartbeat about one disk.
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

type Backlog = BTreeSet<ChunkHandle>;

pub struct Backlogs {
    volumes: Rc<Volumes>,
    by_disk: RefCell<BTreeMap<DiskId, BTreeMap<Reporter, Backlog>>>,
}

impl Backlogs {
    pub fn new(volumes: Rc<Volumes>) -> Self {
        Self { volumes, by_disk: RefCell::default() }
    }

    /// Hands the disk's changes to every reporter, and runs `work` on the backlog of one. Returns
    /// `None` if the disk is not open.
    fn with<T>(
        &self,
        reporter: Reporter,
        disk: DiskId,
        work: impl FnOnce(&Volume, &mut Backlog) -> T,
    ) -> Option<T> {
        let volume = self.volumes.on_disk(disk)?;
        let changed = volume.store().take_changed(usize::MAX);
        let mut by_disk = self.by_disk.borrow_mut();
        let backlogs = by_disk.entry(disk).or_default();
        backlogs.values_mut().for_each(|backlog| backlog.extend(&changed));
        Some(work(volume.store(), backlogs.entry(reporter).or_default()))
    }

    /// Has one master hear of every replica on the disk.
    pub fn start_over(&self, reporter: Reporter, disk: DiskId) {
        self.with(reporter, disk, |volume, backlog| {
            volume.mark_all_changed();
            *backlog = volume.take_changed(usize::MAX).into_iter().collect();
        });
    }

    /// Takes up to the given number of changes from each disk.
    pub fn take(&self, reporter: Reporter, limits: &[(DiskId, usize)]) -> Vec<VolumeReport> {
        let reports = limits.iter().filter_map(|&(disk, limit)| {
            self.with(reporter, disk, |volume, backlog| report(volume, backlog, limit))
        });
        reports.collect()
    }

    /// Puts back changes that may not have reached the master.
    pub fn put_back(&self, reporter: Reporter, reports: Vec<VolumeReport>) {
        for report in reports {
            let changed = report.changed.iter().map(|replica| replica.handle);
            self.with(reporter, report.disk, |_, backlog| {
                backlog.extend(changed.chain(report.removed));
            });
        }
    }

    /// Keeps no more changes for this reporter.
    pub fn close(&self, reporter: Reporter) {
        for backlogs in self.by_disk.borrow_mut().values_mut() {
            backlogs.remove(&reporter);
        }
    }
}

fn report(volume: &Volume, backlog: &mut Backlog, limit: usize) -> VolumeReport {
    let (mut changed, mut removed) = (Vec::new(), Vec::new());
    for handle in std::iter::from_fn(|| backlog.pop_first()).take(limit) {
        match volume.replica(handle) {
            Some(replica) => {
                let ReplicaState { version, serial, damaged, .. } = replica.state;
                changed.push(ReplicaReport { handle, version, serial, damaged });
            }
            None => removed.push(handle),
        }
    }
    let (disk, health) = (volume.disk().id(), volume.health());
    VolumeReport { disk, health, changed, removed, drained: backlog.is_empty() }
}
