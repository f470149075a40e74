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

    /// Gaps in `lower` alone that hide what all of `parts` hide there, and again reach as far as they
    /// can. Those that were made for other layers may be many in a row with no key between them.
    pub fn fitted<'a>(parts: &[&Self], lower: impl Layers<'a>) -> Self {
        let mut all: Vec<_> = parts.iter().flat_map(|gaps| &gaps.ranges).collect();
        all.sort();
        let next_key = |key: &Key| lower.from(key).next().map(|(key, _)| key);
        let mut ranges: Vec<(Key, Key)> = Vec::new();
        for (start, end) in all {
            let Some(start) = next_key(start).filter(|first| first < end) else { continue };
            let end = next_key(end).unwrap_or_else(|| end.clone());
            match ranges.last_mut().filter(|(_, earlier_end)| start <= *earlier_end) {
                Some((_, earlier_end)) => *earlier_end = end.max(earlier_end.clone()),
                None => ranges.push((start, end)),
            }
        }
        let hidden = parts.iter().map(|gaps| gaps.hidden).sum();
        Self { ranges: ranges.into_iter().collect(), hidden }
    }
}
