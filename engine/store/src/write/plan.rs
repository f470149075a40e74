//! Which sectors an update journals, which go straight to the chunk file, and which old bytes it
//! needs for them and for its checksums.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use gfs_schema::disk::BlockChecksum;
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::{Payload, common};

use super::aligned;
use super::patch::Patch;
use crate::replica::block_count;
use crate::{Replica, sector_ceiling, sector_floor};

pub struct Plan {
    patch: Patch,
    old_length: u64,
    length: u64,
    blocks: Vec<(Range<u64>, Method)>,
    /// The runs of sectors that change. The last may end at the length.
    runs: Vec<Range<u64>>,
}

/// How a block gets its new checksum.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    /// Nothing of the old block is left.
    Replace,
    /// It only grows, so this old checksum is extended, and any decay stays detectable.
    Extend(u32),
    /// Some old bytes stay. They are verified first, or the new checksum would hide their decay.
    Merge,
}

pub struct Outcome {
    pub checksums: Vec<BlockChecksum>,
    /// Where `journalled` goes.
    pub extents: Vec<common::Range>,
    pub journalled: Bytes,
    /// Aligned writes to sectors that hold no acknowledged byte.
    pub direct: Vec<(u64, Vec<Bytes>)>,
    /// Some new sectors are not written at all, so the file must have no debris there.
    pub leaves_hole: bool,
}

impl Plan {
    /// `writes` must end within `length`.
    pub fn new(old: &Replica, writes: Vec<(u64, Payload)>, length: u64) -> Self {
        let mut patch = Patch::default();
        for (mut offset, payload) in writes {
            for piece in payload.into_pieces() {
                let size = piece.bytes.len() as u64;
                patch.write(offset, piece);
                offset += size;
            }
        }
        let old_length = old.state.length;
        let mut plan = Self { patch, old_length, length, blocks: Vec::new(), runs: Vec::new() };
        plan.blocks = plan.changed_blocks(old);
        plan.runs = plan.changed_sectors();
        plan
    }

    fn changed_blocks(&self, old: &Replica) -> Vec<(Range<u64>, Method)> {
        let kept = self.old_length.min(self.length);
        let resized = (self.length != self.old_length).then_some(kept..self.length);
        let indexes =
            |range: Range<u64>| (range.start / BLOCK_BYTES) as usize..block_count(range.end);
        let changed: BTreeSet<usize> =
            self.patch.ranges().chain(resized).flat_map(indexes).collect();
        let block = |index: usize| {
            let start = index as u64 * BLOCK_BYTES;
            let end = self.length.min(start + BLOCK_BYTES);
            let stays = start..kept.clamp(start, end);
            let method = if self.patch.gaps(stays.clone()).is_empty() {
                Method::Replace
            } else if stays.end == self.old_length && !self.patch.touches(stays) {
                Method::Extend(old.checksums[index])
            } else {
                Method::Merge
            };
            (start..end, method)
        };
        changed.into_iter().map(block).collect()
    }

    fn changed_sectors(&self) -> Vec<Range<u64>> {
        // A partial last sector may have debris after the old end, even if no write touches it.
        let last = (self.length > self.old_length).then_some(self.old_length..self.old_length);
        let sectors = |range: Range<u64>| {
            sector_floor(range.start)..sector_ceiling(range.end).min(self.length)
        };
        let mut changed: Vec<_> = self.patch.ranges().chain(last).map(sectors).collect();
        changed.sort_by_key(|range| range.start);
        let mut runs: Vec<Range<u64>> = Vec::new();
        for range in changed.into_iter().filter(|range| !range.is_empty()) {
            match runs.last_mut() {
                Some(run) if range.start <= run.end => run.end = run.end.max(range.end),
                _ => runs.push(range),
            }
        }
        runs
    }

    /// The old blocks that must be verified and supplied.
    pub fn blocks_needed(&self) -> Vec<Range<u64>> {
        let merged = self.blocks.iter().filter(|(_, method)| *method == Method::Merge);
        merged
            .map(|(block, _)| block.start..self.old_length.min(block.start + BLOCK_BYTES))
            .collect()
    }

    /// The old part of the last sector, if it must be supplied too, after the blocks.
    pub fn tail_needed(&self) -> Option<Range<u64>> {
        let tail = sector_floor(self.old_length)..self.old_length;
        (self.length > self.old_length && !self.patch.gaps(tail.clone()).is_empty()).then_some(tail)
    }

    pub fn supply(&mut self, offset: u64, old: &Bytes) {
        self.patch.underlay(offset, old);
    }

    pub fn finish(self, direct_bytes_min: u64) -> Outcome {
        let unused = sector_ceiling(self.old_length);
        let beyond = |run: &Range<u64>| run.end.saturating_sub(run.start.max(unused));
        let added_bytes: u64 = self.runs.iter().map(beyond).sum();
        let direct_from = if added_bytes >= direct_bytes_min { unused } else { u64::MAX };
        let (mut extents, mut journalled, mut direct) = (Vec::new(), Vec::new(), Vec::new());
        for &Range { start, end } in &self.runs {
            let split = direct_from.clamp(start, end);
            if start < split {
                extents.push(common::Range { start, end: split });
                journalled.extend(self.patch.parts(start..split));
            }
            if split < end {
                direct.push((split, aligned(self.patch.parts(split..end))));
            }
        }
        Outcome {
            checksums: self.blocks.iter().map(|(block, how)| self.checksum(block, *how)).collect(),
            extents,
            // A copy, so that the overlay does not pin the callers' larger buffers.
            journalled: journalled.concat().into(),
            direct,
            leaves_hole: added_bytes < self.length.saturating_sub(unused),
        }
    }

    fn checksum(&self, block: &Range<u64>, method: Method) -> BlockChecksum {
        let checksum = match method {
            Method::Replace | Method::Merge => self.patch.checksum(block.clone()),
            Method::Extend(old) => self.patch.extend_checksum(old, self.old_length..block.end),
        };
        BlockChecksum { block: (block.start / BLOCK_BYTES) as u32, checksum }
    }
}
