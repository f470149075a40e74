//! The removed files that mounts have open, as their renewals tell. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_schema::{FileId, SessionId};

#[derive(Default)]
pub struct OpenFiles {
    /// The log position at each session's last renewal, and its open files that had no path then.
    renewals: BTreeMap<SessionId, (u64, Vec<FileId>)>,
    /// Until this time on the master's clock, someone waits for renewals.
    awaited_until: Duration,
}

impl OpenFiles {
    pub fn note(&mut self, session: SessionId, position: u64, removed: Vec<FileId>) {
        self.renewals.insert(session, (position, removed));
    }

    pub fn retain(&mut self, live: &BTreeSet<SessionId>) {
        self.renewals.retain(|session, _| live.contains(session));
    }

    /// Of whatever was removed up to this position, it is known whether a session has it open.
    pub fn known_through(&self, live: &BTreeSet<SessionId>) -> u64 {
        let positions = live.iter().map(|it| self.renewals.get(it).map_or(0, |renewal| renewal.0));
        positions.min().unwrap_or(u64::MAX)
    }

    pub fn removed(&self) -> impl Iterator<Item = FileId> {
        self.renewals.values().flat_map(|(_, files)| files).copied()
    }

    pub fn await_until(&mut self, time: Duration) {
        self.awaited_until = time;
    }

    pub fn are_awaited(&self, now: Duration) -> bool {
        now < self.awaited_until
    }
}
