//! Keeps a master from mixing two histories. Raft makes none, unless a majority was started from old
//! copies of its folders, and then either side may hold the only record of some changes.

use gfs_host::now;
use gfs_schema::log::{Action, Command};
use gfs_schema::{Error, ErrorCode, Result};
use openraft::async_runtime::WatchReceiver;
use openraft::{EntryPayload, LogIdOptionExt};

use super::Log;
use super::checkpoint::Checkpoint;
use super::peer::invalid;
use super::types::{Entry, EntryId, Vote};

/// For so many election timeouts, a master of another history gets no vote and no following. Others
/// can then elect one of their own, and it can return once it has been given its newest folder.
const FORKED_TIMEOUTS: u32 = 16;

fn forked() -> Error {
    ErrorCode::RolledBack.because(
        "it has committed changes that the leader lacks, so it keeps them and does not follow. If \
         it was started from an old copy of its folder, replace it. If the others were, start them \
         from their newest",
    )
}

fn command(entry: &Entry) -> Option<&Command> {
    match &entry.payload {
        EntryPayload::Normal(proposal) => Some(&proposal.0),
        _ => None,
    }
}

fn begins(entry: &Entry, era: u64) -> bool {
    command(entry).is_some_and(|command| command.action == Action::BeginEra(era))
}

impl Log {
    /// Refuses what does not fit, unless it is from a deposed leader, whom Raft itself turns away.
    fn refuse_other_history(&self, sender: Vote) -> Result<()> {
        if sender < self.0.standing.borrow_watched().vote {
            return Ok(());
        }
        tracing::debug!(event = "master_history_contradicted");
        let until = now() + FORKED_TIMEOUTS * self.0.settings.election_timeout;
        self.0.forked_masters.borrow_mut().insert(sender.leader_id.node_id, until);
        Err(forked())
    }

    pub(super) fn check_sender(&self, sender: Vote) -> Result<()> {
        let mut forked_masters = self.0.forked_masters.borrow_mut();
        forked_masters.retain(|_, until| now() < *until);
        if forked_masters.contains_key(&sender.leader_id.node_id) { Err(forked()) } else { Ok(()) }
    }

    /// Refuses an entry that cannot be in one log with the last that was applied. openraft would
    /// skip one below that, whatever its term.
    pub(super) fn check_history(&self, vote: Vote, entry: Option<EntryId>) -> Result<()> {
        let is_impossible =
            |entry: EntryId| entry.leader_id > vote.leader_id || entry.index == u64::MAX;
        if !vote.committed || entry.is_some_and(is_impossible) {
            return Err(invalid("no leader could have sent this"));
        }
        let disagree = |(entry, applied): (EntryId, EntryId)| {
            entry.cmp(&applied) != entry.index.cmp(&applied.index)
        };
        match entry.zip(self.0.machine.last_applied()).is_some_and(disagree) {
            true => self.refuse_other_history(vote),
            false => Ok(()),
        }
    }

    /// Refuses a checkpoint that would take the place of changes that it lacks.
    pub(super) fn check_lineage(&self, vote: Vote, checkpoint: &Checkpoint) -> Result<()> {
        let (last, own) = (checkpoint.coverage.last_log_id, self.state().mark());
        self.check_history(vote, last)?;
        match last > self.0.machine.last_applied() && !checkpoint.state()?.contains(own) {
            true => self.refuse_other_history(vote),
            false => Ok(()),
        }
    }

    /// Refuses commands of an era that never began here. Two histories can have the same leader in
    /// the same term, and then only this tells their entries apart.
    pub(super) fn check_eras(
        &self,
        vote: Vote,
        previous: Option<EntryId>,
        entries: &[Entry],
    ) -> Result<()> {
        let (state, unapplied) = (self.state(), self.0.machine.last_applied().next_index());
        let start = previous.next_index();
        let mut known = state.mark().era;
        for (at, entry) in entries.iter().enumerate() {
            let Some(era) = command(entry).map(|it| it.era).filter(|&era| era != known) else {
                continue;
            };
            let is_begun = |entry: &Entry| entry.log_id.index >= unapplied && begins(entry, era);
            if !state.has_era(era) && !entries[..=at].iter().any(is_begun) {
                let logged = self.0.reader.entries(unapplied..start);
                // Raft refuses entries that do not join on to this log.
                let joins = start <= unapplied || logged.last().map(|it| it.log_id) == previous;
                if joins && !logged.iter().any(is_begun) {
                    return self.refuse_other_history(vote);
                }
            }
            known = era;
        }
        Ok(())
    }
}
