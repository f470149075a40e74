//! Extending a file by another file's chunks, which both then share as after a snapshot. Level 2.
//!
//! A refusal that copying the bytes would overcome is `NotAttached`, which is remembered.

use std::ops::Range;

use gfs_schema::limits::SHARE_CHUNKS_MAX;
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::{Extent, Node, Stamp, State};

fn not_shared(why: &str) -> Error {
    ErrorCode::NotAttached.because(format_args!("the chunks were not shared: {why}"))
}

impl State {
    pub(super) fn share_range(
        &mut self,
        (source, file): (FileId, FileId),
        range: Range<u64>,
        stamp: Stamp,
    ) -> Result<FileId> {
        let old = self.file(file)?;
        let extents = self.extents_to_share(source, &range)?;
        let last = self.last_extent(file);
        let ends_at_start = old.size == range.start
            && self.tiny_bytes(file).is_empty()
            && !self.chores.cuts.contains_key(&file)
            && last.is_none_or(|last| last.start < range.start && self.is_final(last));
        if !ends_at_start {
            return Err(not_shared("the file is being written, or does not end where they begin"));
        }
        let tail = extents.last().map(|it| it.start).or(old.tail);
        let chunk_count = old.chunk_count + extents.len() as u64;
        let mut new = Node { size: range.end, tail, chunk_count, ..old };
        new.tiny &= extents.is_empty();
        new.modify(stamp.wall_ns);
        self.check_update(file, &old, &new)?;
        self.check_allowances(file, new.size - old.size)?;

        if let Some(last) = last {
            self.seal_and_cut(file, last, range.start);
        }
        for extent in extents {
            self.put_extent(file, extent);
            self.share(extent.handle, file, new.goal);
        }
        self.update(file, &old, &new);
        self.renew(file, &new);
        Ok(file)
    }

    /// Whether the log has its chunk's true length.
    fn is_final(&self, extent: Extent) -> bool {
        let record = self.known_chunk(extent.handle);
        !record.open && !self.predates_restore(&record)
    }

    /// The extents that hold all of the source's bytes in `range`, and no others.
    fn extents_to_share(&self, source: FileId, range: &Range<u64>) -> Result<Vec<Extent>> {
        let node = self.file(source).map_err(|_| not_shared("their file is gone"))?;
        if node.tiny || range.is_empty() || range.end > node.size {
            return Err(not_shared("their file has none there, or they have too few copies"));
        }
        let overlapping = self.extents_from(source, range.start);
        let extents: Vec<Extent> =
            overlapping.take_while(|it| it.start < range.end).take(SHARE_CHUNKS_MAX + 1).collect();
        let lies_within = |it: &Extent| {
            let end = it.start + self.known_chunk(it.handle).length.min(it.span);
            self.is_final(*it) && range.start <= it.start && end <= range.end
        };
        if extents.len() > SHARE_CHUNKS_MAX || !extents.iter().all(lies_within) {
            return Err(not_shared(
                "they are too many, are being written, or reach beyond the range",
            ));
        }
        Ok(extents)
    }
}
