//! Cutting and extending files.

use bytes::Bytes;
use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::master::NodeKind;
use gfs_schema::{ErrorCode, FileId, Result};

use super::expiry::Reason;
use super::{ChunkRecord, Extent, Node, Overlong, Retention, Stamp, State, keys};

impl State {
    /// The file is cut in this one step. Setting the dropped chunks aside may take more.
    pub(super) fn truncate(&mut self, file: FileId, size: u64, stamp: Stamp) -> Result<FileId> {
        let old = self.file(file)?;
        if size > FILE_BYTES_MAX {
            return Err(self.too_large(file));
        }
        let concerned = |it: ChunkRecord| it.start + it.span > size || Some(it.start) == old.tail;
        if self.writable_under(file).map(|handle| self.known_chunk(handle)).any(concerned) {
            return Err(self.error_about(file, ErrorCode::Busy, "is being written"));
        }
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
