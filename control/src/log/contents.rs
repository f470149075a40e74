//! What the records of the log file add up to. All of it is kept in memory.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use gfs_schema::raft::Record;
use gfs_schema::{ErrorCode, Message, Result};
use openraft::LogIdOptionExt;

use super::types::{self, Entry, EntryId, Vote};

#[derive(Clone, Default)]
pub struct Contents {
    pub vote: Option<Vote>,
    pub purged: Option<EntryId>,
    /// An entry that is known to be committed.
    pub committed: Option<EntryId>,
    /// The entries are in order of index.
    entries: VecDeque<Entry>,
}

impl Contents {
    pub fn last(&self) -> Option<EntryId> {
        self.entries.back().map(|entry| entry.log_id).or(self.purged)
    }

    /// How many entries come before `index`.
    fn rank(&self, index: u64) -> usize {
        self.entries.partition_point(|entry| entry.log_id.index < index)
    }

    pub fn range(&self, range: impl RangeBounds<u64>) -> Vec<Entry> {
        let start = match range.start_bound() {
            Bound::Included(index) => *index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let from_start = self.entries.range(self.rank(start)..);
        from_start.take_while(|entry| range.contains(&entry.log_id.index)).cloned().collect()
    }

    /// An entry takes the place of those from its index on.
    pub fn push(&mut self, entry: Entry) {
        if self.last().next_index() > entry.log_id.index {
            self.truncate(entry.log_id.index);
        }
        self.entries.push_back(entry);
    }

    pub fn truncate(&mut self, from: u64) {
        self.entries.truncate(self.rank(from));
    }

    pub fn purge(&mut self, through: EntryId) {
        self.entries.drain(..self.rank(through.index.saturating_add(1)));
        // A ring touches all its room in time, so a burst would otherwise cost memory for good.
        self.entries.shrink_to_fit();
        self.purged = self.purged.max(Some(through));
    }

    pub fn replay(&mut self, record: &[u8]) -> Result<()> {
        match Record::decode(record).map_err(|why| ErrorCode::Corrupt.because(why))? {
            Record::Entry(entry) if entry.id.index > self.last().next_index() => {
                let missing = self.last().next_index();
                return Err(ErrorCode::Corrupt.because(format_args!("entry {missing} is missing")));
            }
            Record::Entry(entry) => self.push(types::load_entry(entry)?),
            Record::Vote(vote) => self.vote = Some(types::load_vote(vote)),
            Record::Truncate(from) => self.truncate(from),
            Record::Commit(id) => self.committed = Some(types::load_id(id)),
            Record::Purge(through) => self.purge(types::load_id(through)),
        }
        Ok(())
    }

    /// The fewest records that add up to this.
    pub fn records(&self) -> impl Iterator<Item = Vec<u8>> {
        let vote = self.vote.map(types::store_vote).map(Record::Vote);
        let purge = self.purged.map(types::store_id).map(Record::Purge);
        let entries = self.entries.iter().map(types::store_entry).map(Record::Entry);
        let commit = self.committed.map(types::store_id).map(Record::Commit);
        vote.into_iter().chain(purge).chain(entries).chain(commit).map(|record| record.encode())
    }
}
