//! Changes in memory, and the view of them on top of the layers below.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::{Entry, Key, Layers};

/// What an entry costs beyond its bytes, in B-tree nodes that are a little over half full.
const ENTRY_BYTES: usize = 128;

#[derive(Clone, Default)]
pub struct Delta {
    puts: BTreeMap<Key, Box<[u8]>>,
    /// Ranges, from start to end, in which the lower layers' keys are deleted. Each reaches to the
    /// next key that is not, so a run of deleted keys is one gap and is skipped in one step.
    gaps: BTreeMap<Key, Key>,
    put_bytes: usize,
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.puts.is_empty() && self.gaps.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        (self.put_bytes + (self.puts.len() + 2 * self.gaps.len()) * ENTRY_BYTES) as u64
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
        if self.gap_around(key).is_some() {
            return;
        }
        let mut keys = lower.from(key).map(|(key, _)| key);
        let Some(key) = keys.next().filter(|found| **found == *key) else { return };
        let next = keys.next().unwrap_or_else(|| key.iter().copied().chain([0]).collect());
        let end = self.gaps.remove(&next).unwrap_or(next);
        match self.gaps.range_mut::<Key, _>(..&key).next_back() {
            Some((_, earlier_end)) if *earlier_end == key => *earlier_end = end,
            _ => drop(self.gaps.insert(key, end)),
        }
    }

    fn gap_around(&self, key: &[u8]) -> Option<(&Key, &Key)> {
        let last = self.gaps.range::<[u8], _>((Unbounded, Included(key))).next_back();
        last.filter(|(_, end)| *key < ***end)
    }

    /// The least key from `key` on that these changes may concern.
    pub fn first_change(&self, key: &[u8]) -> Option<Key> {
        if self.gap_around(key).is_some() {
            return Some(Key::from_slice(key));
        }
        let put = self.puts.range::<[u8], _>((Included(key), Unbounded)).next();
        let gap = self.gaps.range::<[u8], _>((Included(key), Unbounded)).next();
        put.map(|(key, _)| key).into_iter().chain(gap.map(|(start, _)| start)).min().cloned()
    }
}

#[derive(Clone, Copy)]
pub struct Over<'a, L> {
    pub delta: &'a Delta,
    pub lower: L,
}

fn entry<'a>((key, value): (&Key, &'a impl AsRef<[u8]>)) -> Entry<'a> {
    (Key::from_slice(key), value.as_ref())
}

impl<'a, L: Layers<'a>> Layers<'a> for Over<'a, L> {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        match self.delta.puts.get(key) {
            Some(value) => Some(value),
            None if self.delta.gap_around(key).is_some() => None,
            None => self.lower.get(key),
        }
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a, L> {
        let mut lower = self.lower.from(key);
        let kept = std::iter::from_fn(move || {
            loop {
                let entry = lower.next()?;
                match self.delta.gap_around(&entry.0) {
                    Some((_, end)) => lower = self.lower.from(end),
                    None => return Some(entry),
                }
            }
        });
        let mut kept = kept.peekable();
        let mut puts = self.delta.puts.range::<[u8], _>((Included(key), Unbounded)).peekable();
        std::iter::from_fn(move || {
            let Some((put, _)) = puts.peek() else { return kept.next() };
            match kept.peek().map_or(Ordering::Greater, |(old, _)| old[..].cmp(put)) {
                Ordering::Less => return kept.next(),
                Ordering::Equal => drop(kept.next()),
                Ordering::Greater => {}
            }
            puts.next().map(entry)
        })
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        let mut kept = self.lower.before(key);
        while let Some((start, _)) = kept.as_ref().and_then(|(key, _)| self.delta.gap_around(key)) {
            kept = self.lower.before(start);
        }
        let put = self.delta.puts.range::<[u8], _>((Unbounded, Excluded(key))).next_back();
        match put {
            Some(put) if kept.as_ref().is_none_or(|(old, _)| old <= put.0) => Some(entry(put)),
            _ => kept,
        }
    }
}
