//! Changes in memory.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::gaps::Gaps;
use super::over::Over;
use super::patch::STORED_ENTRY_BYTES;
use super::{Entry, Key, Layers};

/// What an entry costs beyond its bytes, in B-tree nodes that are a little over half full.
pub const ENTRY_BYTES: usize = 128;

#[derive(Clone, Default)]
pub struct Delta {
    puts: BTreeMap<Key, Box<[u8]>>,
    pub gaps: Gaps,
    put_bytes: usize,
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.puts.is_empty() && self.gaps.ranges.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        (self.put_bytes + (self.puts.len() + 2 * self.gaps.ranges.len()) * ENTRY_BYTES) as u64
    }

    /// About what it will weigh as a patch.
    pub fn stored_bytes(&self) -> u64 {
        self.put_bytes as u64 + self.gaps.hidden * STORED_ENTRY_BYTES
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.put_bytes += key.len() + value.len();
        if let Some(old) = self.puts.insert(Key::from_slice(key), value.into()) {
            self.put_bytes -= key.len() + old.len();
        }
    }

    pub fn delete<'a>(&mut self, key: &[u8], lower: impl Layers<'a>) {
        if let Some(old) = self.puts.remove(key) {
            self.put_bytes -= key.len() + old.len();
        }
        self.gaps.hide(key, lower);
    }

    pub fn over<L>(&self, lower: L) -> Over<'_, &Self, L> {
        Over { puts: self, gaps: &self.gaps, lower }
    }
}

fn entry<'a>((key, value): (&Key, &'a impl AsRef<[u8]>)) -> Entry<'a> {
    (Key::from_slice(key), value.as_ref())
}

/// Its puts alone.
impl<'a> Layers<'a> for &'a Delta {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        self.puts.get(key).map(AsRef::as_ref)
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        self.puts.range::<[u8], _>((Included(key), Unbounded)).map(entry)
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        self.puts.range::<[u8], _>((Unbounded, Excluded(key))).next_back().map(entry)
    }
}
