//! What one leader knows and shares between its tasks, for the length of its era.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::bulk::{Answer, Operation};
use gfs_schema::common::Replica;
use gfs_schema::log::{Action, Command};
use gfs_schema::master::{ClusterInfo, RequestId};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Payload, Result};
use gfs_wire::Peers;
use tokio::sync::{Mutex, Notify};

use crate::Timers;
use crate::lease::Lease;
use crate::locations::Locations;
use crate::locks::Locks;
use crate::log::Log;
use crate::repair::Repairs;
use crate::servers::Servers;
use crate::state::{Applied, ChunkRecord};

/// Handles and versions that one log entry sets aside.
const NUMBERS_RESERVED: u64 = 4096;
/// The longest that a new leader holds requests back for the known disks to report.
const GRACE_MAX: Duration = Duration::from_secs(2);

pub struct Leader {
    pub log: Log,
    pub timers: Timers,
    pub peers: Peers,
    pub servers: RefCell<Servers>,
    pub locations: RefCell<Locations>,
    pub leases: RefCell<BTreeMap<ChunkHandle, Lease>>,
    pub repairs: Repairs,
    /// Chunks whose replicas are being made, and that are not in the log yet.
    pub unborn: RefCell<BTreeSet<ChunkHandle>>,
    /// Shared to open a chunk, exclusive to change the list of chunks. Taken before any chunk's.
    pub file_locks: Locks<FileId>,
    pub chunk_locks: Locks<ChunkHandle>,
    /// Held while a disk's entry in the log is read and written back.
    pub disk_entries: Mutex<()>,
    /// Why this master must change nothing.
    pub hold: RefCell<Option<Error>>,
    era: u64,
    /// The cluster's clock when this era began.
    first_clock_ms: u64,
    clock: Cell<Duration>,
    in_grace: Cell<bool>,
    grace_ended: Notify,
    numbers: Mutex<Range<u64>>,
}

impl Leader {
    pub async fn take_office(log: Log, timers: Timers) -> Result<Rc<Self>> {
        let (servers, first_clock_ms) = {
            let state = log.state();
            (Servers::new(timers, state.disks()), state.clock_ms())
        };
        let leader = Rc::new(Self {
            timers,
            peers: Peers::new(timers.peer_timeout),
            servers: RefCell::new(servers),
            locations: RefCell::default(),
            leases: RefCell::default(),
            repairs: Repairs::default(),
            unborn: RefCell::default(),
            file_locks: Locks::default(),
            chunk_locks: Locks::default(),
            disk_entries: Mutex::new(()),
            hold: RefCell::new(None),
            era: gfs_host::random().max(1),
            first_clock_ms,
            clock: Cell::default(),
            in_grace: Cell::new(true),
            grace_ended: Notify::new(),
            numbers: Mutex::new(0..0),
            log,
        });
        leader.propose(Action::BeginEra(leader.era)).await?;
        leader.inherit_leases();
        leader.repairs.review(leader.log.state().chunks_after(ChunkHandle::NONE).map(|it| it.0));
        leader.review_grace();
        Ok(leader)
    }

    /// How long this leader has been at work.
    pub fn clock(&self) -> Duration {
        self.clock.get()
    }

    pub fn cluster_clock_ms(&self) -> u64 {
        self.first_clock_ms + self.clock().as_millis() as u64
    }

    pub fn advance_clock(&self, span: Duration) {
        self.clock.update(|clock| clock + span);
        self.servers.borrow_mut().set_clock(self.clock());
        self.review_grace();
    }

    pub fn review_grace(&self) {
        let over = || self.clock() >= self.timers.dead_after.min(GRACE_MAX);
        if self.in_grace.get() && (over() || self.servers.borrow().all_have_reported()) {
            self.in_grace.set(false);
            self.grace_ended.notify_waiters();
        }
    }

    /// Waits until the disks have had their chance to say where chunks are, and to show that this
    /// master's history is not the latest.
    pub async fn wait_for_reports(&self) {
        if self.in_grace.get() {
            self.grace_ended.notified().await;
        }
    }

    pub async fn check_writable(&self) -> Result<()> {
        self.wait_for_reports().await;
        self.hold.borrow().clone().map_or(Ok(()), Err)
    }

    /// Whether every live disk has had time to show its mark, and none has shown a rollback.
    pub fn trusts_own_history(&self) -> bool {
        self.clock() >= self.timers.dead_after && self.hold.borrow().is_none()
    }

    pub fn cluster_info(&self) -> ClusterInfo {
        ClusterInfo {
            id: self.log.cluster(),
            chunk_size: self.log.chunk_bytes(),
            peer_timeout_ms: self.timers.peer_timeout.as_millis() as u64,
            position: self.log.state().position(),
        }
    }

    pub async fn propose(&self, action: Action) -> Result<Applied> {
        self.propose_once(None, action).await
    }

    pub async fn propose_once(
        &self,
        request: Option<RequestId>,
        action: Action,
    ) -> Result<Applied> {
        self.hold.borrow().clone().map_or(Ok(()), Err)?;
        let command = Command {
            request,
            wall_ns: gfs_host::wall_clock().as_nanos() as u64,
            clock_ms: self.cluster_clock_ms(),
            keep_ms: u64::try_from(self.timers.trash.as_millis()).unwrap_or(u64::MAX),
            action,
            era: self.era,
        };
        self.log.propose(command).await
    }

    /// A number that no handle or version has had, above all that this leader gave before.
    pub async fn fresh_number(&self) -> Result<u64> {
        let mut numbers = self.numbers.lock().await;
        if numbers.is_empty() {
            *numbers = self.propose(Action::Reserve(NUMBERS_RESERVED)).await?.reserved;
        }
        Ok(numbers.next().expect("a reservation is not empty"))
    }

    pub fn record(&self, handle: ChunkHandle) -> Result<ChunkRecord> {
        self.log.state().chunk(handle).cloned().ok_or_else(|| reclaimed(handle))
    }

    /// The goal of the chunk's file, and the chunk's span.
    pub fn goal_and_span(&self, handle: ChunkHandle) -> Result<(u8, u64)> {
        let state = self.log.state();
        let node = state.chunk(handle).and_then(|record| state.node(record.file));
        let found = node.zip(state.extent_of(handle)).ok_or_else(|| reclaimed(handle))?;
        Ok((found.0.goal(), found.1.span))
    }

    pub fn replicas(&self, disks: impl IntoIterator<Item = DiskId>) -> Vec<Replica> {
        let servers = self.servers.borrow();
        disks.into_iter().filter_map(|disk| servers.replica(disk)).collect()
    }

    /// Sends one order to a replica. A disk that fails one is avoided for a while.
    pub async fn order(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        order: Operation,
    ) -> Result<Answer> {
        if self.log.state().disk(disk).is_none() {
            // The next leader must know to wait for every disk that may hold a replica.
            self.record_disks().await?;
        }
        let replica = self.servers.borrow().replica(disk);
        let unknown = || ErrorCode::Unavailable.because(format!("no server has disk {disk}"));
        let answer =
            self.peers.call(&replica.ok_or_else(unknown)?, handle, order, Payload::default()).await;
        if let Err(error) = &answer
            && matches!(error.code, ErrorCode::Unavailable | ErrorCode::Io | ErrorCode::NoSpace)
        {
            self.servers.borrow_mut().shun(error.clone().blaming(disk).culprit);
        }
        answer.map(|(answer, _)| answer)
    }

    /// As [`Self::order`], for one that is answered by the replica's state, which is noted.
    pub async fn order_for_state(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        order: Operation,
    ) -> Result<ReplicaState> {
        match self.order(disk, handle, order).await? {
            Answer::State(state) => {
                self.note_replica(disk, handle, &state);
                Ok(state)
            }
            answer => Err(gfs_wire::unexpected(&answer)),
        }
    }

    pub fn note_replica(&self, disk: DiskId, handle: ChunkHandle, state: &ReplicaState) {
        self.locations.borrow_mut().note(disk, handle, state);
        self.repairs.review([handle]);
    }
}

fn reclaimed(handle: ChunkHandle) -> Error {
    ErrorCode::NotFound.because(format!("chunk {handle} was removed with its file"))
}
