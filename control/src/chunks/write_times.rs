//! What a leader has learned of when its open chunks were last written. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::{ChunkHandle, Serial};

use crate::state::Node;

#[derive(Clone, Copy)]
struct LastWrite {
    serial: Serial,
    wall_ns: u64,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Learned,
    Proposed,
    /// The state has this time, or one that was set afterwards.
    Applied,
}

#[derive(Default)]
pub struct WriteTimes {
    chunks: BTreeMap<ChunkHandle, LastWrite>,
    /// Those that may have a write whose time is not in the log.
    active: BTreeSet<ChunkHandle>,
}

/// Whether a write at `wall_ns` is the last change to a file. A time that the file has taken from
/// something later stays, and one that was set to lie in the future does not.
pub fn is_latest(wall_ns: u64, file: &Node, now_ns: u64) -> bool {
    !(wall_ns..=file.changed_ns.min(now_ns)).contains(&file.modified_ns)
}

impl WriteTimes {
    /// Starts to watch a chunk that has no write yet under its lease.
    pub fn begin(&mut self, handle: ChunkHandle, serial: Serial) {
        self.chunks.insert(handle, LastWrite { serial, wall_ns: 0, stage: Stage::Applied });
    }

    /// Of a chunk that it knows nothing about, such as one from an earlier leader, it takes a write
    /// for new only if it came after `changed_ns`, the last change to the file.
    pub fn note(&mut self, handle: ChunkHandle, serial: Serial, wall_ns: u64, changed_ns: u64) {
        let stage = match self.chunks.get(&handle) {
            Some(known) if known.serial >= serial => return,
            None if wall_ns <= changed_ns => Stage::Applied,
            _ => Stage::Learned,
        };
        self.chunks.insert(handle, LastWrite { serial, wall_ns, stage });
        self.active.insert(handle);
    }

    /// The time of a write that the state does not show yet.
    pub fn unapplied(&self, handle: ChunkHandle) -> Option<u64> {
        self.chunks.get(&handle).filter(|it| it.stage != Stage::Applied).map(|it| it.wall_ns)
    }

    /// The time of a write that nobody has proposed yet, for a caller that is about to.
    pub fn begin_logging(&mut self, handle: ChunkHandle) -> Option<u64> {
        let last = self.chunks.get_mut(&handle).filter(|it| it.stage == Stage::Learned)?;
        last.stage = Stage::Proposed;
        Some(last.wall_ns)
    }

    pub fn end_logging(&mut self, handle: ChunkHandle, wall_ns: u64, is_applied: bool) {
        if let Some(last) = self.chunks.get_mut(&handle)
            && (last.stage, last.wall_ns) == (Stage::Proposed, wall_ns)
        {
            last.stage = if is_applied { Stage::Applied } else { Stage::Learned };
            self.active.extend((!is_applied).then_some(handle));
        }
    }

    pub fn forget(&mut self, handle: ChunkHandle) {
        self.chunks.remove(&handle);
    }

    pub fn mark_active(&mut self, handle: ChunkHandle) {
        self.active.insert(handle);
    }

    pub fn take_active(&mut self) -> BTreeSet<ChunkHandle> {
        std::mem::take(&mut self.active)
    }

    pub fn retain(&mut self, is_in_use: impl Fn(ChunkHandle) -> bool) {
        self.chunks.retain(|handle, _| is_in_use(*handle));
    }
}
