//! An ordered map of bytes to bytes, which holds the master's whole state.
//!
//! Its bottom layers are a checkpoint, used as it lies: a base, and patches of the changes to that.
//! The changes since are in memory above them: those that the next checkpoint is being made from, and
//! those that came later. It is plain synchronous code with no I/O.

mod base;
mod block;
mod delta;
mod gaps;
mod merge;
mod overlay;
mod patch;
mod stored;
#[cfg(test)]
mod tests;
pub(crate) mod varint;

use std::fmt;
use std::sync::Arc;

pub use base::{Base, Damage};
use delta::Delta;
pub use merge::Merge;
use overlay::Overlay;
pub use patch::Patch;
pub use stored::Stored;
use stored::StoredLayers;

/// Most keys fit without an allocation.
pub type Key = smallvec::SmallVec<[u8; 36]>;
type Entry<'a> = (Key, &'a [u8]);

/// Some of the table's layers, from the bottom up, seen as one map.
trait Layers<'a>: Copy {
    fn get(self, key: &[u8]) -> Option<&'a [u8]>;
    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a, Self>;
    fn before(self, key: &[u8]) -> Option<Entry<'a>>;
}

/// Every operation takes logarithmic time, however many deleted keys lie in its way.
#[derive(Clone, Default)]
pub struct Table {
    frozen: Frozen,
    active: Delta,
    writes: u64,
}

/// A table as it was at one moment. Any thread may read it.
#[derive(Clone, Default)]
pub struct Frozen {
    pub stored: Stored,
    delta: Arc<Delta>,
}

impl From<Stored> for Frozen {
    fn from(stored: Stored) -> Self {
        Self { stored, delta: Arc::default() }
    }
}

impl Frozen {
    /// How many patches, `least` or more, are too large to be merged with these changes.
    pub fn patches_to_keep(&self, least: usize) -> usize {
        self.stored.patches_to_keep(least, self.delta.stored_bytes())
    }

    fn layers(&self) -> Overlay<'_, &Delta, StoredLayers<'_>> {
        self.delta.overlay(self.stored.layers())
    }
}

impl Table {
    pub fn on(stored: Stored) -> Self {
        Self { frozen: stored.into(), ..Self::default() }
    }

    fn layers(&self) -> impl Layers<'_> {
        self.active.overlay(self.frozen.layers())
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.layers().get(key)
    }

    /// In ascending order, from `key` itself on.
    pub fn from<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = (Key, &'a [u8])> + use<'a> {
        self.layers().from(key)
    }

    /// The entry with the greatest key below `key`.
    pub fn before(&self, key: &[u8]) -> Option<(Key, &[u8])> {
        self.layers().before(key)
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.writes += 1;
        self.active.put(key, value);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.writes += 1;
        self.active.delete(key, self.frozen.layers());
    }

    /// About how much memory the changes take that no checkpoint holds.
    pub fn delta_bytes(&self) -> u64 {
        self.active.bytes() + self.frozen.delta.bytes()
    }

    /// The puts and deletes since the table was last frozen.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// Sets aside the table as it is now, to be merged. It must be rebased before the next freeze.
    pub fn freeze(&mut self) -> Frozen {
        assert!(self.frozen.delta.is_empty(), "the table is frozen already");
        self.frozen.delta = Arc::new(std::mem::take(&mut self.active));
        self.writes = 0;
        self.frozen.clone()
    }

    /// Swaps what was frozen for `stored`, which was merged from it. Returns what was frozen, since
    /// freeing that takes time.
    pub fn rebase(&mut self, stored: Stored) -> Frozen {
        std::mem::replace(&mut self.frozen, stored.into())
    }

    /// What was set aside, above the files as they are now.
    pub fn frozen(&self) -> Frozen {
        self.frozen.clone()
    }

    /// Swaps the files for others that hold the same. Returns the old ones.
    pub fn restack(&mut self, stored: Stored) -> Stored {
        assert!(stored.note() == self.frozen.stored.note(), "these files hold another table");
        std::mem::replace(&mut self.frozen.stored, stored)
    }

    /// Merges all changes into a base in memory, on this thread.
    pub fn compact(&mut self) {
        let pieces: Vec<_> = Merge::new(self.freeze(), 0, Vec::new()).collect();
        self.rebase(Stored::open(pieces.concat().into()).expect("a merge makes a sound base"));
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.from(&[]).eq(other.from(&[]))
    }
}

impl Eq for Table {}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
        f.debug_map().entries(self.from(&[]).map(|(key, value)| (text(&key), text(value)))).finish()
    }
}
