//! Which disks hold which chunks (§2.6.2). It is never stored: chunkservers report it. No I/O.
//!
//! A chunk's holdings are packed into about a dozen bytes. Each names the full report that it came
//! under rather than its disk, so beginning or ending a report is one step however much it covers.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::cluster::ReplicaReport;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Serial, Version};
use smallvec::SmallVec;

use crate::packed::Packed;
use crate::state::ChunkRecord;
use crate::table::varint;

/// Chunks that one step of a search looks at.
const SEARCH_CHUNKS: usize = 4096;

/// One disk's copy of a chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub disk: DiskId,
    pub version: Version,
    pub serial: Serial,
    pub damaged: bool,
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

/// A holding as it is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Kept {
    report: usize,
    version: Version,
    serial: Serial,
    damaged: bool,
}

type Copies = SmallVec<[Kept; 4]>;

/// Each copy is one varint: its report, whether it is damaged, and whether its version and serial
/// follow. If not, they are those of the copy before.
fn encode(handle: ChunkHandle, copies: &[Kept]) -> SmallVec<[u8; 64]> {
    let (mut bytes, mut last) = (SmallVec::new(), None);
    for copy in copies {
        let differs = last.replace((copy.version, copy.serial)) != last;
        let flags = u64::from(copy.damaged) << 1 | u64::from(differs);
        varint::put(&mut bytes, (copy.report as u64) << 2 | flags);
        if differs {
            // Handles and versions come from one counter, so they are seldom far apart.
            varint::put_near(&mut bytes, handle.0, copy.version.0);
            varint::put(&mut bytes, copy.serial.0);
        }
    }
    bytes
}

fn decode(handle: ChunkHandle, mut bytes: &[u8]) -> impl Iterator<Item = Kept> {
    let (mut version, mut serial) = Default::default();
    std::iter::from_fn(move || {
        let head = varint::take(&mut bytes)?;
        if head & 1 != 0 {
            version = Version(varint::take_near(&mut bytes, handle.0)?);
            serial = Serial(varint::take(&mut bytes)?);
        }
        Some(Kept { report: (head >> 2) as usize, version, serial, damaged: head & 2 != 0 })
    })
}

/// One full report of a disk, and the changes that followed it.
struct Report {
    disk: DiskId,
    holdings: usize,
    /// The disk has completed a newer report, so the holdings left in this one are out of date.
    void: bool,
}

#[derive(Default)]
pub struct Locations {
    chunks: Packed,
    reports: Vec<Report>,
    /// Each disk's reports that are not void. The last is the current one.
    by_disk: BTreeMap<DiskId, Vec<usize>>,
    /// The void reports that still have holdings, and the numbers that can be used again.
    void: BTreeSet<usize>,
    unused: BTreeSet<usize>,
    tidied: ChunkHandle,
}

impl Locations {
    pub fn of(&self, handle: ChunkHandle) -> SmallVec<[Holding; 4]> {
        let copies = decode(handle, self.chunks.get(handle).unwrap_or_default());
        let holdings = copies.filter_map(|Kept { report, version, serial, damaged }| {
            let Report { disk, void, .. } = self.reports[report];
            (!void).then_some(Holding { disk, version, serial, damaged })
        });
        holdings.collect()
    }

    pub fn find(&self, handle: ChunkHandle, disk: DiskId) -> Option<Holding> {
        self.of(handle).into_iter().find(|holding| holding.disk == disk)
    }

    pub fn count_on(&self, disk: DiskId) -> usize {
        self.by_disk.get(&disk).into_iter().flatten().map(|&it| self.reports[it].holdings).sum()
    }

    /// One step of a search for the chunks that such disks hold or have just ceased to. It finds at
    /// most `limit` from `first` on, and says where to go on, unless it has reached the end.
    pub fn search(
        &self,
        first: ChunkHandle,
        limit: usize,
        is_wanted: impl Fn(DiskId) -> bool,
    ) -> (Vec<ChunkHandle>, Option<ChunkHandle>) {
        self.search_reports(first, limit, |report| is_wanted(report.disk))
    }

    fn search_reports(
        &self,
        first: ChunkHandle,
        limit: usize,
        is_wanted: impl Fn(&Report) -> bool,
    ) -> (Vec<ChunkHandle>, Option<ChunkHandle>) {
        let mut found = Vec::new();
        for (seen, (handle, bytes)) in self.chunks.from(first).enumerate() {
            if seen == SEARCH_CHUNKS || found.len() == limit {
                return (found, Some(handle));
            }
            if decode(handle, bytes).any(|copy| is_wanted(&self.reports[copy.report])) {
                found.push(handle);
            }
        }
        (found, None)
    }

    /// From a heartbeat. Tells whether it is news.
    pub fn report(&mut self, disk: DiskId, report: ReplicaReport) -> bool {
        let ReplicaReport { handle, version, serial, damaged } = report;
        let current = match self.by_disk.get(&disk).and_then(|reports| reports.last()) {
            Some(current) => *current,
            None => self.add_report(disk),
        };
        let new = Kept { report: current, version, serial, damaged };
        self.edit(handle, |copies, reports| {
            let Some(known) = copies.iter_mut().find(|it| reports[it.report].disk == disk) else {
                copies.push(new);
                return true;
            };
            let old = *known;
            // A replica only moves forward while its server runs, so within one report older news
            // is news that came late.
            if old.report != current || (old.version, old.serial) <= (version, serial) {
                *known = new;
            } else {
                known.damaged |= damaged && old.version == version;
            }
            reports[old.report].void || *known != Kept { report: current, ..old }
        })
    }

    /// Notes a replica's answer to an order. The answer may be older than a report of damage, so it
    /// never clears the damage.
    pub fn note(&mut self, disk: DiskId, handle: ChunkHandle, state: &ReplicaState) {
        let damaged = state.damaged || self.find(handle, disk).is_some_and(|known| known.damaged);
        let (version, serial) = (state.version, state.serial);
        self.report(disk, ReplicaReport { handle, version, serial, damaged });
    }

    pub fn remove(&mut self, disk: DiskId, handle: ChunkHandle) {
        self.edit(handle, |copies, reports| copies.retain(|it| reports[it.report].disk != disk));
    }

    fn edit<T: Default>(
        &mut self,
        handle: ChunkHandle,
        change: impl FnOnce(&mut Copies, &[Report]) -> T,
    ) -> T {
        let (reports, mut outcome) = (&mut self.reports, T::default());
        self.chunks.update(handle, |bytes| {
            let mut copies: Copies = decode(handle, bytes.unwrap_or_default()).collect();
            copies.iter().for_each(|copy| reports[copy.report].holdings -= 1);
            outcome = change(&mut copies, reports);
            copies.iter().for_each(|copy| reports[copy.report].holdings += 1);
            (!copies.is_empty()).then(|| encode(handle, &copies))
        });
        outcome
    }

    fn add_report(&mut self, disk: DiskId) -> usize {
        let report = Report { disk, holdings: 0, void: false };
        let number = self.unused.pop_first().unwrap_or(self.reports.len());
        match self.reports.get_mut(number) {
            Some(unused) => *unused = report,
            None => self.reports.push(report),
        }
        self.by_disk.entry(disk).or_default().push(number);
        number
    }

    /// The disk starts to report everything again. What it had stays in use meanwhile.
    pub fn begin_report(&mut self, disk: DiskId) {
        let earlier = self.by_disk.entry(disk).or_default();
        self.unused.extend(earlier.extract_if(.., |it| self.reports[*it].holdings == 0));
        self.add_report(disk);
    }

    /// Drops what the disk has not reported again, and tells whether there was any.
    pub fn end_report(&mut self, disk: DiskId) -> bool {
        let Some(reports) = self.by_disk.get_mut(&disk) else { return false };
        let mut dropped_any = false;
        for number in reports.drain(..reports.len().saturating_sub(1)) {
            let report = &mut self.reports[number];
            report.void = true;
            dropped_any |= report.holdings > 0;
            if report.holdings > 0 { &mut self.void } else { &mut self.unused }.insert(number);
        }
        dropped_any
    }

    pub fn forget(&mut self, disk: DiskId) {
        self.begin_report(disk);
        self.end_report(disk);
        self.unused.extend(self.by_disk.remove(&disk).into_iter().flatten());
    }

    /// Frees the memory of some holdings that were dropped, and returns their chunks, which a
    /// search no longer finds.
    pub fn tidy(&mut self) -> Vec<ChunkHandle> {
        self.unused.extend(self.void.extract_if(.., |it| self.reports[*it].holdings == 0));
        if self.void.is_empty() {
            return Vec::new();
        }
        let (found, next) = self.search_reports(self.tidied, SEARCH_CHUNKS, |report| report.void);
        self.tidied = next.unwrap_or_default();
        for &handle in &found {
            self.edit(handle, |copies, reports| copies.retain(|it| !reports[it.report].void));
        }
        found
    }
}

#[cfg(test)]
mod tests;
