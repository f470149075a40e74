//! Which disks hold which chunks (§2.6.2). It is never stored: chunkservers report it. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::cluster::ReplicaReport;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Serial, Version};

use crate::state::ChunkRecord;

/// One disk's copy of a chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub disk: DiskId,
    pub version: Version,
    pub serial: Serial,
    pub damaged: bool,
    /// It is from before the disk began its current report, and may no longer be true.
    pub inherited: bool,
}

impl Holding {
    /// Whether it has everything that is committed. A version above the committed one is left over
    /// from a change that was abandoned, and that changed no byte.
    pub fn is_current(&self, record: &ChunkRecord) -> bool {
        self.version >= record.version
            && match record.open {
                true => record.members.contains(&self.disk),
                false => self.serial == record.serial,
            }
    }
}

#[derive(Default)]
pub struct Locations {
    by_chunk: BTreeMap<ChunkHandle, Vec<Holding>>,
    by_disk: BTreeMap<DiskId, BTreeSet<ChunkHandle>>,
}

impl Locations {
    pub fn of(&self, handle: ChunkHandle) -> &[Holding] {
        self.by_chunk.get(&handle).map_or(&[], Vec::as_slice)
    }

    pub fn find(&self, handle: ChunkHandle, disk: DiskId) -> Option<Holding> {
        self.of(handle).iter().find(|holding| holding.disk == disk).copied()
    }

    pub fn count_on(&self, disk: DiskId) -> usize {
        self.by_disk.get(&disk).map_or(0, BTreeSet::len)
    }

    /// The disk's chunks from `first` on.
    pub fn on(&self, disk: DiskId, first: ChunkHandle) -> impl Iterator<Item = ChunkHandle> {
        self.by_disk.get(&disk).into_iter().flat_map(move |handles| handles.range(first..).copied())
    }

    /// From a heartbeat.
    pub fn report(&mut self, disk: DiskId, report: ReplicaReport) {
        let ReplicaReport { handle, version, serial, damaged } = report;
        self.put(handle, Holding { disk, version, serial, damaged, inherited: false });
    }

    /// From the answer to an order. It may have crossed a report of damage, so it never clears one.
    pub fn note(&mut self, disk: DiskId, handle: ChunkHandle, state: &ReplicaState) {
        let damaged = state.damaged || self.find(handle, disk).is_some_and(|known| known.damaged);
        let (version, serial) = (state.version, state.serial);
        self.put(handle, Holding { disk, version, serial, damaged, inherited: false });
    }

    /// A replica only moves forward while its server runs, so older news is news that came late.
    fn put(&mut self, handle: ChunkHandle, new: Holding) {
        let holdings = self.by_chunk.entry(handle).or_default();
        match holdings.iter_mut().find(|known| known.disk == new.disk) {
            Some(known)
                if known.inherited
                    || (known.version, known.serial) <= (new.version, new.serial) =>
            {
                *known = new;
            }
            Some(known) => known.damaged |= new.damaged && known.version == new.version,
            None => {
                holdings.reserve_exact(1);
                holdings.push(new);
                self.by_disk.entry(new.disk).or_default().insert(handle);
            }
        }
    }

    pub fn remove(&mut self, disk: DiskId, handle: ChunkHandle) {
        if let Some(holdings) = self.by_chunk.get_mut(&handle) {
            holdings.retain(|holding| holding.disk != disk);
            if holdings.is_empty() {
                self.by_chunk.remove(&handle);
            }
        }
        if let Some(handles) = self.by_disk.get_mut(&disk) {
            handles.remove(&handle);
        }
    }

    /// The disk starts to report everything again. What it had stays in use meanwhile.
    pub fn begin_report(&mut self, disk: DiskId) {
        for handle in self.by_disk.get(&disk).into_iter().flatten() {
            let holdings = self.by_chunk.get_mut(handle).into_iter().flatten();
            holdings.filter(|it| it.disk == disk).for_each(|holding| holding.inherited = true);
        }
    }

    /// Drops what the disk has not reported again, and returns those chunks.
    pub fn end_report(&mut self, disk: DiskId) -> Vec<ChunkHandle> {
        let unreported =
            |handle: &ChunkHandle| self.find(*handle, disk).is_some_and(|it| it.inherited);
        let gone: Vec<_> = self.on(disk, ChunkHandle::NONE).filter(unreported).collect();
        gone.iter().for_each(|&handle| self.remove(disk, handle));
        gone
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK: DiskId = DiskId(1);

    fn report(handle: u64, version: u64) -> ReplicaReport {
        ReplicaReport {
            handle: ChunkHandle(handle),
            version: Version(version),
            ..Default::default()
        }
    }

    #[test]
    fn a_late_report_is_ignored_but_a_restarted_disk_may_have_gone_back() {
        let mut locations = Locations::default();
        let version = |all: &Locations| all.find(ChunkHandle(7), DISK).unwrap().version;
        for each in [report(7, 5), report(7, 4), report(8, 1)] {
            locations.report(DISK, each);
        }
        assert_eq!(version(&locations), Version(5));
        locations.begin_report(DISK);
        locations.report(DISK, report(7, 4));
        assert_eq!(locations.count_on(DISK), 2);
        assert_eq!(locations.end_report(DISK), [ChunkHandle(8)]);
        assert_eq!((version(&locations), locations.count_on(DISK)), (Version(4), 1));
    }
}
