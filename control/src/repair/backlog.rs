//! The chunks in trouble that the queue has no room for, at a few bytes each. No I/O.

use gfs_schema::ChunkHandle;

use super::queue::Priority;
use crate::packed::Packed;
use crate::table::varint;

/// Chunks that one search for the most urgent looks at.
const SEARCH_CHUNKS: usize = 32 << 10;

/// All that is remembered of such a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Present if a repair could start.
    pub priority: Option<Priority>,
    pub below_goal: bool,
    pub unavailable: bool,
    pub reason: &'static str,
}

#[derive(Default)]
pub struct Backlog {
    /// Each chunk's place in `tallies`.
    chunks: Packed,
    /// There are only so many different verdicts.
    tallies: Vec<(Verdict, u64)>,
    /// Where the last search for urgent chunks ended.
    searched: ChunkHandle,
}

fn place(mut bytes: &[u8]) -> usize {
    varint::take_length(&mut bytes).expect("an entry is one number")
}

impl Backlog {
    pub fn tallies(&self) -> impl Iterator<Item = (Verdict, u64)> {
        self.tallies.iter().copied().filter(|(_, count)| *count > 0)
    }

    pub fn insert(&mut self, handle: ChunkHandle, verdict: Verdict) {
        self.remove(handle);
        let place = self.tallies.iter().position(|(it, _)| *it == verdict).unwrap_or_else(|| {
            self.tallies.push((verdict, 0));
            self.tallies.len() - 1
        });
        self.tallies[place].1 += 1;
        let mut bytes = smallvec::SmallVec::<[u8; 8]>::new();
        varint::put_length(&mut bytes, place);
        self.chunks.put(handle, &bytes);
    }

    pub fn remove(&mut self, handle: ChunkHandle) {
        if let Some(bytes) = self.chunks.get(handle) {
            self.tallies[place(bytes)].1 -= 1;
            self.chunks.remove(handle);
        }
    }

    pub fn from(&self, first: ChunkHandle) -> impl Iterator<Item = ChunkHandle> {
        self.chunks.from(first).map(|(handle, _)| handle)
    }

    pub fn first_priority(&self) -> Option<Priority> {
        self.tallies().filter_map(|(verdict, _)| verdict.priority).min()
    }

    /// One step of a search for the chunks that have `priority`.
    pub fn search(&mut self, priority: Priority, limit: usize) -> Vec<ChunkHandle> {
        let mut found = Vec::new();
        for (seen, (handle, bytes)) in self.chunks.from(self.searched).enumerate() {
            if seen == SEARCH_CHUNKS || found.len() == limit {
                self.searched = handle;
                return found;
            }
            if self.tallies[place(bytes)].0.priority == Some(priority) {
                found.push(handle);
            }
        }
        self.searched = ChunkHandle::NONE;
        found
    }
}
