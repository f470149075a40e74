//! Changing a chunk's version (§4.5): fence, decide, adopt, commit. The caller holds the chunk's
//! lock. docs/replication.md gives the steps and why they are safe.

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use gfs_host::timeout;
use gfs_schema::bulk::{Adopt, Copy, Operation, Point};
use gfs_schema::limits::{GOAL_MAX, replicas_min};
use gfs_schema::log::{Action, SetChunk};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, Result, Serial, Version};

use crate::leader::Leader;
use crate::placement::Want;
use crate::state::ChunkRecord;
use crate::witness::Testimony;

/// Each round that fails rules out a disk.
const ROUNDS_MAX: usize = 6;

#[derive(Clone, Debug)]
pub enum Aim {
    /// For a new lease. The members are made up without `unwanted`, if that is possible.
    Open {
        unwanted: Vec<DiskId>,
        last_primary: DiskId,
    },
    Close,
    /// Makes every copy of a closed chunk stale but these, which must be sound.
    Keep(Vec<DiskId>),
}

type Fenced = Vec<(DiskId, ReplicaState)>;

struct Change<'a> {
    leader: &'a Leader,
    handle: ChunkHandle,
    aim: Aim,
    /// Probably silent, so it is not waited for if the others suffice.
    suspect: DiskId,
    record: ChunkRecord,
    /// The fewest replicas to go on with.
    needed: usize,
    /// Disks that did not confirm an earlier round.
    ruled_out: Vec<DiskId>,
    /// Disks that answered the last fence with no replica.
    empty: Vec<DiskId>,
    /// A member could not take the batch that it lacked.
    catch_up_failed: bool,
    last_failure: Option<Error>,
}

/// Who takes the new version, and what each has to do for it.
struct Cast {
    serial: Serial,
    /// Every replica that is at `serial`, the undamaged first.
    sources: Vec<DiskId>,
    ready: Vec<DiskId>,
    behind: Vec<DiskId>,
    newcomers: Vec<DiskId>,
}

impl Leader {
    pub async fn change_version(
        &self,
        handle: ChunkHandle,
        aim: Aim,
        suspect: DiskId,
    ) -> Result<()> {
        self.roll_forward(handle).await?;
        let record = self.record(handle)?;
        let needed = match &aim {
            Aim::Open { .. } => self.copies_to_write(&record),
            // Closing adds no data, so it asks for no more copies than the writes had.
            Aim::Close => replicas_min(record.goal()).min(record.members.len().max(1)),
            Aim::Keep(keepers) => keepers.len(),
        };
        let (ruled_out, catch_up_failed, last_failure) = (Vec::new(), false, None);
        let mut change = Change {
            leader: self,
            handle,
            aim,
            suspect,
            record,
            needed,
            ruled_out,
            empty: Vec::new(),
            catch_up_failed,
            last_failure,
        };
        for _ in 0..ROUNDS_MAX {
            if change.round().await? {
                tracing::debug!(event = "version_changed", %handle, aim = ?change.aim);
                return Ok(());
            }
            tracing::debug!(event = "version_change_restarted", %handle);
        }
        Err(change.stuck("its replicas keep failing"))
    }
}

impl Change<'_> {
    fn stuck(&self, cause: &str) -> Error {
        let last =
            self.last_failure.as_ref().map(|error| format!(" ({error})")).unwrap_or_default();
        ErrorCode::Unavailable.because(format!("chunk {}: {cause}{last}", self.handle))
    }

    /// False if it must be done again.
    async fn round(&mut self) -> Result<bool> {
        let version = Version(self.leader.fresh_number().await?);
        let fenced = self.fence(version).await;
        let cast = self.cast(&fenced)?;
        let order = Adopt {
            version,
            target: Point { version: self.record.version, serial: cast.serial },
            sources: self.leader.replicas(cast.sources.iter().copied()),
            span: self.leader.goal_and_span(self.handle)?.1,
            seal: self.record.sealed,
            copy: None,
        };
        // The sources go first, so that none is cut while another copies from it.
        let Some(mut adopted) = self.adopt(&order, &cast.ready, &[]).await else {
            return Ok(false);
        };
        let Some(more) = self.adopt(&order, &cast.behind, &cast.newcomers).await else {
            if !self.catch_up_failed && cast.behind.iter().any(|it| self.ruled_out.contains(it)) {
                // The fault may be the source's, and then these are the very ones to go on from.
                self.ruled_out.retain(|disk| !cast.behind.contains(disk));
                self.catch_up_failed = true;
            }
            return Ok(false);
        };
        adopted.extend(more);
        let state = &adopted[0].1;
        let set = SetChunk {
            handle: self.handle,
            prior: self.record.version,
            version,
            serial: cast.serial,
            length: state.length,
            sealed: state.sealed,
            members: self.members(&adopted),
        };
        self.leader.propose(Action::SetChunk(set)).await?;
        Ok(true)
    }

    fn candidates(&self) -> Vec<DiskId> {
        match &self.aim {
            Aim::Keep(keepers) => keepers.clone(),
            _ if self.record.open => self.record.members.clone(),
            _ => {
                let holdings = self.leader.locations.borrow().of(self.handle).into_iter();
                holdings.filter(|it| it.version >= self.record.version).map(|it| it.disk).collect()
            }
        }
    }

    async fn fence(&mut self, version: Version) -> Fenced {
        let (leader, handle) = (self.leader, self.handle);
        self.empty.clear();
        let mut waiting = self.candidates();
        waiting.retain(|&disk| leader.servers.borrow().is_up(disk));
        let ask = |&disk: &DiskId| async move {
            (disk, leader.order_for_state(disk, handle, Operation::Fence(version)).await)
        };
        let mut answers: FuturesUnordered<_> = waiting.iter().map(ask).collect();
        let mut fenced = Fenced::new();
        loop {
            let dispensable =
                |disk: &DiskId| *disk == self.suspect || self.ruled_out.contains(disk);
            let suffices = fenced.len() >= self.needed
                && fenced.iter().any(|(_, state)| !state.damaged)
                && self.testimony(&fenced).serial(false).is_some();
            let next = match suffices && waiting.iter().all(dispensable) {
                true => {
                    timeout(leader.timers.peer_timeout / 4, answers.next()).await.ok().flatten()
                }
                false => answers.next().await,
            };
            let Some((disk, answer)) = next else { return fenced };
            waiting.retain(|other| *other != disk);
            match answer {
                Ok(state) => fenced.push((disk, state)),
                Err(error) => {
                    // One that has merely lost its replica may be given a new one.
                    match error.code {
                        ErrorCode::NoReplica => self.empty.push(disk),
                        _ => self.ruled_out.push(disk),
                    }
                    self.last_failure = Some(error);
                }
            }
        }
    }

    fn testimony<'a>(&'a self, fenced: &'a Fenced) -> Testimony<'a> {
        // Reports are no proof that a member has nothing: the last may be older than its replica.
        let heard =
            |member| fenced.iter().any(|(disk, _)| disk == member) || self.empty.contains(member);
        Testimony {
            record: &self.record,
            fenced,
            is_complete: self.record.members.iter().all(heard),
        }
    }

    /// A disk that was not fenced and may have a current replica, which a new version would make
    /// stale. For a closed chunk, that includes any disk that has not told this leader what it has.
    fn unheard(&self, fenced: &Fenced) -> Option<DiskId> {
        let candidates = self.candidates();
        let (servers, locations) = (self.leader.servers.borrow(), self.leader.locations.borrow());
        let mut silent =
            servers.disks.iter().filter(|(id, _)| fenced.iter().all(|it| it.0 != **id));
        let found = silent.find(|(id, disk)| match locations.find(self.handle, **id) {
            Some(_) => candidates.contains(id),
            None => {
                !(disk.known_whole && disk.fresh) && (!self.record.open || candidates.contains(id))
            }
        });
        found.map(|(id, _)| *id)
    }

    fn cast(&self, fenced: &Fenced) -> Result<Cast> {
        let testimony = self.testimony(fenced);
        let may_drop_last = self.catch_up_failed && testimony.undamaged_ahead() < self.needed;
        let Some(serial) = testimony.serial(may_drop_last) else {
            tracing::debug!(event = "too_few_witnesses", handle = %self.handle);
            let all = self.leader.replicas(self.candidates());
            let addresses = Vec::from_iter(all.iter().map(|it| it.address.as_str())).join(", ");
            return Err(
                self.stuck(&format!("too few of its replicas answer (they are at: {addresses})"))
            );
        };
        if !testimony.is_reliable() {
            tracing::warn!(
                event = "unreliable_witnesses",
                handle = %self.handle,
                "no replica of this chunk has a whole journal; going on with the furthest"
            );
        }
        let mut usable: Vec<&(DiskId, ReplicaState)> = (fenced.iter())
            .filter(|(_, it)| it.version >= self.record.version)
            .filter(|(_, it)| it.serial == serial || it.serial.next() == serial)
            .collect();
        // With no sound replica to go on from, even a damaged one may have blocks that no other has.
        let left_out = || usable.iter().map(|it| it.0).find(|disk| self.ruled_out.contains(disk));
        if usable.iter().all(|(disk, state)| state.damaged || self.ruled_out.contains(disk))
            && let Some(disk) = left_out().or_else(|| self.unheard(fenced))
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
        let (stayers, newcomers) = self.choose(&usable)?;
        let (ready, behind) = stayers.into_iter().partition(is_ready);
        Ok(Cast { serial, sources, ready, behind, newcomers })
    }

    /// Those of `usable` that stay, and the disks that must be given a copy to make up the number.
    fn choose(&self, usable: &[&(DiskId, ReplicaState)]) -> Result<(Vec<DiskId>, Vec<DiskId>)> {
        let able = || usable.iter().filter(|(disk, _)| !self.ruled_out.contains(disk));
        let any_sound = able().any(|(_, state)| !state.damaged);
        let unwanted = match &self.aim {
            Aim::Open { unwanted, .. } => unwanted.as_slice(),
            _ => &[],
        };
        let is_wanted = |(disk, state): &&&(DiskId, ReplicaState)| match self.aim {
            Aim::Open { .. } => !(unwanted.contains(disk) || (state.damaged && any_sound)),
            Aim::Close => true,
            Aim::Keep(_) => !state.damaged,
        };
        let mut all: Vec<DiskId> =
            able().filter(is_wanted).map(|it| it.0).take(GOAL_MAX.into()).collect();
        let (mut fallbacks, mut newcomers) = (able().filter(|it| !is_wanted(it)), Vec::new());
        let mut servers = self.leader.servers.borrow_mut();
        while all.len() < self.needed {
            if matches!(self.aim, Aim::Keep(_)) {
                return Err(self.stuck("a replica that should stay is not sound"));
            }
            let allowed = |id, _: &_| !self.ruled_out.contains(&id) && !unwanted.contains(&id);
            let bytes = usable.iter().map(|(_, state)| state.length).max().unwrap_or(0);
            let want = Want { beside: &all, bytes, allowed: &allowed };
            if let Some(newcomer) = servers.place(&want, None) {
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

    /// `None` unless all of them confirm.
    async fn adopt(
        &mut self,
        order: &Adopt,
        members: &[DiskId],
        newcomers: &[DiskId],
    ) -> Option<Fenced> {
        let (leader, handle) = (self.leader, self.handle);
        let adoptions = members.iter().chain(newcomers).map(|&disk| async move {
            let copy = newcomers.contains(&disk).then_some(Copy::default());
            let order = Operation::Adopt(Adopt { copy, ..order.clone() });
            (disk, leader.order_for_state(disk, handle, order).await)
        });
        let (mut adopted, mut all_confirmed) = (Fenced::new(), true);
        for (disk, answer) in join_all(adoptions).await {
            match answer {
                Ok(state) => adopted.push((disk, state)),
                Err(error) => {
                    self.ruled_out.push(disk);
                    (self.last_failure, all_confirmed) = (Some(error), false);
                }
            }
        }
        all_confirmed.then_some(adopted)
    }

    /// The primary first: at random, but not one that was part of the last failure.
    fn members(&self, adopted: &Fenced) -> Vec<DiskId> {
        let Aim::Open { last_primary, .. } = self.aim else { return Vec::new() };
        let mut members: Vec<DiskId> = adopted.iter().map(|(disk, _)| *disk).collect();
        let first = gfs_host::random_below(members.len());
        members.rotate_left(first);
        members.sort_by_key(|&disk| (disk == last_primary, disk == self.suspect));
        members
    }
}
