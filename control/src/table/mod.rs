//! An ordered map of bytes to bytes, which holds the master's whole state.
//!
//! Its bottom layers are a checkpoint, used as it lies: a base, and a patch of the changes to that.
//! The changes since are in memory above them: those that the next checkpoint is being made from, and
//! those that came later. It is plain synchronous code with no I/O.

mod base;
mod block;
mod delta;
mod gaps;
mod merge;
mod over;
mod patch;
#[cfg(test)]
mod tests;
pub(crate) mod varint;

use std::fmt;
use std::sync::Arc;

pub use base::{Base, Damage};
use bytes::Bytes;
use delta::Delta;
pub use merge::Merge;
use over::Over;
pub use patch::Patch;

/// A base is replaced once it is less than this many times its patch. More would rewrite the base
/// more often, and less would rewrite a larger patch each time.
const BASE_PER_PATCH: u64 = 8;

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

/// The layers that are in files.
#[derive(Clone, Default)]
pub struct Stored {
    pub base: Arc<Base>,
    /// Empty, or one that fits the base.
    pub patch: Arc<Patch>,
}

impl Stored {
    /// Checks every byte of a base, and of its patch if that follows it.
    pub fn open(mut bytes: Bytes) -> Result<Self, Damage> {
        let patch = match Patch::base_length(&bytes) {
            Some(at) if at < bytes.len() as u64 => Patch::open(bytes.split_off(at as usize))?,
            _ => Patch::default(),
        };
        let base = Base::open(bytes)?;
        if !patch.bytes().is_empty() && !patch.fits(&base) {
            return Err(Damage::End);
        }
        Ok(Self { base: Arc::new(base), patch: Arc::new(patch) })
    }

    /// What the last merge was given to keep.
    pub fn note(&self) -> &[u8] {
        if self.patch.bytes().is_empty() { self.base.note() } else { self.patch.note() }
    }

    fn layers(&self) -> Over<'_, &Patch, &Base> {
        self.patch.over(&self.base)
    }
}

/// A table as it was at one moment. Any thread may read it.
#[derive(Clone, Default)]
pub struct Frozen {
    pub stored: Stored,
    delta: Arc<Delta>,
}

impl Frozen {
    /// Whether to merge it into a new base, and not into a new patch.
    pub fn needs_new_base(&self) -> bool {
        let Stored { base, patch } = &self.stored;
        patch.weight_bytes() >= base.bytes().len() as u64 / BASE_PER_PATCH
    }

    fn layers(&self) -> Over<'_, &Delta, Over<'_, &Patch, &Base>> {
        self.delta.over(self.stored.layers())
    }
}

impl Table {
    pub fn on(stored: Stored) -> Self {
        Self { frozen: Frozen { stored, delta: Arc::default() }, ..Self::default() }
    }

    fn layers(&self) -> impl Layers<'_> {
        self.active.over(self.frozen.layers())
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
        std::mem::replace(&mut self.frozen, Frozen { stored, delta: Arc::default() })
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
