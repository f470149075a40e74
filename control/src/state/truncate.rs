//! Cutting and extending files, and punching holes in them.

use std::ops::Range;

use bytes::Bytes;
use gfs_schema::limits::{FILE_BYTES_MAX, PUNCH_CHUNKS_MAX};
use gfs_schema::log::{Action, Truncate};
use gfs_schema::master::{Change, NodeKind};
use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result};

use super::expiry::Reason;
use super::{ChunkRecord, Extent, Node, Overlong, Retention, Stamp, State, keys};

impl State {
    /// The file is cut in this one step. Setting the dropped chunks aside may take more.
    pub(super) fn truncate(&mut self, file: FileId, size: u64, stamp: Stamp) -> Result<FileId> {
        let old = self.file(file)?;
        if size > FILE_BYTES_MAX {
            return Err(self.too_large(file));
        }
        self.check_closed(file, self.open_beyond(file, size))?;
        let kept = size.checked_sub(1).and_then(|last| self.extent_up_to(file, old.tail, last));
        let tail = kept.map(|kept| kept.start);
        let truncations = old.truncations + 1;
        let mut new = Node { size, tail, truncations, last_truncation: truncations, ..old };
        new.modify(stamp.wall_ns);
        self.check_update(file, &old, &new)?;
        if let Some(kept) = kept {
            self.seal_and_cut(file, kept, if size < old.size { size } else { FILE_BYTES_MAX });
        }
        if old.tiny && size < self.tiny_bytes(file).len() as u64 {
            let bytes = self.tiny_bytes(file)[..size as usize].to_vec();
            self.set_tiny_bytes(file, &bytes);
        }
        let dropped = self.last_extent(file).filter(|last| last.start >= size);
        self.update(file, &old, &new);
        if let Some(last) = dropped {
            self.seal_and_cut(file, last, FILE_BYTES_MAX);
            self.begin_cut(file, size, stamp);
        }
        Ok(file)
    }

    /// While the last chunk is open, the size is a lower bound. So a file that seems too short has that
    /// chunk closed first, and is then judged again.
    pub(super) fn extend(&mut self, file: FileId, size: u64, stamp: Stamp) -> Result<FileId> {
        let mut node = self.file(file)?;
        if size > node.size {
            // It promises room, which a plain truncation does not.
            self.check_closed(file, self.open_beyond(file, size))?;
            let mut allowances = self.allowances_over(file).into_iter();
            if let Some(short) = allowances.find(|it| !it.fits_unreserved(size - node.size)) {
                return Err(match self.quota_admits(&short, file, size - node.size) {
                    true => self.lacks_allowance(&short, ErrorCode::QuotaExceeded),
                    false => self.over_bytes(&short),
                });
            }
            return self.truncate(file, size, stamp);
        }
        self.check_thawed(file)?;
        node.modify(stamp.wall_ns);
        self.put_node(file, &node);
        Ok(file)
    }

    pub(super) fn punch(
        &mut self,
        file: FileId,
        range: Range<u64>,
        stamp: Stamp,
    ) -> Result<FileId> {
        let old = self.file(file)?;
        self.check_closed(file, self.open_overlapping(file, range.clone()))?;
        let within = self.extents_starting(file, old.tail, range.start);
        let dropped: Vec<Extent> =
            within.take_while(|it| it.end() <= range.end).take(PUNCH_CHUNKS_MAX).collect();
        let mut new = Node { chunk_count: old.chunk_count - dropped.len() as u64, ..old };
        new.truncations += u64::from(!dropped.is_empty());
        if dropped.last().is_some_and(|last| Some(last.start) == old.tail) {
            new.tail = self.extent_before(file, dropped[0].start).map(|kept| kept.start);
        }
        new.modify(stamp.wall_ns);
        self.check_update(file, &old, &new)?;
        self.set_aside(file, &dropped, stamp);
        self.update(file, &old, &new);
        Ok(file)
    }

    /// The open chunks for which a truncation, an extension, a punch or a share would be refused.
    pub fn chunks_to_close(&self, action: &Action) -> Vec<ChunkHandle> {
        match *action {
            Action::Truncate(Truncate { file, size }) => self.open_beyond(file, size),
            Action::Change(Change::Extend { file, size }) if size > self.size(file) => {
                self.open_beyond(file, size)
            }
            Action::Change(Change::Punch { file, range }) => {
                self.open_overlapping(file, range.start..range.end)
            }
            Action::Change(Change::Share { file, source, range }) => {
                let ends = self.open_beyond(file, range.start);
                [ends, self.open_overlapping(source, range.start..range.end)].concat()
            }
            _ => Vec::new(),
        }
    }

    /// Those whose spans end after `size`, and the last.
    fn open_beyond(&self, file: FileId, size: u64) -> Vec<ChunkHandle> {
        let tail = self.known(file).tail;
        self.open_where(file, |span| span.end > size || Some(span.start) == tail)
    }

    /// Closing one that is kept ends the writes to it that a client has given up.
    fn open_overlapping(&self, file: FileId, range: Range<u64>) -> Vec<ChunkHandle> {
        self.open_where(file, |span| range.start < span.end && span.start < range.end)
    }

    fn open_where(&self, file: FileId, is_wanted: impl Fn(Range<u64>) -> bool) -> Vec<ChunkHandle> {
        let span_of = |record: ChunkRecord| record.start..record.start + record.span;
        self.writable_under(file).filter(|it| is_wanted(span_of(self.known_chunk(*it)))).collect()
    }

    fn check_closed(&self, file: FileId, open: Vec<ChunkHandle>) -> Result<()> {
        let busy = || self.error_about(file, ErrorCode::Busy, "is being written");
        if open.is_empty() { Ok(()) } else { Err(busy()) }
    }

    /// Seals a file's chunk, and has the file's part of it end at `end` at the latest.
    pub(super) fn seal_and_cut(&mut self, file: FileId, extent: Extent, end: u64) {
        let span = extent.span.min(end - extent.start);
        if span < extent.span {
            self.put_extent(file, Extent { span, ..extent });
        }
        let record = self.known_chunk(extent.handle);
        if span < record.length.min(extent.span) {
            let kind = if record.shared { Overlong::Record } else { Overlong::Replicas };
            self.set_overlong(kind, extent.handle, true);
        }
        if !record.shared {
            let length = record.length.min(span);
            self.put_chunk(extent.handle, &ChunkRecord { span, length, sealed: true, ..record });
        }
    }

    /// Moves extents to a nameless file, where their chunks still tell their appends' outcomes.
    /// The caller sees to the node that loses them.
    pub(super) fn set_aside(&mut self, file: FileId, extents: &[Extent], stamp: Stamp) {
        let Some(last) = extents.last() else { return };
        let mut node = self.known(file).offspring(NodeKind::File, stamp.wall_ns);
        (node.tiny, node.tail, node.chunk_count) = (false, Some(last.start), extents.len() as u64);
        let record = self.known_chunk(last.handle);
        node.follow(*last, record.length.min(last.span), record.open);
        let nameless = self.fresh_id();
        self.detach(nameless, node, Reason::Truncated, Bytes::new(), stamp);
        self.note_origin(nameless, file, FileId::NONE);
        for extent in extents {
            self.table.delete(&keys::extent(file, extent.start));
            self.put_extent(nameless, *extent);
            let record = self.hand_over(extent.handle, file, nameless, node.goal);
            self.put_chunk(extent.handle, &ChunkRecord { sealed: true, ..record });
        }
        // The rest of a long truncation goes with its file, or it would count against no quota.
        if self.level >= 2 && self.standing(file) == Retention::Purged {
            self.purge(nameless);
        }
    }
}
