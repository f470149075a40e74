//! The decisions of a version change: whom to fence, which serial to go on from, and who takes the new
//! version. They follow from the arguments and from the failures noted so far. No I/O.

use gfs_schema::limits::{GOAL_MAX, replicas_min};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, Result, Serial};

use super::witness::Evidence;
use crate::fleet::{Holding, Servers, Want};
use crate::state::ChunkRecord;

#[derive(Clone, Debug)]
pub enum Purpose {
    /// For a new lease. The members are made up without `unwanted`, if that is possible.
    Open {
        unwanted: Vec<DiskId>,
        last_primary: DiskId,
    },
    Close,
    /// Makes every copy of a closed chunk stale but these, which must be sound.
    Keep(Vec<DiskId>),
}

/// The replicas that have answered, with their states.
pub type Fenced = Vec<(DiskId, ReplicaState)>;

/// Gives a number below its argument.
type Dice<'a> = &'a mut dyn FnMut(usize) -> usize;

/// Who takes the new version, and what each has to do for it.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub serial: Serial,
    /// Every replica that is at `serial`, the undamaged first.
    pub sources: Vec<DiskId>,
    /// Those that stay and are at `serial`.
    pub ready: Vec<DiskId>,
    /// Those that stay and lack the last batch.
    pub behind: Vec<DiskId>,
    /// Those that must be given a whole copy.
    pub newcomers: Vec<DiskId>,
}

pub struct Planner {
    handle: ChunkHandle,
    record: ChunkRecord,
    purpose: Purpose,
    /// The fewest replicas to go on with.
    needed: usize,
    suspect: DiskId,
    /// Disks that did not confirm an earlier round.
    ruled_out: Vec<DiskId>,
    /// Disks that answered the last fence with no replica.
    empty: Vec<DiskId>,
    /// A member could not take the batch that it lacked.
    catch_up_failed: bool,
    last_failure: Option<Error>,
}

impl Planner {
    pub fn new(
        handle: ChunkHandle,
        record: ChunkRecord,
        purpose: Purpose,
        copies_to_write: usize,
        suspect: DiskId,
    ) -> Self {
        let needed = match &purpose {
            Purpose::Open { .. } => copies_to_write,
            // Closing adds no data, so it asks for no more copies than the writes had.
            Purpose::Close => replicas_min(record.goal()).min(record.members.len().max(1)),
            Purpose::Keep(keepers) => keepers.len(),
        };
        let (ruled_out, empty, catch_up_failed, last_failure) = Default::default();
        Self {
            handle,
            record,
            purpose,
            needed,
            suspect,
            ruled_out,
            empty,
            catch_up_failed,
            last_failure,
        }
    }

    pub fn record(&self) -> &ChunkRecord {
        &self.record
    }

    pub fn purpose(&self) -> &Purpose {
        &self.purpose
    }

    pub fn stuck(&self, cause: &str) -> Error {
        let last =
            self.last_failure.as_ref().map(|error| format!(" ({error})")).unwrap_or_default();
        ErrorCode::Unavailable.because(format!("chunk {}: {cause}{last}", self.handle))
    }

    /// Begins a round, and gives the disks to fence.
    pub fn begin_fence(&mut self, holdings: &[Holding]) -> Vec<DiskId> {
        self.empty.clear();
        self.candidates(holdings)
    }

    pub fn note_failed_fence(&mut self, disk: DiskId, error: Error) {
        if error.code != ErrorCode::NoReplica {
            return self.rule_out(disk, error);
        }
        // A disk that has merely lost its replica may be given a new one.
        self.empty.push(disk);
        self.last_failure = Some(error);
    }

    pub fn rule_out(&mut self, disk: DiskId, error: Error) {
        self.ruled_out.push(disk);
        self.last_failure = Some(error);
    }

    /// The first time that a member fails to catch up, the fault may be its source's. Then the members
    /// that are behind are the very ones to go on from, so they get another chance.
    pub fn note_failed_catch_up(&mut self, plan: &Plan) {
        if !self.catch_up_failed && plan.behind.iter().any(|it| self.ruled_out.contains(it)) {
            self.ruled_out.retain(|disk| !plan.behind.contains(disk));
            self.catch_up_failed = true;
        }
    }

    /// Whether `fenced` is enough to go on with, and all that are `silent` are likely to stay so.
    pub fn can_do_without(&self, silent: &[DiskId], fenced: &Fenced) -> bool {
        fenced.len() >= self.needed
            && fenced.iter().any(|(_, state)| !state.damaged)
            && self.evidence(fenced).serial(false).is_some()
            && silent.iter().all(|disk| *disk == self.suspect || self.ruled_out.contains(disk))
    }

    pub fn plan(
        &self,
        fenced: &Fenced,
        holdings: &[Holding],
        servers: &Servers,
        dice: Dice,
    ) -> Result<Plan> {
        let serial = self.serial(fenced, holdings, servers)?;
        let mut usable: Vec<&(DiskId, ReplicaState)> = (fenced.iter())
            .filter(|(_, it)| it.version >= self.record.version)
            .filter(|(_, it)| it.serial == serial || it.serial.next() == serial)
            .collect();
        // With no sound replica to go on from, even a damaged one may have blocks that no other has.
        let left_out = || usable.iter().map(|it| it.0).find(|disk| self.ruled_out.contains(disk));
        if usable.iter().all(|(disk, state)| state.damaged || self.ruled_out.contains(disk))
            && let Some(disk) = left_out().or_else(|| self.unheard(fenced, holdings, servers))
        {
            tracing::debug!(event = "sound_replica_awaited", handle = %self.handle, %disk);
            return Err(self.stuck(&format!(
                "the replicas that work are damaged, and disk {disk} may have what they lack; \
                 bring it back, or have it forgotten"
            )));
        }
        usable.sort_by_key(|(disk, state)| (state.damaged, *disk));
        let is_ready =
            |disk: &DiskId| usable.iter().any(|it| it.0 == *disk && it.1.serial == serial);
        let sources: Vec<DiskId> = usable.iter().map(|it| it.0).filter(is_ready).collect();
        let (stayers, newcomers) = self.choose(&usable, servers, dice)?;
        let (ready, behind) = stayers.into_iter().partition(is_ready);
        Ok(Plan { serial, sources, ready, behind, newcomers })
    }

    /// The members of a chunk that is being opened. The first is the primary: one at random, but not one
    /// that was part of the last failure.
    pub fn members(&self, adopted: &Fenced, dice: Dice) -> Vec<DiskId> {
        let Purpose::Open { last_primary, .. } = self.purpose else { return Vec::new() };
        let mut members: Vec<DiskId> = adopted.iter().map(|(disk, _)| *disk).collect();
        members.rotate_left(dice(adopted.len()));
        members.sort_by_key(|&disk| (disk == last_primary, disk == self.suspect));
        members
    }

    fn candidates(&self, holdings: &[Holding]) -> Vec<DiskId> {
        match &self.purpose {
            Purpose::Keep(keepers) => keepers.clone(),
            _ if self.record.open => self.record.members.clone(),
            _ => holdings
                .iter()
                .filter(|it| it.version >= self.record.version)
                .map(|it| it.disk)
                .collect(),
        }
    }

    fn evidence<'a>(&'a self, fenced: &'a Fenced) -> Evidence<'a> {
        // Only a member's own answer proves that it has no replica, since its last heartbeat may
        // predate the replica.
        let heard =
            |member| fenced.iter().any(|(disk, _)| disk == member) || self.empty.contains(member);
        Evidence {
            record: &self.record,
            fenced,
            is_complete: self.record.members.iter().all(heard),
        }
    }

    fn serial(&self, fenced: &Fenced, holdings: &[Holding], servers: &Servers) -> Result<Serial> {
        let evidence = self.evidence(fenced);
        let may_drop_last = self.catch_up_failed && evidence.undamaged_ahead() < self.needed;
        let Some(serial) = evidence.serial(may_drop_last) else {
            tracing::debug!(event = "too_few_witnesses", handle = %self.handle);
            let disks = self.candidates(holdings).into_iter().filter_map(|id| servers.disk(id));
            let addresses = Vec::from_iter(disks.map(|disk| disk.address())).join(", ");
            return Err(
                self.stuck(&format!("too few of its replicas answer (they are at: {addresses})"))
            );
        };
        if !evidence.is_reliable() {
            tracing::warn!(
                event = "unreliable_witnesses",
                handle = %self.handle,
                "no replica of this chunk has a whole journal; going on with the furthest"
            );
        }
        Ok(serial)
    }

    /// A disk that was not fenced and may have a current replica, which a new version would make
    /// stale. For a closed chunk, that includes any disk that has not told this leader what it has.
    fn unheard(&self, fenced: &Fenced, holdings: &[Holding], servers: &Servers) -> Option<DiskId> {
        let candidates = self.candidates(holdings);
        let mut silent = servers.disks().filter(|(id, _)| fenced.iter().all(|it| it.0 != *id));
        let found = silent.find(|(id, disk)| match holdings.iter().any(|it| it.disk == *id) {
            true => candidates.contains(id),
            false => {
                !(disk.has_reported_all() && disk.is_fresh())
                    && (!self.record.open || candidates.contains(id))
            }
        });
        found.map(|(id, _)| id)
    }

    /// Those of `usable` that stay, and the disks that must be given a copy to make up the number.
    fn choose(
        &self,
        usable: &[&(DiskId, ReplicaState)],
        servers: &Servers,
        dice: Dice,
    ) -> Result<(Vec<DiskId>, Vec<DiskId>)> {
        let able = || usable.iter().filter(|(disk, _)| !self.ruled_out.contains(disk));
        let any_sound = able().any(|(_, state)| !state.damaged);
        let unwanted = match &self.purpose {
            Purpose::Open { unwanted, .. } => unwanted.as_slice(),
            _ => &[],
        };
        let is_wanted = |(disk, state): &&&(DiskId, ReplicaState)| match self.purpose {
            Purpose::Open { .. } => !(unwanted.contains(disk) || (state.damaged && any_sound)),
            Purpose::Close => true,
            Purpose::Keep(_) => !state.damaged,
        };
        let mut all: Vec<DiskId> =
            able().filter(is_wanted).map(|it| it.0).take(GOAL_MAX.into()).collect();
        let (mut fallbacks, mut newcomers) = (able().filter(|it| !is_wanted(it)), Vec::new());
        while all.len() < self.needed {
            if matches!(self.purpose, Purpose::Keep(_)) {
                return Err(self.stuck("a replica that should stay is not sound"));
            }
            let allowed = |id, _: &_| !self.ruled_out.contains(&id) && !unwanted.contains(&id);
            let bytes = usable.iter().map(|(_, state)| state.length).max().unwrap_or(0);
            let want = Want { beside: &all, bytes, allowed: &allowed };
            if let Some(newcomer) = servers.choose(&want, dice) {
                tracing::debug!(event = "clone_before_lease", handle = %self.handle);
                newcomers.push(newcomer);
                all.push(newcomer);
            } else if let Some((fallback, _)) = fallbacks.find(|it| !all.contains(&it.0)) {
                all.push(*fallback);
            } else {
                let shortage = servers.shortage(&want, self.needed);
                let full =
                    self.last_failure.as_ref().is_some_and(|it| it.code == ErrorCode::NoSpace);
                let code = if full { ErrorCode::NoSpace } else { shortage.code };
                return Err(code.because(self.stuck(&shortage.message)));
            }
        }
        all.retain(|disk| !newcomers.contains(disk));
        Ok((all, newcomers))
    }
}

#[cfg(test)]
mod tests;
