//! Which chunks a file had at one moment, to tell later what has happened to its bytes.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use bytes::Bytes;
use gfs_schema::master::Location;
use gfs_schema::{ChunkHandle, Serial};

#[derive(Clone, Debug, Hash)]
pub struct Layout {
    pub(super) size: u64,
    pub(super) truncations: u64,
    pub(super) resize_mark: u64,
    /// The bytes of a tiny file.
    pub(super) tiny: Option<Bytes>,
    /// The chunks in the range that was asked for, in order.
    pub(super) chunks: Vec<Placed>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Placed {
    span: Range<u64>,
    handle: ChunkHandle,
    /// The serial of its last mutation. The master does not know that of an open chunk.
    last: Option<Serial>,
}

impl Placed {
    pub fn new(Location { chunk, start, span, .. }: &Location) -> Self {
        let last = chunk.closed.then_some(chunk.serial);
        Self { span: *start..start + span, handle: chunk.handle, last }
    }
}

impl Layout {
    /// A digest that each change of the bytes alters, since it gives their chunk a new serial. The serial of
    /// an open chunk is not known.
    pub fn mark(&self) -> Option<u64> {
        let is_closed = self.chunks.iter().all(|chunk| chunk.last.is_some());
        is_closed.then(|| BuildHasherDefault::<DefaultHasher>::default().hash_one(self))
    }

    fn chunk_at(&self, start: u64) -> Option<&Placed> {
        let index = self.chunks.binary_search_by_key(&start, |chunk| chunk.span.start);
        index.ok().map(|index| &self.chunks[index])
    }

    /// The ranges that may have been written to between this layout and `later`.
    pub(super) fn maybe_written<'a>(
        &'a self,
        later: &'a Self,
    ) -> impl Iterator<Item = Range<u64>> + 'a {
        let unmatched = |one: &'a Self, other: &'a Self| {
            let differs =
                |it: &&Placed| it.last.is_none() || other.chunk_at(it.span.start) != Some(it);
            one.chunks.iter().filter(differs).map(|chunk| chunk.span.clone())
        };
        unmatched(self, later).chain(unmatched(later, self))
    }

    /// Takes in the layout of what the file has gained, with no truncation between the two.
    pub(super) fn grow(&mut self, gained: Self) {
        if let Some(first) = gained.chunks.first() {
            let before = self.chunks.partition_point(|it| it.span.start < first.span.start);
            self.chunks.truncate(before);
        }
        self.chunks.extend(gained.chunks);
        (self.size, self.tiny) = (gained.size, gained.tiny);
    }

    /// How far the bytes of this layout are still there in `later`, even if the file has grown again.
    /// A truncation ends the span of the chunk that it cuts, and what follows goes into new chunks.
    /// A punched hole or a copy on write replaces chunks too, but cuts nothing.
    pub(super) fn kept_in(&self, later: &Self) -> u64 {
        if self.resize_mark != 0 && self.resize_mark == later.resize_mark {
            return later.size;
        }
        let survivor =
            |old: &Placed| later.chunk_at(old.span.start).filter(|new| new.handle == old.handle);
        let kept = match (&self.tiny, &later.tiny) {
            (Some(old), Some(new)) if old.starts_with(new) || new.starts_with(old) => self.size,
            // The move into a chunk counts as one truncation.
            (Some(_), None) if later.truncations == self.truncations + 1 => self.size,
            _ => self.chunks.iter().rev().find_map(survivor).map_or(0, |chunk| chunk.span.end),
        };
        kept.min(later.size)
    }
}
