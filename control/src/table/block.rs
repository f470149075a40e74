//! A block: a few dozen sorted entries, each storing only how its key differs from the last.
//!
//! An entry is three varints (the key's shared bytes, its other bytes, the value's bytes), the rest
//! of the key and the value. Every sixteenth is a restart, which shares nothing. The block ends
//! with the restarts' offsets, in two bytes each, and their number in one.

use std::cmp::Ordering;

use super::varint::{put_length, take_length};
use super::{Entry, Key};

/// A block takes no further entry once it has this much. Each use checks all of it.
pub const BLOCK_BYTES: usize = 1024;
const RESTART_ENTRIES: usize = 16;

pub fn shared_bytes(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// How much of the last key an entry shares, the rest of its key, and its value.
#[inline]
fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<(usize, &'a [u8], &'a [u8])> {
    let (shared, rest, value) = (take_length(bytes)?, take_length(bytes)?, take_length(bytes)?);
    Some((shared, bytes.split_off(..rest)?, bytes.split_off(..value)?))
}

#[derive(Clone, Copy)]
pub struct Block<'a> {
    entries: &'a [u8],
    restarts: &'a [[u8; 2]],
}

impl<'a> Block<'a> {
    /// `bytes` have passed their checksum. If they are no block all the same, entries are missed.
    pub fn new(bytes: &'a [u8]) -> Self {
        let (count, rest) = bytes.split_last().unwrap_or((&0, &[]));
        let (entries, restarts) = rest.split_at(rest.len().saturating_sub(2 * usize::from(*count)));
        Self { entries, restarts: restarts.as_chunks().0 }
    }

    /// The entries from the last restart whose key `is_early`, or else all.
    fn skip(self, is_early: impl Fn(&[u8]) -> bool) -> &'a [u8] {
        let at = |restart: &[u8; 2]| {
            self.entries.get(usize::from(u16::from_le_bytes(*restart))..).unwrap_or_default()
        };
        let Some((_, others)) = self.restarts.split_first() else { return &[] };
        let later = others.partition_point(|restart| {
            take_entry(&mut at(restart)).is_some_and(|(_, key, _)| is_early(key))
        });
        at(&self.restarts[later])
    }

    pub fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        let mut found = self.from(key);
        found.next().filter(|(found, _)| **found == *key).map(|(_, value)| value)
    }

    pub fn entries(self) -> Entries<'a> {
        Entries { rest: self.entries, key: Key::new() }
    }

    pub fn from(self, key: &[u8]) -> Entries<'a> {
        let mut rest = self.skip(|restart| restart <= key);
        // No key is put together: it is enough to know how much of `key` the last one matched.
        let mut matched = 0;
        let mut ahead = rest;
        while let Some((shared, suffix, _)) = take_entry(&mut ahead) {
            if shared <= matched {
                let more = shared_bytes(suffix, &key[shared..]);
                matched = shared + more;
                if suffix.get(more).cmp(&key.get(matched)) != Ordering::Less {
                    break;
                }
            }
            rest = ahead;
        }
        Entries { rest, key: Key::from_slice(&key[..matched]) }
    }

    pub fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        let entries = Entries { rest: self.skip(|restart| restart < key), key: Key::new() };
        entries.take_while(|(found, _)| **found < *key).last()
    }
}

#[derive(Default)]
pub struct Entries<'a> {
    rest: &'a [u8],
    /// Starts with what the next entry shares.
    key: Key,
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        let (shared, suffix, value) = take_entry(&mut self.rest)?;
        self.key.truncate(shared);
        self.key.extend_from_slice(suffix);
        Some((Key::from_slice(&self.key), value))
    }
}

#[derive(Default)]
pub struct Builder {
    entries: Vec<u8>,
    restarts: Vec<u16>,
    count: usize,
    last_key: Key,
}

impl Builder {
    pub fn bytes(&self) -> usize {
        self.entries.len()
    }

    pub fn last_key(&self) -> &[u8] {
        &self.last_key
    }

    /// Keys come in ascending order, and only while the block is below [`BLOCK_BYTES`].
    pub fn push(&mut self, key: Key, value: &[u8]) {
        assert!(self.count == 0 || self.last_key < key, "keys are out of order");
        let mut shared = 0;
        if self.count.is_multiple_of(RESTART_ENTRIES) {
            self.restarts.push(self.entries.len().try_into().expect("a full block is ended"));
        } else {
            shared = shared_bytes(&self.last_key, &key);
        }
        for number in [shared, key.len() - shared, value.len()] {
            put_length(&mut self.entries, number);
        }
        self.entries.extend_from_slice(&key[shared..]);
        self.entries.extend_from_slice(value);
        self.count += 1;
        self.last_key = key;
    }

    /// Appends the block to `out`, and starts another.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        let restarts = self.restarts.len().try_into().expect("a full block is ended");
        out.append(&mut self.entries);
        out.extend(self.restarts.drain(..).flat_map(u16::to_le_bytes));
        out.push(restarts);
        self.count = 0;
    }
}
