//! One layer's changes on top of the layers below, seen as one map.

use std::cmp::Ordering;

use super::gaps::Gaps;
use super::{Entry, Key, Layers};

#[derive(Clone, Copy)]
pub struct Overlay<'a, P, L> {
    pub puts: P,
    /// These hide keys of `lower`, and none of `puts`.
    pub gaps: &'a Gaps,
    pub lower: L,
}

impl<'a, P: Layers<'a>, L> Overlay<'a, P, L> {
    /// The least key from `key` on that the top layer may concern.
    pub fn first_change(&self, key: &[u8]) -> Option<Key> {
        let put = self.puts.from(key).next().map(|(key, _)| key);
        put.into_iter().chain(self.gaps.first_from(key)).min()
    }
}

impl<'a, P: Layers<'a>, L: Layers<'a>> Layers<'a> for Overlay<'a, P, L> {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        match self.puts.get(key) {
            None if self.gaps.around(key).is_none() => self.lower.get(key),
            found => found,
        }
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a, P, L> {
        let (mut lower, mut passed) = (self.lower.from(key), None);
        let kept = std::iter::from_fn(move || {
            loop {
                let entry = lower.next()?;
                match self.gaps.around(&entry.0) {
                    // A gap that was skipped can come up again only if a file has its keys out of
                    // order.
                    Some((_, end)) if passed >= Some(end) => {}
                    Some((_, end)) => (lower, passed) = (self.lower.from(end), Some(end)),
                    None => return Some(entry),
                }
            }
        });
        let (mut kept, mut puts) = (kept.peekable(), self.puts.from(key).peekable());
        std::iter::from_fn(move || {
            let Some((put, _)) = puts.peek() else { return kept.next() };
            match kept.peek().map_or(Ordering::Greater, |(old, _)| old[..].cmp(put)) {
                Ordering::Less => return kept.next(),
                Ordering::Equal => drop(kept.next()),
                Ordering::Greater => {}
            }
            puts.next()
        })
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        let mut kept = self.lower.before(key);
        while let Some((start, _)) = kept.as_ref().and_then(|(key, _)| self.gaps.around(key)) {
            kept = self.lower.before(start);
        }
        match self.puts.before(key) {
            Some(put) if kept.as_ref().is_none_or(|(old, _)| *old <= put.0) => Some(put),
            _ => kept,
        }
    }
}
