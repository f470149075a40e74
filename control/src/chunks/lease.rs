//! Leases (§3.1): opening chunks for writers, and closing them again.
//!
//! An open chunk's first member holds its lease. Expiry only tells the master when to close the
//! chunk: it is the fence, or the primary's own word, that ends a lease.

use std::cell::RefCell;
use std::rc::Rc;

use futures::future::join;
use futures::{StreamExt, stream};
use gfs_schema::bulk::{Grant, Operation};
use gfs_schema::cluster::LeaseUse;
use gfs_schema::limits::{MUTATION_BYTES_MAX, record_bytes_max};
use gfs_schema::log::{Action, CutSpan, SetChunk};
use gfs_schema::master::Failure;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Result, Version};

use super::lease_table::{Lease, LeaseTable};
use super::locks::{ChunkGuard, ChunkLocks};
use super::modification_time::ModificationTimes;
use super::mutation::Mutation;
use super::replicas::Replicas;
use super::version::{Purpose, change_version};
use crate::fleet::Liveness;
use crate::jobs::{Job, Progress};
use crate::office::Office;
use crate::state::{ChunkRecord, Extent};

/// One truncation, snapshot or quota closes at most this many chunks at a time.
const CLOSES_AT_ONCE: usize = 32;

pub struct Leases {
    office: Rc<Office>,
    replicas: Rc<Replicas>,
    locks: Rc<ChunkLocks>,
    times: Rc<ModificationTimes>,
    table: RefCell<LeaseTable>,
}

impl Leases {
    /// Starts with a lease for each chunk that is open in the log.
    pub(super) fn inherit(
        replicas: Rc<Replicas>,
        locks: Rc<ChunkLocks>,
        times: Rc<ModificationTimes>,
    ) -> Rc<Self> {
        let (office, mut table) = (replicas.office().clone(), LeaseTable::default());
        let expires = office.clock() + office.timers().lease;
        for (handle, record) in office.state().open_chunks() {
            table.inherit(handle, record.version, expires);
        }
        Rc::new(Self { office, replicas, locks, times, table: RefCell::new(table) })
    }

    /// For a lease that a heartbeat reports as used. False if it has ended.
    pub fn extend(&self, used: &LeaseUse) -> bool {
        let expires = self.office.clock() + self.office.timers().lease;
        if !self.table.borrow_mut().extend(used.handle, used.version, expires) {
            return false;
        }
        self.times.mark_active(used.handle);
        if let Ok(record) = self.office.record(used.handle) {
            self.office.fleet().note_writing(used.handle, &record.members);
        }
        true
    }

    pub fn note_failure(&self, failure: Failure) {
        self.table.borrow_mut().note_failure(failure);
    }

    fn break_lease(&self, handle: ChunkHandle, version: Version, culprit: DiskId) {
        self.note_failure(Failure { handle, version, culprit });
    }

    /// Breaks the leases on a disk that is about to be forgotten. Removing it could make another member
    /// look like the primary.
    pub fn break_all_on(&self, disk: DiskId) {
        for (handle, record) in self.office.state().open_chunks() {
            if record.members.contains(&disk) {
                self.break_lease(handle, record.version, disk);
            }
        }
    }

    /// Makes sure that the chunk has a lease that works.
    pub async fn open(&self, chunk: &ChunkGuard<'_>, mutation: Mutation) -> Result<()> {
        let handle = chunk.handle();
        let record = self.office.record(handle)?;
        if !record.open {
            self.fit_to_quota(chunk, &record, mutation).await?;
        }
        let last = if record.open { self.table.borrow().get(handle) } else { Lease::default() };
        let all_up = record.members.iter().all(|&disk| self.office.fleet().is_up(disk));
        if last.serves(record.version) && all_up && !record.members.is_empty() {
            return Ok(());
        }
        self.break_lease(handle, record.version, DiskId::NONE);
        let last_primary = record.members.first().copied().unwrap_or_default();
        let purpose = Purpose::Open { unwanted: self.unwanted(last.blamed()), last_primary };
        let changed = change_version(&self.replicas, chunk, purpose, last.suspect()).await;
        changed.inspect_err(|_| self.office.reviews().boost(handle))?;
        self.grant(chunk, last).await
    }

    /// Cuts the span of a closed chunk to what its quotas allow.
    async fn fit_to_quota(
        &self,
        chunk: &ChunkGuard<'_>,
        record: &ChunkRecord,
        mutation: Mutation,
    ) -> Result<()> {
        let extent = Extent { start: record.start, span: record.span, handle: chunk.handle() };
        let span =
            mutation.span_to_reopen(&self.office.state(), record.file, extent, record.length)?;
        if span < extent.span {
            self.office.propose(Action::CutSpan(CutSpan { handle: extent.handle, span })).await?;
        }
        Ok(())
    }

    /// The disks that keep failing a chunk, and one that failed it and is all but full.
    fn unwanted(&self, blamed: &[DiskId]) -> Vec<DiskId> {
        let servers = self.office.fleet().servers();
        let room_min = self.office.log().chunk_bytes().min(MUTATION_BYTES_MAX);
        let is_full =
            |disk| servers.disk(disk).is_some_and(|it| it.info().available_bytes < room_min);
        let repeats = |disk| blamed.iter().filter(|&&other| other == disk).count() > 1;
        blamed.iter().copied().filter(|&disk| repeats(disk) || is_full(disk)).collect()
    }

    /// Tells the primary of a chunk that has just been opened. It is never told twice.
    pub(super) async fn grant(&self, chunk: &ChunkGuard<'_>, last: Lease) -> Result<()> {
        let (office, handle) = (&self.office, chunk.handle());
        let ChunkRecord { version, serial, members, .. } = office.record(handle)?;
        self.times.begin_lease(handle, serial);
        self.table.borrow_mut().grant(
            handle,
            version,
            office.clock() + office.timers().lease,
            last,
        );
        let grant = Grant {
            version,
            members: office.fleet().replicas(members.iter().copied()),
            lease_ms: office.timers().lease.as_millis() as u64,
            record_limit: record_bytes_max(office.log().chunk_bytes()),
            mark: office.state().mark(),
        };
        if grant.members.len() < members.len() {
            // The missing member could come back looking current, without the batches of this lease.
            self.break_lease(handle, version, DiskId::NONE);
            return Err(ErrorCode::Unavailable.because("a member's disk was forgotten meanwhile"));
        }
        let primary = members.first().copied().unwrap_or_default();
        let granted = self.replicas.order(primary, handle, Operation::Grant(grant)).await;
        granted.map(drop).map_err(|error| {
            self.break_lease(handle, version, primary);
            ErrorCode::Unavailable.because(error)
        })
    }

    /// Closes the chunk, unless it has moved on from `version`.
    pub async fn release(&self, handle: ChunkHandle, version: Version) -> Result<()> {
        self.office.check_writable().await?;
        // A lock that cannot be had matters only if there is something to close.
        let locked = self.locks.lock(handle).await;
        match self.office.record(handle) {
            Ok(record) if record.open && record.version == version => self.close(&locked?).await,
            _ => Ok(()),
        }
    }

    /// Goes on past a chunk that cannot be closed, and then fails.
    pub async fn close_all(&self, handles: Vec<ChunkHandle>) -> Result<()> {
        let closes = stream::iter(handles).map(|handle| async move {
            let locked = self.locks.lock(handle).await;
            let is_open = self.office.state().is_open(handle);
            if is_open { self.close(&locked?).await } else { Ok(()) }
        });
        closes.buffer_unordered(CLOSES_AT_ONCE).fold(Ok(()), async |all, one| all.and(one)).await
    }

    /// Closes the chunk if it is open.
    pub async fn close(&self, chunk: &ChunkGuard<'_>) -> Result<()> {
        let (fleet, handle) = (self.office.fleet(), chunk.handle());
        let record = self.office.record(handle)?;
        if !record.open {
            return Ok(());
        }
        let lease = self.table.borrow().get(handle);
        let (version, mut suspect) = (record.version, lease.suspect());
        let primary = record.members.first().filter(|&&disk| fleet.is_up(disk));
        let mut released = None;
        if let Some(&primary) = primary.filter(|_| !lease.is_broken()) {
            match self.replicas.order_for_state(primary, handle, Operation::Release(version)).await
            {
                Ok(state) => released = Some(state),
                Err(error) => suspect = error.blaming(primary).culprit,
            }
        }
        // From here on the primary has no lease, or is about to lose it.
        self.break_lease(handle, version, suspect);
        let handles = [handle];
        let dated = Box::pin(self.times.log_last_write(record.file, &handles));
        if let Some(state) = released {
            Box::pin(self.times.learn_last_write(handle, &record)).await;
            // The modification time is logged before the close, and both entries share one sync.
            join(dated, self.commit_release(handle, &record, &lease, state)).await.1?;
        } else {
            change_version(&self.replicas, chunk, Purpose::Close, suspect).await?;
            let mut answering = record.clone();
            answering.members.retain(|member| *member != suspect);
            Box::pin(self.times.learn_last_write(handle, &answering)).await;
            dated.await;
        }
        self.table.borrow_mut().remove(handle);
        fleet.end_writing(handle);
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
        let (fleet, shared) = (self.office.fleet(), ReplicaState { damaged: false, ..state });
        for &member in &record.members {
            if fleet
                .servers()
                .disk(member)
                .is_some_and(|it| lease.was_granted_after(it.registered_at()))
            {
                fleet.note_replica(member, handle, &shared);
            } else {
                self.office.reviews().pause(handle, fleet.clock() + fleet.timers().report_lag());
            }
        }
        let (prior, version, members) = (record.version, record.version, Vec::new());
        let ReplicaState { serial, length, sealed, .. } = shared;
        let set = SetChunk { handle, prior, version, serial, length, sealed, members };
        tracing::debug!(event = "lease_released", %handle);
        self.office.propose(Action::SetChunk(set)).await.map(drop)
    }

    /// Closes the chunk for appends. Replicas learn it with their next version.
    pub async fn seal(&self, chunk: &ChunkGuard<'_>) -> Result<()> {
        self.close(chunk).await?;
        let handle = chunk.handle();
        let ChunkRecord { version, serial, length, .. } = self.office.record(handle)?;
        let set =
            SetChunk { handle, prior: version, version, serial, length, ..Default::default() };
        self.office.propose(Action::SetChunk(SetChunk { sealed: true, ..set })).await.map(drop)
    }

    /// Whether the chunk is open, or its close has yet to finish.
    fn is_in_use(&self, handle: ChunkHandle) -> bool {
        self.office.state().is_open(handle) || self.table.borrow().contains(handle)
    }

    /// Forgets the chunks that have closed, and gives the leases that have expired and can be ended now.
    fn begin_closing_idle(&self) -> Vec<(ChunkHandle, Version)> {
        self.times.retain(|handle| self.is_in_use(handle));
        let (state, servers) = (self.office.state(), self.office.fleet().servers());
        let mut table = self.table.borrow_mut();
        table.retain(|handle| {
            state.chunk(handle).is_some_and(|it| it.open) || self.locks.is_taken(handle)
        });
        if !self.office.trusts_own_history() || !servers.have_settled() {
            return Vec::new();
        }
        // Closing a chunk while a member is away could make that replica stale, and cause a needless
        // copy.
        table.begin_closing(self.office.clock(), |handle| {
            let mut members = state.chunk(handle).into_iter().flat_map(|record| record.members);
            members.all(|disk| servers.standing(disk) != Liveness::Away)
        })
    }
}

pub struct CloseIdleChunks(pub Rc<Leases>);

impl Job for CloseIdleChunks {
    const NAME: &str = "close-idle-chunks";
    const UNIT: &str = "chunks";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        for (handle, version) in self.0.begin_closing_idle() {
            let (leases, progress) = (self.0.clone(), progress.clone());
            self.0.office.spawn(async move {
                tracing::debug!(event = "idle_chunk_closed", %handle);
                progress.record(&leases.release(handle, version).await);
                let retry_at = leases.office.clock() + leases.office.timers().dead_after;
                leases.table.borrow_mut().end_closing(handle, retry_at);
            });
        }
        progress.set_waiting(self.0.table.borrow().closing());
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(self.0.office.timers().heartbeat / 2).await;
    }
}
