//! The chunks whose replicas hold more than any file has of them. Level 2.
//!
//! A truncation only changes the log. Replicas drop the cut bytes when they take their next version,
//! so these chunks are listed until the leader has given them one.

use gfs_schema::log::CutSpan;
use gfs_schema::{ChunkHandle, FileId};

use super::{ChunkRecord, State, keys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlong {
    /// The replicas are longer than the chunk's record.
    Replicas = 0,
    /// The record of this shared chunk may be longer than the part that any of its files has.
    Record = 1,
}

fn key(kind: Overlong, handle: ChunkHandle) -> Vec<u8> {
    keys::numbered(keys::OVERLONG, &[kind as u64, handle.0])
}

impl State {
    /// In order of handle.
    pub fn overlong(
        &self,
        kind: Overlong,
        after: ChunkHandle,
    ) -> impl Iterator<Item = ChunkHandle> {
        let prefix = keys::numbered(keys::OVERLONG, &[kind as u64]);
        self.scan(prefix, after.0.saturating_add(1)).map(|(handle, _)| ChunkHandle(handle))
    }

    pub fn is_overlong(&self, kind: Overlong, handle: ChunkHandle) -> bool {
        self.level >= 2 && self.table.get(&key(kind, handle)).is_some()
    }

    pub(super) fn set_overlong(&mut self, kind: Overlong, handle: ChunkHandle, is: bool) {
        match (self.is_overlong(kind, handle), is) {
            (false, true) if self.level >= 2 => self.table.put(&key(kind, handle), &[]),
            (true, false) => self.table.delete(&key(kind, handle)),
            _ => {}
        }
    }

    fn span_in(&self, file: FileId, record: &ChunkRecord) -> u64 {
        self.extent_at(file, record.start).map_or(record.span, |extent| extent.span)
    }

    /// For a shared chunk that has lost a file. Most files have all of it, so one tells enough.
    pub(super) fn review_sharers(&mut self, handle: ChunkHandle, record: &ChunkRecord) {
        let first = self.sharers(handle).next().filter(|_| self.level >= 2);
        if first.is_some_and(|file| self.span_in(file, record) < record.length) {
            self.set_overlong(Overlong::Record, handle, true);
        }
    }

    /// A span that covers what each file has of a shared chunk. Spans never grow, so it always will.
    pub fn span_needed(&self, handle: ChunkHandle, record: &ChunkRecord) -> u64 {
        let mut longest = 0;
        for file in self.sharers(handle) {
            longest = longest.max(self.span_in(file, record));
            if longest >= record.length {
                return record.span;
            }
        }
        longest
    }

    pub(super) fn cut_shared(&mut self, cut: &CutSpan) {
        let CutSpan { handle, span } = *cut;
        let Some(mut record) = self.chunk(handle).filter(|it| it.shared) else { return };
        if (1..record.length).contains(&span) {
            (record.span, record.length) = (span, span);
            self.put_chunk(handle, &record);
            self.set_overlong(Overlong::Replicas, handle, true);
        }
        // A file may have been cut since the leader looked.
        self.set_overlong(
            Overlong::Record,
            handle,
            self.span_needed(handle, &record) < record.length,
        );
    }
}
