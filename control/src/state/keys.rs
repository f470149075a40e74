//! The keys of the table. docs/master-state.md lists them with their values.
//!
//! A number in a key is its length in bytes and then those bytes, the highest first, so that keys
//! sort as their numbers do.

use gfs_schema::{ChunkHandle, FileId, SessionId};

use super::State;

pub(super) const SUMMARY: &[u8] = b"!";
pub(super) const CHUNKS: u8 = b'c';
pub(super) const EXPIRIES: u8 = b'x';
pub(super) const REPLIES: u8 = b'r';
pub(super) const TRASHED: u8 = b't';
pub(super) const DETACHED: u8 = b'd';
pub(super) const NODES: u8 = b'n';
pub(super) const NAMELESS_ORDER: u8 = b'o';
pub(super) const OVERLONG: u8 = b'k';
pub(super) const REMOVED_FROM: u8 = b'u';
pub(super) const NAMELESS_SUMS: u8 = b'q';
pub(super) const LOCKS: u8 = b'l';
const ORIGINS: u8 = b'h';
const DROPPED: u8 = b'E';
const ENTRIES: u8 = b'e';
const REMOVALS: u8 = b'p';
const SHARERS: u8 = b's';

/// What follows a node's id, where an extent has the length of its start.
const TINY_BYTES: u8 = 0x10;
const OTHER_PARENTS: u8 = 0x11;
const EXTENDED: u8 = 0x12;
const RUN: u8 = 0x13;
const ACLS: u8 = 0x14;

type Key = Vec<u8>;

pub(super) fn numbered(tag: u8, numbers: &[u64]) -> Key {
    let mut key = Vec::with_capacity(48);
    key.push(tag);
    for number in numbers {
        let zeros = number.leading_zeros() as usize / 8;
        key.push(8 - zeros as u8);
        key.extend_from_slice(&number.to_be_bytes()[zeros..]);
    }
    key
}

/// The number that `rest` starts with, and what follows it. `None` if it starts with none.
pub(super) fn split_number(rest: &[u8]) -> Option<(u64, &[u8])> {
    let (length, rest) = rest.split_first().filter(|(length, _)| **length <= 8)?;
    let (digits, rest) = rest.split_at_checked(usize::from(*length))?;
    Some((digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit)), rest))
}

pub(super) fn node(id: FileId) -> Key {
    numbered(NODES, &[id.0])
}

pub(super) fn extent(file: FileId, start: u64) -> Key {
    numbered(NODES, &[file.0, start])
}

fn beside(id: FileId, tag: u8) -> Key {
    let mut key = node(id);
    key.push(tag);
    key
}

pub(super) fn tiny_bytes(file: FileId) -> Key {
    beside(file, TINY_BYTES)
}

pub(super) fn other_parents(file: FileId) -> Key {
    beside(file, OTHER_PARENTS)
}

pub(super) fn extended(id: FileId) -> Key {
    beside(id, EXTENDED)
}

pub(super) fn acls(id: FileId) -> Key {
    beside(id, ACLS)
}

pub(super) fn locks(session: SessionId, file: FileId) -> Key {
    numbered(LOCKS, &[session.0, file.0])
}

pub(super) fn run(directory: FileId) -> Key {
    beside(directory, RUN)
}

pub(super) fn origin(id: FileId) -> Key {
    numbered(ORIGINS, &[id.0])
}

pub(super) fn nameless_sum(directory: FileId) -> Key {
    numbered(NAMELESS_SUMS, &[directory.0])
}

pub(super) fn removed_from(directory: FileId, position: u64) -> Key {
    numbered(REMOVED_FROM, &[directory.0, position])
}

pub(super) fn entry(parent: FileId, name: &[u8]) -> Key {
    let mut key = numbered(ENTRIES, &[parent.0]);
    key.extend_from_slice(name);
    key
}

pub(super) fn chunk(handle: ChunkHandle) -> Key {
    numbered(CHUNKS, &[handle.0])
}

pub(super) fn dropped(handle: ChunkHandle) -> Key {
    numbered(DROPPED, &[handle.0])
}

pub(super) fn sharers(handle: ChunkHandle) -> Key {
    numbered(SHARERS, &[handle.0])
}

pub(super) fn sharer(handle: ChunkHandle, file: FileId) -> Key {
    numbered(SHARERS, &[handle.0, file.0])
}

pub(super) fn expiry(expires_ms: u64, id: FileId) -> Key {
    numbered(EXPIRIES, &[expires_ms, id.0])
}

/// No path holds a zero byte.
pub(super) fn removals(path: &[u8]) -> Key {
    [&[REMOVALS], path, &[0]].concat()
}

/// The latest removal from a path sorts first.
pub(super) fn removal(path: &[u8], position: u64) -> Key {
    let mut key = removals(path);
    key.extend_from_slice(&(!position).to_be_bytes());
    key
}

impl State {
    /// The values whose keys are `prefix` and then a number of at least `first`, with that number.
    pub(super) fn scan(&self, prefix: Key, first: u64) -> impl Iterator<Item = (u64, &[u8])> {
        let start = [&prefix[..], &numbered(0, &[first])[1..]].concat();
        self.table.from(&start).map_while(move |(key, value)| {
            Some((split_number(key.strip_prefix(&prefix[..])?)?.0, value))
        })
    }
}
