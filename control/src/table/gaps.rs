//! What a layer has deleted from those below it.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use super::{Key, Layers};

/// Ranges, from start to end, in which the lower layers' keys are deleted. Each reaches to the next
/// key that is not, so a run of deleted keys is one gap and is skipped in one step.
#[derive(Clone, Default)]
pub struct Gaps {
    pub ranges: BTreeMap<Key, Key>,
    /// The number of keys that they hide.
    pub hidden: u64,
}

impl Gaps {
    pub fn hide<'a>(&mut self, key: &[u8], lower: impl Layers<'a>) {
        if self.around(key).is_some() {
            return;
        }
        let mut keys = lower.from(key).map(|(key, _)| key);
        let Some(key) = keys.next().filter(|found| **found == *key) else { return };
        let next = keys.next().unwrap_or_else(|| key.iter().copied().chain([0]).collect());
        let end = self.ranges.remove(&next).unwrap_or(next);
        self.hidden += 1;
        match self.ranges.range_mut::<Key, _>(..&key).next_back() {
            Some((_, earlier_end)) if *earlier_end == key => *earlier_end = end,
            _ => drop(self.ranges.insert(key, end)),
        }
    }

    pub fn around(&self, key: &[u8]) -> Option<(&Key, &Key)> {
        let last = self.ranges.range::<[u8], _>((Unbounded, Included(key))).next_back();
        last.filter(|(_, end)| *key < ***end)
    }

    /// The least key from `key` on that is in a gap.
    pub fn first_from(&self, key: &[u8]) -> Option<Key> {
        let later = || self.ranges.range::<[u8], _>((Included(key), Unbounded)).next();
        match self.around(key) {
            Some(_) => Some(Key::from_slice(key)),
            None => later().map(|(start, _)| start.clone()),
        }
    }

    /// The ranges of both, in order, with those that meet or overlap joined.
    pub fn union<'a>(&'a self, other: &'a Self) -> Vec<(&'a Key, &'a Key)> {
        let mut all: Vec<_> = self.ranges.iter().chain(&other.ranges).collect();
        all.sort();
        all.dedup_by(|(start, end), (_, earlier_end)| {
            let meets = *start <= *earlier_end;
            if meets {
                *earlier_end = (*earlier_end).max(*end);
            }
            meets
        });
        all
    }
}
