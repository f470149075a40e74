//! Changes in memory.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::gaps::Gaps;
use super::overlay::Overlay;
use super::patch::{STORED_ENTRY_BYTES, key_hash};
use super::{Entry, Key, Layers};

/// What an entry costs beyond its bytes, in B-tree nodes that are a little over half full.
pub const ENTRY_BYTES: usize = 128;
/// Fewer puts stay in the processor's cache, and need no filter.
const FILTERED_PUTS_MIN: usize = 64;
/// The filter has 2 to this power bits, which is eight for each put of a large delta.
const FILTER_BITS_LOG: u32 = 20;

/// The word of a key's bit in the filter, and its mask.
fn bit_of(key: &[u8]) -> (usize, u64) {
    let bit = key_hash(key) >> (u64::BITS - FILTER_BITS_LOG);
    (bit as usize / 64, 1 << (bit % 64))
}

#[derive(Clone, Default)]
pub struct Delta {
    puts: BTreeMap<Key, Box<[u8]>>,
    pub gaps: Gaps,
    put_bytes: usize,
    /// Empty, or with the bit of each put set, so that most look-ups of other keys skip the search.
    filter: Vec<u64>,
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
        let mark = |filter: &mut [u64], (word, mask): (usize, u64)| filter[word] |= mask;
        if !self.filter.is_empty() {
            mark(&mut self.filter, bit_of(key));
        } else if self.puts.len() >= FILTERED_PUTS_MIN {
            self.filter = vec![0; (1 << FILTER_BITS_LOG) / 64];
            self.puts.keys().for_each(|key| mark(&mut self.filter, bit_of(key)));
        }
    }

    pub fn delete<'a>(&mut self, key: &[u8], lower: impl Layers<'a>) {
        if let Some(old) = self.puts.remove(key) {
            self.put_bytes -= key.len() + old.len();
        }
        self.gaps.hide(key, lower);
    }

    pub fn overlay<L>(&self, lower: L) -> Overlay<'_, &Self, L> {
        Overlay { puts: self, gaps: &self.gaps, lower }
    }
}

fn entry<'a>((key, value): (&Key, &'a impl AsRef<[u8]>)) -> Entry<'a> {
    (Key::from_slice(key), value.as_ref())
}

/// As a layer, a delta shows only its puts, and not what it has deleted.
impl<'a> Layers<'a> for &'a Delta {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        let is_absent = |(word, mask): (usize, u64)| self.filter[word] & mask == 0;
        if !self.filter.is_empty() && is_absent(bit_of(key)) {
            return None;
        }
        self.puts.get(key).map(AsRef::as_ref)
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        self.puts.range::<[u8], _>((Included(key), Unbounded)).map(entry)
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        self.puts.range::<[u8], _>((Unbounded, Excluded(key))).next_back().map(entry)
    }
}
