//! Leases (§3.1): opening chunks for writers, and closing them again.
//!
//! An open chunk's first member holds its lease. Expiry only tells the master when to close the
//! chunk: it is the fence, or the primary's own word, that ends a lease.

use std::rc::Rc;
use std::time::Duration;

use futures::future::join;
use futures::{StreamExt, stream};
use gfs_host::locks::Mode;
use gfs_host::{Instant, now};
use gfs_schema::bulk::{Grant, Operation};
use gfs_schema::cluster::LeaseUse;
use gfs_schema::limits::{MUTATION_BYTES_MAX, record_bytes_max};
use gfs_schema::log::{Action, SetChunk};
use gfs_schema::master::{Failure, LeaseCall, Location, Target};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Result, Version};

use crate::leader::Leader;
use crate::path_locks::Claim;
use crate::quota::Waiting;
use crate::servers::Standing;
use crate::state::{ChunkRecord, Extent};
use crate::version::Aim;

/// The failures of one chunk that are remembered. A disk that is blamed twice is left out.
const BLAMES_MAX: usize = 4;
const IDLE_CLOSES_MAX: usize = 64;
/// For one truncation, snapshot or quota.
const CLOSES_AT_ONCE: usize = 32;

/// Kept for each open chunk.
#[derive(Clone, Debug, Default)]
pub struct Lease {
    version: Version,
    /// `None` if an earlier leader granted it.
    granted: Option<Instant>,
    /// On the leader's clock.
    expires: Duration,
    /// It has failed, or may have, and the version must change.
    broken: bool,
    suspect: DiskId,
    blamed: Vec<DiskId>,
    closing: bool,
}

impl Leader {
    pub fn inherit_leases(&self) {
        let (state, expires) = (self.log.state(), self.clock() + self.timers.lease);
        let inherited = state.open_chunks().map(|(handle, record)| {
            (handle, Lease { version: record.version, expires, ..Lease::default() })
        });
        self.leases.borrow_mut().extend(inherited);
    }

    pub fn extend_lease(&self, used: &LeaseUse) -> bool {
        let mut leases = self.leases.borrow_mut();
        let lease =
            leases.get_mut(&used.handle).filter(|it| it.version == used.version && !it.broken);
        let Some(lease) = lease else { return false };
        lease.expires = self.clock() + self.timers.lease;
        self.write_times.borrow_mut().mark_active(used.handle);
        if let Ok(record) = self.record(used.handle) {
            self.servers.borrow_mut().note_writing(used.handle, &record.members);
        }
        true
    }

    /// A quorum has confirmed this leader since the call came.
    pub async fn lease(&self, call: LeaseCall) -> Result<Location> {
        if let Some(failure) = call.failure {
            self.note_failure(failure);
        }
        let LeaseCall { file, target, failure, bytes, truncations } = call;
        let lease_in =
            |offset, full| self.lease_in(file, Waiting { offset, bytes }, full, truncations);
        let leased = async || match target {
            Target::Chunk(handle) => self.lease_for_outcome(handle, bytes, failure).await,
            Target::Offset(offset) => lease_in(Some(offset), ChunkHandle::NONE).await,
            Target::End(full) => lease_in(None, full).await,
        };
        let offset = if let Target::Offset(offset) = target { Some(offset) } else { None };
        let (waiting, claims) = (Waiting { offset, bytes }, [Claim::Node(file)]);
        self.await_room(file).await;
        self.evict_for_write(file, waiting).await?;
        let within_quota = async || self.making_room(&claims, FileId::NONE, &leased).await;
        match self.freeing_space(failure, within_quota).await {
            Err(busy) if busy.code == ErrorCode::Busy => {
                Err(Box::pin(self.explain_busy(file, waiting, busy)).await)
            }
            outcome => outcome,
        }
    }

    /// `full` is a chunk that has refused an append.
    async fn lease_in(
        &self,
        file: FileId,
        waiting: Waiting,
        full: ChunkHandle,
        truncations: u64,
    ) -> Result<Location> {
        self.roll_forward_at(file, waiting.offset.unwrap_or(u64::MAX)).await?;
        {
            let _file = self.lock_file(file, Mode::Shared).await;
            if let Some((Extent { handle, .. }, false)) = self.existing(file, waiting, full)? {
                let _chunk = self.chunk_locks.exclusive(handle).await;
                // Another writer may have had its span cut to fit a quota.
                if self.existing(file, waiting, full)?.is_some_and(|(it, _)| it.handle == handle) {
                    return self.open(handle, waiting).await;
                }
            }
        }
        let _file = self.lock_file(file, Mode::Exclusive).await;
        self.move_tiny(file, waiting).await?;
        match (self.existing(file, waiting, full)?, waiting.offset) {
            (Some((extent, true)), _) => self.copy_on_write(file, extent, waiting).await,
            (Some((extent, false)), _) => {
                let _chunk = self.chunk_locks.exclusive(extent.handle).await;
                self.open(extent.handle, waiting).await
            }
            (None, Some(offset)) => self.add_chunk_around(file, offset, waiting, truncations).await,
            (None, None) => self.add_last_chunk(file, waiting).await,
        }
    }

    /// The chunk that the mutation belongs in, and whether it is shared.
    fn existing(
        &self,
        file: FileId,
        waiting: Waiting,
        full: ChunkHandle,
    ) -> Result<Option<(Extent, bool)>> {
        let state = self.log.state();
        state.file(file)?;
        let extent = match waiting.offset {
            Some(offset) => state.extents_from(file, offset).next().filter(|it| it.start <= offset),
            None => state.last_extent(file).filter(|last| last.handle != full),
        };
        Ok(extent.and_then(|extent| {
            let record = state.chunk(extent.handle)?;
            (waiting.offset.is_some() || !record.sealed).then_some((extent, record.shared))
        }))
    }

    /// For an append that was sent to this chunk and not answered. A chunk that takes no more is
    /// left closed, so asking can never change a shared one.
    async fn lease_for_outcome(
        &self,
        handle: ChunkHandle,
        bytes: u64,
        failure: Option<Failure>,
    ) -> Result<Location> {
        let record =
            || self.record(handle).map_err(|error| ErrorCode::UnknownOutcome.because(error));
        let is_final = |record: ChunkRecord| record.sealed && !record.open;
        if !is_final(record()?) {
            let _file = self.lock_file(record()?.file, Mode::Shared).await;
            let _chunk = self.chunk_locks.exclusive(handle).await;
            if !is_final(record()?) {
                match self.open(handle, Waiting { offset: None, bytes }).await {
                    // There is no room to open it, or no file.
                    Err(Error { code: ErrorCode::QuotaExceeded | ErrorCode::NotFound, .. }) => {
                        self.seal(handle).await?
                    }
                    opened => return opened,
                }
            }
        }
        let mut location = self.own_location(handle)?;
        if location.replicas.is_empty() {
            let cause = format!("chunk {handle}: no current replica can be reached");
            return Err(ErrorCode::Unavailable.because(cause));
        }
        let first = gfs_host::random_below(location.replicas.len());
        location.replicas.rotate_left(first);
        location
            .replicas
            .sort_by_key(|it| failure.is_some_and(|failure| failure.culprit == it.disk));
        Ok(location)
    }

    /// Closes the chunk for appends. Replicas learn it with their next version.
    async fn seal(&self, handle: ChunkHandle) -> Result<()> {
        self.close(handle).await?;
        let ChunkRecord { version, serial, length, .. } = self.record(handle)?;
        let set =
            SetChunk { handle, prior: version, version, serial, length, ..Default::default() };
        self.propose(Action::SetChunk(SetChunk { sealed: true, ..set })).await.map(drop)
    }

    fn note_failure(&self, failure: Failure) {
        let mut leases = self.leases.borrow_mut();
        let current = leases.get_mut(&failure.handle).filter(|it| it.version == failure.version);
        if let Some(lease) = current.filter(|lease| !lease.broken) {
            tracing::debug!(event = "lease_failure_reported", handle = %failure.handle);
            (lease.broken, lease.suspect) = (true, failure.culprit);
            lease.blamed.insert(0, failure.culprit);
            lease.blamed.truncate(BLAMES_MAX);
        }
    }

    fn break_lease(&self, handle: ChunkHandle, version: Version, culprit: DiskId) {
        self.note_failure(Failure { handle, version, culprit });
    }

    /// For a disk that is about to leave the members of its chunks, which may make another first.
    pub fn break_leases_on(&self, disk: DiskId) {
        for (handle, record) in self.log.state().open_chunks() {
            if record.members.contains(&disk) {
                self.break_lease(handle, record.version, disk);
            }
        }
    }

    /// The caller holds the chunk's lock.
    async fn open(&self, handle: ChunkHandle, waiting: Waiting) -> Result<Location> {
        Box::pin(self.roll_forward(handle)).await?;
        let record = self.record(handle)?;
        if !record.open {
            self.fit_to_quota(handle, waiting).await?;
        }
        let known = self.leases.borrow().get(&handle).cloned().filter(|_| record.open);
        let known = known.unwrap_or_default();
        let all_up = record.members.iter().all(|&disk| self.servers.borrow().is_up(disk));
        if known.version != record.version || known.broken || !all_up || record.members.is_empty() {
            self.break_lease(handle, record.version, DiskId::NONE);
            let last_primary = record.members.first().copied().unwrap_or_default();
            let aim = Aim::Open { unwanted: self.unwanted(&known), last_primary };
            let changed = self.change_version(handle, aim, known.suspect).await;
            changed.inspect_err(|_| self.repairs.boost(handle))?;
            self.grant(handle, known.blamed).await?;
        }
        self.own_location(handle)
    }

    /// The disks that keep failing this chunk, and one that failed it and is all but full.
    fn unwanted(&self, lease: &Lease) -> Vec<DiskId> {
        let servers = self.servers.borrow();
        let room_min = self.log.chunk_bytes().min(MUTATION_BYTES_MAX);
        let is_full =
            |disk| servers.disks.get(disk).is_some_and(|it| it.info.available_bytes < room_min);
        let repeats = |disk| lease.blamed.iter().filter(|&other| other == disk).count() > 1;
        lease.blamed.iter().filter(|&disk| repeats(disk) || is_full(disk)).copied().collect()
    }

    /// Tells the primary of a chunk that has just been opened. It is never told twice.
    pub async fn grant(&self, handle: ChunkHandle, blamed: Vec<DiskId>) -> Result<()> {
        let ChunkRecord { version, serial, members, .. } = self.record(handle)?;
        // Opening the chunk has moved its file's time past all earlier writes.
        self.write_times.borrow_mut().begin(handle, serial);
        let (granted, expires) = (Some(now()), self.clock() + self.timers.lease);
        let lease = Lease { version, granted, expires, blamed, ..Lease::default() };
        self.leases.borrow_mut().insert(handle, lease);
        let grant = Grant {
            version,
            members: self.replicas(members.iter().copied()),
            lease_ms: self.timers.lease.as_millis() as u64,
            record_limit: record_bytes_max(self.log.chunk_bytes()),
            mark: self.log.state().mark(),
        };
        if grant.members.len() < members.len() {
            // It could come back looking current, without the batches of this lease.
            self.break_lease(handle, version, DiskId::NONE);
            return Err(ErrorCode::Unavailable.because("a member's disk was forgotten meanwhile"));
        }
        let primary = members.first().copied().unwrap_or_default();
        let granted = self.order(primary, handle, Operation::Grant(grant)).await;
        granted.map(drop).map_err(|error| {
            self.break_lease(handle, version, primary);
            ErrorCode::Unavailable.because(error)
        })
    }

    pub async fn release(&self, handle: ChunkHandle, version: Version) -> Result<()> {
        self.check_writable().await?;
        let _chunk = self.chunk_locks.exclusive(handle).await;
        match self.record(handle) {
            Ok(record) if record.version == version => self.close(handle).await,
            _ => Ok(()),
        }
    }

    /// Goes on past a chunk that cannot be closed, and then fails.
    pub async fn close_all(&self, handles: Vec<ChunkHandle>) -> Result<()> {
        let closes = stream::iter(handles).map(|handle| async move {
            let _chunk = self.chunk_locks.exclusive(handle).await;
            let is_open = self.log.state().is_open(handle);
            if is_open { self.close(handle).await } else { Ok(()) }
        });
        closes.buffer_unordered(CLOSES_AT_ONCE).fold(Ok(()), async |all, one| all.and(one)).await
    }

    /// Ends the file's leases that have fewer members than its goal now demands.
    pub async fn close_thin_chunks(&self, file: FileId) -> Result<()> {
        let _file = self.file_locks.exclusive(file).await;
        let thin = {
            let state = self.log.state();
            if state.file(file).is_err() {
                return Ok(());
            }
            let is_thin = |it: ChunkRecord| it.members.len() < self.copies_to_write(&it);
            state.writable_under(file).filter(|&it| state.chunk(it).is_some_and(is_thin)).collect()
        };
        self.close_all(thin).await
    }

    /// Closes the chunk if it is open. The caller holds its lock.
    pub async fn close(&self, handle: ChunkHandle) -> Result<()> {
        let record = self.record(handle)?;
        if !record.open {
            return Ok(());
        }
        let lease = self.leases.borrow().get(&handle).cloned().unwrap_or_default();
        let (version, mut suspect) = (record.version, lease.suspect);
        let primary = record.members.first().filter(|&&disk| self.servers.borrow().is_up(disk));
        let mut released = None;
        if let Some(&primary) = primary.filter(|_| !lease.broken) {
            match self.order_for_state(primary, handle, Operation::Release(version)).await {
                Ok(state) => released = Some(state),
                Err(error) => suspect = error.blaming(primary).culprit,
            }
        }
        // From here on the primary has no lease, or is about to lose it.
        self.break_lease(handle, version, suspect);
        let handles = [handle];
        let dated = Box::pin(self.log_last_write(record.file, &handles));
        if let Some(state) = released {
            Box::pin(self.learn_last_write(handle, &record)).await;
            // Both entries share one sync, and the time comes first.
            join(dated, self.commit_release(handle, &record, &lease, state)).await.1?;
        } else {
            self.change_version(handle, Aim::Close, suspect).await?;
            let mut answering = record.clone();
            answering.members.retain(|member| *member != suspect);
            Box::pin(self.learn_last_write(handle, &answering)).await;
            dated.await;
        }
        self.leases.borrow_mut().remove(&handle);
        self.servers.borrow_mut().writing.end(handle);
        Ok(())
    }

    async fn commit_release(
        &self,
        handle: ChunkHandle,
        record: &ChunkRecord,
        lease: &Lease,
        state: ReplicaState,
    ) -> Result<()> {
        // Every member has what the primary has, unless it has restarted since and lost some. The
        // report of such a one is waited for.
        let shared = ReplicaState { damaged: false, ..state };
        for &member in &record.members {
            let since = self.servers.borrow().disks.get(&member).map(|disk| disk.since);
            match since.zip(lease.granted) {
                Some((since, granted)) if since < granted => {
                    self.note_replica(member, handle, &shared)
                }
                _ => self.repairs.pause(handle, self.clock() + self.timers.report_lag()),
            }
        }
        let (prior, version, members) = (record.version, record.version, Vec::new());
        let ReplicaState { serial, length, sealed, .. } = shared;
        let set = SetChunk { handle, prior, version, serial, length, sealed, members };
        tracing::debug!(event = "lease_released", %handle);
        self.propose(Action::SetChunk(set)).await.map(drop)
    }

    pub fn close_idle_chunks(self: &Rc<Self>) {
        let (state, servers, clock) = (self.log.state(), self.servers.borrow(), self.clock());
        let mut leases = self.leases.borrow_mut();
        leases.retain(|handle, _| state.chunk(*handle).is_some_and(|record| record.open));
        if !self.trusts_own_history() || !servers.have_settled() {
            return;
        }
        // A member that is away would be left behind, and copied for nothing.
        let awaited = |handle: ChunkHandle| {
            let mut members = state.chunk(handle).into_iter().flat_map(|record| record.members);
            members.any(|disk| servers.standing(disk) == Standing::Away)
        };
        let room = IDLE_CLOSES_MAX.saturating_sub(leases.values().filter(|it| it.closing).count());
        let idle = leases.iter_mut().filter(|(handle, lease)| {
            !lease.closing && lease.expires <= clock && !awaited(**handle)
        });
        for (&handle, lease) in idle.take(room) {
            lease.closing = true;
            let (leader, version) = (self.clone(), lease.version);
            self.spawn(async move {
                tracing::debug!(event = "idle_chunk_closed", %handle);
                let _ = leader.release(handle, version).await;
                if let Some(lease) = leader.leases.borrow_mut().get_mut(&handle) {
                    lease.closing = false;
                    lease.expires = lease.expires.max(leader.clock() + leader.timers.dead_after);
                }
            });
        }
    }
}
