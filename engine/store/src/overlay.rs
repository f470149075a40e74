//! The sectors of a chunk that are in the journal and may not be in its file yet.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use gfs_host::Buffer;

use crate::SECTOR_BYTES;

const RUN_BYTES_MAX: u64 = 1 << 20;

/// Sectors by offset. A short one ends in zeros.
#[derive(Clone, Default)]
pub struct Overlay(BTreeMap<u64, Bytes>);

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds `bytes` at the sector boundary `offset`.
    pub fn insert(&mut self, mut offset: u64, mut bytes: Bytes) {
        while !bytes.is_empty() {
            self.0.insert(offset, bytes.split_to(bytes.len().min(SECTOR_BYTES as usize)));
            offset += SECTOR_BYTES;
        }
    }

    /// Drops the sectors that lie wholly beyond `length`.
    pub fn cut(&mut self, length: u64) {
        self.0.split_off(&length);
    }

    /// Shares the sectors that start in `range`.
    pub fn within(&self, range: Range<u64>) -> Self {
        Self(self.0.range(range).map(|(offset, bytes)| (*offset, bytes.clone())).collect())
    }

    /// Whether it has every sector of `range`, which starts on a boundary.
    pub fn covers(&self, range: Range<u64>) -> bool {
        let sectors = (range.end - range.start).div_ceil(SECTOR_BYTES);
        self.0.range(range).count() as u64 == sectors
    }

    /// Lays its sectors over `sectors`, which hold the chunk from `start` on.
    pub fn apply(&self, start: u64, sectors: &mut [u8]) {
        for (offset, bytes) in self.0.range(start..start + sectors.len() as u64) {
            let sector = &mut sectors[(offset - start) as usize..][..SECTOR_BYTES as usize];
            sector[..bytes.len()].copy_from_slice(bytes);
            sector[bytes.len()..].fill(0);
        }
    }

    /// Its runs of adjacent sectors, each copied when its turn comes, ready for direct I/O.
    pub fn runs(&self) -> impl Iterator<Item = (u64, Bytes)> {
        let mut offsets = self.0.keys().copied().peekable();
        std::iter::from_fn(move || {
            let start = offsets.next()?;
            let mut end = start + SECTOR_BYTES;
            while end - start < RUN_BYTES_MAX && offsets.next_if_eq(&end).is_some() {
                end += SECTOR_BYTES;
            }
            let mut run = Buffer::with_capacity((end - start) as usize);
            for (offset, bytes) in self.0.range(start..end) {
                run.extend_from_slice(bytes);
                run.resize((offset + SECTOR_BYTES - start) as usize);
            }
            Some((start, run.freeze()))
        })
    }

    /// Drops the sectors that have not been replaced since `flushed` was cloned from it.
    pub fn forget(&mut self, flushed: &Self) {
        self.0.retain(|offset, bytes| {
            flushed.0.get(offset).is_none_or(|old| old.as_ptr() != bytes.as_ptr())
        });
    }
}
