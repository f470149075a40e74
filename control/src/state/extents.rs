//! Which chunk holds which bytes of a file.

use gfs_schema::log::AddChunk;
use gfs_schema::{ChunkHandle, FileId};

use super::packing::{Packer, Unpacker};
use super::{Node, Stamp, State, keys};

/// The bytes of a file that belong to one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    /// Never 0. A shared chunk may be longer, and the file then has only this much of it.
    pub span: u64,
    pub handle: ChunkHandle,
}

impl Extent {
    pub(super) fn of(add: &AddChunk) -> Self {
        Self { start: add.start, span: add.span, handle: add.handle }
    }

    pub fn end(&self) -> u64 {
        self.start + self.span
    }
}

impl Node {
    /// Follows one of its chunks to a new length or state. Only the last bears on the size.
    pub(super) fn follow(&mut self, extent: Extent, length: u64, writable: bool) {
        if self.tail == Some(extent.start) {
            self.size = self.size.max(extent.start + length);
            self.reserved = if writable { extent.end().saturating_sub(self.size) } else { 0 };
        }
    }

    /// The file with one more chunk, which is open for writing.
    pub(super) fn with_chunk(&self, extent: Extent, length: u64, stamp: Stamp) -> Self {
        let (tail, chunk_count) = (self.tail.max(Some(extent.start)), self.chunk_count + 1);
        let mut node = Self { tail, chunk_count, tiny: false, ..*self };
        node.follow(extent, length, true);
        node.modify(stamp.wall_ns);
        node
    }
}

impl State {
    /// In order, from the first that ends after `offset`.
    pub fn extents_from(&self, file: FileId, offset: u64) -> impl Iterator<Item = Extent> {
        self.extents_of(file, &self.node(file).unwrap_or_default(), offset)
    }

    /// As [`Self::extents_from`], for a caller that has the file's node.
    pub fn extents_of<'a>(
        &'a self,
        file: FileId,
        node: &Node,
        offset: u64,
    ) -> impl Iterator<Item = Extent> + use<'a> {
        let tail = node.tail;
        let first = if offset == 0 { None } else { self.extent_up_to(file, tail, offset) };
        let extents = self.extents_starting(file, tail, first.map_or(0, |first| first.start));
        extents.skip_while(move |extent| extent.end() <= offset)
    }

    /// The last that ends at or before `offset`.
    pub fn extent_before(&self, file: FileId, offset: u64) -> Option<Extent> {
        let tail = self.tail_of(file);
        match self.extent_up_to(file, tail, offset)? {
            extent if extent.end() <= offset => Some(extent),
            extent => self.extent_up_to(file, tail, extent.start.checked_sub(1)?),
        }
    }

    /// The last that starts at or before `offset`.
    pub fn extent_reaching(&self, file: FileId, offset: u64) -> Option<Extent> {
        self.extent_up_to(file, self.tail_of(file), offset)
    }

    pub fn last_extent(&self, file: FileId) -> Option<Extent> {
        self.extent_at(file, self.tail_of(file)?)
    }

    /// The last, if its chunk is open.
    pub fn open_tail(&self, file: FileId, node: &Node) -> Option<Extent> {
        let start = node.tail.filter(|_| self.open.has_writable(file))?;
        self.extent_at(file, start).filter(|last| self.is_open(last.handle))
    }

    fn tail_of(&self, file: FileId) -> Option<u64> {
        self.node(file)?.tail
    }

    pub(super) fn extent_at(&self, file: FileId, start: u64) -> Option<Extent> {
        self.table.get(&keys::extent(file, start)).map(|value| self.unpack_extent(start, value))
    }

    /// The last that starts at or before `offset`, in a file whose last starts at `tail`.
    pub(super) fn extent_up_to(
        &self,
        file: FileId,
        tail: Option<u64>,
        offset: u64,
    ) -> Option<Extent> {
        if offset >= tail? {
            return self.extent_at(file, tail?);
        }
        let (key, value) = self.table.before(&keys::extent(file, offset + 1))?;
        let (start, _) = keys::split_number(key.strip_prefix(&keys::node(file)[..])?)?;
        Some(self.unpack_extent(start, value))
    }

    /// Those that start from `first` to `tail`.
    pub(super) fn extents_starting(
        &self,
        file: FileId,
        tail: Option<u64>,
        first: u64,
    ) -> impl Iterator<Item = Extent> {
        // One key is found for much less than a range.
        let only = (tail == Some(first)).then(|| self.extent_at(file, first)).flatten();
        let stored = (tail > Some(first)).then(|| self.stored_extents(file, first));
        let stored = stored.into_iter().flatten();
        only.into_iter().chain(stored.take_while(move |extent| Some(extent.start) <= tail))
    }

    /// With those that a truncation has not set aside yet.
    pub(super) fn stored_extents(&self, file: FileId, first: u64) -> impl Iterator<Item = Extent> {
        self.scan(keys::node(file), first).map(|(start, value)| self.unpack_extent(start, value))
    }

    fn unpack_extent(&self, start: u64, value: &[u8]) -> Extent {
        let mut from = Unpacker(value);
        let handle = ChunkHandle(from.number());
        let span = if from.0.is_empty() { self.chunk_bytes } else { from.number() };
        Extent { start, span, handle }
    }

    pub(super) fn put_extent(&mut self, file: FileId, extent: Extent) {
        let mut value = Packer::new();
        value.number(extent.handle.0);
        if extent.span != self.chunk_bytes {
            value.number(extent.span);
        }
        self.table.put(&keys::extent(file, extent.start), &value.0);
    }
}
