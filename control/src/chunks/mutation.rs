//! The mutation that a lease is wanted for, and how much of a chunk a quota lets it open (§7).

use gfs_schema::{FileId, Result};

use crate::state::{Extent, State};

#[derive(Clone, Copy)]
pub struct Mutation {
    /// In the file. `None` for an append.
    offset: Option<u64>,
    bytes: u64,
}

impl Mutation {
    pub fn write(offset: u64, bytes: u64) -> Self {
        Self { offset: Some(offset), bytes }
    }

    pub fn append(bytes: u64) -> Self {
        Self { offset: None, bytes }
    }

    /// `None` for an append.
    pub fn offset(self) -> Option<u64> {
        self.offset
    }

    pub fn bytes(self) -> u64 {
        self.bytes
    }

    /// Where it would end in a chunk that begins at `start` and holds `length` bytes.
    pub fn reach(self, start: u64, length: u64) -> u64 {
        let from = self.offset.map_or(length, |offset| offset.saturating_sub(start));
        from.saturating_add(self.bytes.max(1))
    }

    /// The span with which a closed chunk of `length` bytes can be opened for it.
    pub(super) fn span_to_reopen(
        self,
        state: &State,
        file: FileId,
        extent: Extent,
        length: u64,
    ) -> Result<u64> {
        if state.last_extent(file).is_none_or(|last| last.handle != extent.handle) {
            return Ok(extent.span);
        }
        let needed = self.reach(extent.start, length).max(length);
        state.span_allowed(file, extent.start, extent.span, needed)
    }
}
