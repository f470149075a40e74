//! The removed files that mounts have open, as their renewals tell. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_schema::{FileId, SessionId};

struct Renewal {
    /// The log position at which it was answered.
    answered_at: u64,
    /// The log position of the previous renewal. The mount listed its open files after that, even if
    /// this call was delayed.
    listed_after: u64,
    /// Its open files that are drafts, or have a name in the trash.
    files: Vec<FileId>,
}

#[derive(Default)]
pub struct OpenFiles {
    renewals: BTreeMap<SessionId, Renewal>,
    /// Until this time on the master's clock, someone waits for renewals.
    awaited_until: Duration,
}

impl OpenFiles {
    pub fn note(&mut self, session: SessionId, answered_at: u64, files: Vec<FileId>) {
        let listed_after = self.renewals.get(&session).map_or(0, |last| last.answered_at);
        self.renewals.insert(session, Renewal { answered_at, listed_after, files });
    }

    pub fn retain(&mut self, live: &BTreeSet<SessionId>) {
        self.renewals.retain(|session, _| live.contains(session));
    }

    /// Of whatever was removed up to this position, it is known whether a session has it open.
    pub fn known_through(&self, live: &BTreeSet<SessionId>) -> u64 {
        let positions =
            live.iter().map(|it| self.renewals.get(it).map_or(0, |renewal| renewal.listed_after));
        positions.min().unwrap_or(u64::MAX)
    }

    pub fn removed(&self) -> impl Iterator<Item = FileId> {
        self.renewals.values().flat_map(|renewal| &renewal.files).copied()
    }

    pub fn await_until(&mut self, time: Duration) {
        self.awaited_until = time;
    }

    pub fn are_awaited(&self, now: Duration) -> bool {
        now < self.awaited_until
    }
}
