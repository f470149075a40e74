//! Has cut chunks, the oldest trash and idle drafts give way, so that all that came from below a quota
//! stays within twice that quota. The state keeps the sums, and refuses a chunk that does not fit.

use std::collections::BTreeSet;
use std::rc::Rc;

use gfs_schema::log::Action;
use gfs_schema::master::{Change, RequestId};
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::path_locks::{Claim, nodes};
use super::sessions::LockSessions;
use crate::chunks::Mutation;
use crate::office::Office;
use crate::repair::Garbage;
use crate::state::Allowance;

/// One log entry purges at most this many entries of the trash.
const ENTRIES_MAX: usize = 256;
/// Beyond what a mutation needs, this part of the quota is freed, so that its chunk is not cut short.
const MARGIN_DIVISOR: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Freed {
    Enough,
    /// More can go once every mount has said which files it has open.
    NotYet,
    AllThatCanGo,
}

pub struct Evictions {
    office: Rc<Office>,
    sessions: Rc<LockSessions>,
    garbage: Rc<Garbage>,
}

impl Evictions {
    pub fn new(office: Rc<Office>, sessions: Rc<LockSessions>, garbage: Rc<Garbage>) -> Self {
        Self { office, sessions, garbage }
    }

    /// Makes room for a mutation of `file`, as far as the quotas themselves allow it.
    pub async fn for_write(&self, file: FileId, mutation: Mutation) -> Result<()> {
        let allowances = self.office.state().allowances_over(file);
        for allowance in allowances {
            let (directory, growth) = (allowance.directory(), self.growth(file, mutation));
            if !self.office.state().quota_admits(&allowance, file, growth) {
                continue;
            }
            let margin =
                self.office.log().chunk_bytes().min(allowance.quota_bytes() / MARGIN_DIVISOR);
            if Box::pin(self.evict(directory, growth + margin, file)).await? == Freed::NotYet {
                Box::pin(self.evict_patiently(directory, growth, file)).await?;
            }
        }
        Ok(())
    }

    /// What to tell a writer whose lease was refused as `busy`: that is final if nothing can give way.
    pub async fn explain_busy(&self, file: FileId, mutation: Mutation, busy: Error) -> Error {
        let allowances = self.office.state().allowances_over(file);
        for allowance in allowances {
            let (directory, growth) = (allowance.directory(), self.growth(file, mutation));
            let is_admitted = self.office.state().quota_admits(&allowance, file, growth);
            if is_admitted && self.evict(directory, growth, file).await != Ok(Freed::AllThatCanGo) {
                continue;
            }
            let state = self.office.state();
            match state.allowance(directory).filter(|it| !it.fits_unreserved(growth)) {
                Some(short) if is_admitted => {
                    return state.lacks_allowance(&short, ErrorCode::QuotaExceeded);
                }
                Some(short) => return state.over_bytes(&short),
                None => {}
            }
        }
        busy
    }

    /// For a request that brings bytes under the quotas of `claims` from elsewhere. `incoming` is the
    /// node that moves, if one does.
    pub async fn for_arrival(
        &self,
        request: RequestId,
        claims: &[Claim<'_>],
        incoming: FileId,
    ) -> Result<()> {
        let passed: Vec<Allowance> = {
            let state = self.office.state();
            let all = nodes(&state, claims).into_keys().filter_map(|id| state.allowance(id));
            let is_new = |it: &Allowance| !state.quotas_over(incoming).contains(&it.directory());
            all.filter(|it| it.excess(0) > 0 && is_new(it) && state.replied(request).is_none())
                .collect()
        };
        for allowance in passed {
            if Box::pin(self.evict_patiently(allowance.directory(), 0, incoming)).await?
                != Freed::Enough
            {
                // This refusal is not logged, so it is `Busy`. A final error would tell the client that
                // no earlier attempt took effect.
                return Err(self.office.state().lacks_allowance(&allowance, ErrorCode::Busy));
            }
        }
        Ok(())
    }

    fn growth(&self, file: FileId, mutation: Mutation) -> u64 {
        let size = self.office.state().size(file);
        mutation.reach(0, size).saturating_sub(size)
    }

    /// As [`Self::evict`], but it waits a while for the mounts.
    async fn evict_patiently(
        &self,
        directory: FileId,
        growth: u64,
        spared: FileId,
    ) -> Result<Freed> {
        let deadline = self.office.clock() + self.office.timers().peer_timeout;
        loop {
            match self.evict(directory, growth, spared).await? {
                Freed::NotYet if self.office.clock() < deadline => {
                    gfs_host::sleep(self.office.timers().heartbeat / 16).await
                }
                freed => return Ok(freed),
            }
        }
    }

    /// Purges entries until `growth` fits under the quota of `directory`, but none that holds `spared`.
    async fn evict(&self, directory: FileId, growth: u64, spared: FileId) -> Result<Freed> {
        loop {
            let (entries, freed) = self.choose_evictions(directory, growth, spared);
            if entries.is_empty() {
                return Ok(freed);
            }
            tracing::debug!(event = "entries_evicted", %directory, count = entries.len());
            let up_to = self.office.state().position();
            self.office.propose(Action::Change(Change::Purge { entries, up_to })).await?;
            self.garbage.hasten();
        }
    }

    /// Returns the next entries to purge, and the outcome to report if there are none.
    fn choose_evictions(
        &self,
        directory: FileId,
        growth: u64,
        spared: FileId,
    ) -> (Vec<FileId>, Freed) {
        let (state, mut entries) = (self.office.state(), Vec::new());
        let mut excess = state.allowance(directory).map_or(0, |it| it.excess(growth));
        if excess == 0 {
            return (entries, Freed::Enough);
        }
        let (removed, known_through) = self.sessions.open_removed_files();
        let in_use = removed.into_iter().filter(|file| !state.has_path(*file)).chain([spared]);
        let kept: BTreeSet<FileId> = in_use.flat_map(|file| state.ancestry(file)).collect();
        let expendable = state.expendable(directory, self.office.cluster_clock_ms());
        for entry in expendable.filter(|it| !kept.contains(&it.id) && it.bytes > 0) {
            if entry.may_be_open && entry.position > known_through {
                self.sessions.hasten_renewals();
                return (entries, Freed::NotYet);
            }
            entries.push(entry.id);
            excess = excess.saturating_sub(entry.bytes);
            if excess == 0 || entries.len() == ENTRIES_MAX {
                break;
            }
        }
        (entries, Freed::AllThatCanGo)
    }
}
