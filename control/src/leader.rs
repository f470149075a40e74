//! What one leader knows and shares between its tasks, for the length of its era.
//!
//! Each master also has a standby: a `Leader` with no era, which takes reports and answers reads
//! from its own state, and can change nothing. Leaders share its knowledge of chunkservers.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::locks::Locks;
use gfs_schema::bulk::{Answer, Operation};
use gfs_schema::common::{Replica, User};
use gfs_schema::limits::replicas_min;
use gfs_schema::log::{Action, Command};
use gfs_schema::master::{ClusterInfo, RequestId};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Payload, Result};
use gfs_wire::Peers;
use tokio::sync::{Mutex, Notify};

use crate::Timers;
use crate::garbage::Reclaiming;
use crate::lease::Lease;
use crate::lease_holders::LeaseHolders;
use crate::locations::Locations;
use crate::log::Log;
use crate::open_files::OpenFiles;
use crate::path_locks::PathLocks;
use crate::quota::Clearings;
use crate::repair::Repairs;
use crate::servers::Servers;
use crate::state::{Applied, ChunkRecord};
use crate::tokens::Signing;
use crate::write_times::WriteTimes;

/// Handles and versions that one log entry sets aside.
const NUMBERS_RESERVED: u64 = 4096;

pub struct Leader {
    pub log: Log,
    pub timers: Timers,
    pub snapshot_steps: u32,
    pub peers: Peers,
    pub signing: Rc<Signing>,
    pub servers: Rc<RefCell<Servers>>,
    pub locations: Rc<RefCell<Locations>>,
    pub leases: RefCell<BTreeMap<ChunkHandle, Lease>>,
    pub lease_holders: RefCell<LeaseHolders>,
    pub repairs: Repairs,
    pub write_times: RefCell<WriteTimes>,
    pub open_files: RefCell<OpenFiles>,
    pub reclaiming: Reclaiming,
    /// Held while an operator's order is carried out.
    pub order_turn: Mutex<()>,
    /// When each lock session was last heard, on the master's clock.
    pub renewals: RefCell<BTreeMap<gfs_schema::SessionId, Duration>>,
    /// Chunks whose replicas are being made, and that are not in the log yet.
    pub unborn: RefCell<BTreeSet<ChunkHandle>>,
    pub path_locks: PathLocks,
    pub clearings: Clearings,
    /// Chunks that were written after the backup that this state was restored from.
    pub outrun: RefCell<BTreeSet<ChunkHandle>>,
    /// Shared to open a chunk, exclusive to change the list of chunks. Taken before any chunk's.
    pub file_locks: Locks<FileId>,
    pub chunk_locks: Locks<ChunkHandle>,
    /// Held while a disk's entry in the log is read and written back.
    pub disk_entries: Mutex<()>,
    /// Why this master must change nothing.
    pub hold: RefCell<Option<Error>>,
    /// 0 for the standby.
    pub era: u64,
    /// The cluster's clock when this era began.
    pub first_clock_ms: Cell<u64>,
    /// The master's clock then.
    began: Duration,
    clock: Rc<Cell<Duration>>,
    pub in_grace: Cell<bool>,
    pub grace_ended: Notify,
    pub resigned: Cell<bool>,
    pub resignation: Notify,
    numbers: Mutex<Range<u64>>,
}

impl Leader {
    pub fn standby(log: &Log, timers: Timers, snapshot_steps: u32) -> Rc<Self> {
        let servers = Rc::new(RefCell::new(Servers::new(timers, log.state().disks())));
        Rc::new(Self::new(
            log.shadow(),
            timers,
            snapshot_steps,
            Rc::default(),
            servers,
            Rc::default(),
            Rc::default(),
        ))
    }

    /// One with a new era, which it has yet to begin.
    pub fn successor(&self, log: Log) -> Rc<Self> {
        let (servers, locations) = (self.servers.clone(), self.locations.clone());
        let standby = Self::new(
            log,
            self.timers,
            self.snapshot_steps,
            self.signing.clone(),
            servers,
            locations,
            self.clock.clone(),
        );
        Rc::new(Self { era: gfs_host::random().max(1), ..standby })
    }

    fn new(
        log: Log,
        timers: Timers,
        snapshot_steps: u32,
        signing: Rc<Signing>,
        servers: Rc<RefCell<Servers>>,
        locations: Rc<RefCell<Locations>>,
        clock: Rc<Cell<Duration>>,
    ) -> Self {
        let first_clock_ms = Cell::new(log.state().clock_ms());
        Self {
            timers,
            snapshot_steps,
            peers: Peers::new(timers.peer_timeout, log.security().clone()),
            signing,
            servers,
            locations,
            leases: RefCell::default(),
            lease_holders: RefCell::default(),
            repairs: Repairs::default(),
            write_times: RefCell::default(),
            open_files: RefCell::default(),
            reclaiming: Reclaiming::default(),
            order_turn: Mutex::default(),
            renewals: RefCell::default(),
            unborn: RefCell::default(),
            path_locks: PathLocks::default(),
            clearings: Clearings::default(),
            outrun: RefCell::default(),
            file_locks: Locks::default(),
            chunk_locks: Locks::default(),
            disk_entries: Mutex::new(()),
            hold: RefCell::new(None),
            era: 0,
            first_clock_ms,
            began: clock.get(),
            clock,
            in_grace: Cell::new(true),
            grace_ended: Notify::new(),
            resigned: Cell::new(false),
            resignation: Notify::new(),
            numbers: Mutex::new(0..0),
            log,
        }
    }

    /// How long this master has been at work.
    pub fn clock(&self) -> Duration {
        self.clock.get()
    }

    pub fn time_in_office(&self) -> Duration {
        self.clock() - self.began
    }

    pub fn cluster_clock_ms(&self) -> u64 {
        match self.leads() {
            true => self.first_clock_ms.get() + self.time_in_office().as_millis() as u64,
            false => self.log.state().clock_ms(),
        }
    }

    pub fn advance_clock(&self, span: Duration) {
        self.clock.update(|clock| clock + span);
        self.servers.borrow_mut().set_clock(self.clock());
        self.review_grace();
    }

    pub fn cluster_info(&self) -> ClusterInfo {
        ClusterInfo {
            level: self.log.state().level(),
            id: self.log.cluster(),
            chunk_size: self.log.chunk_bytes(),
            peer_timeout_ms: self.timers.peer_timeout.as_millis() as u64,
            position: self.log.state().position(),
        }
    }

    pub async fn propose(&self, action: Action) -> Result<Applied> {
        self.propose_once(None, None, action).await
    }

    pub async fn propose_once(
        &self,
        request: Option<RequestId>,
        user: Option<&User>,
        action: Action,
    ) -> Result<Applied> {
        self.submit(Command { request, user: user.cloned(), ..self.command(action) }).await
    }

    /// The master's own command, at the present time.
    pub fn command(&self, action: Action) -> Command {
        // Whoever has a removed file open needs time to say so.
        let keep = match self.log.state().sessions().live.is_empty() {
            true => self.timers.trash,
            false => self.timers.trash.max(crate::sessions::KEEP_TIMEOUTS * self.timers.session),
        };
        Command {
            request: None,
            wall_ns: gfs_host::wall_clock().as_nanos() as u64,
            clock_ms: self.cluster_clock_ms(),
            keep_ms: u64::try_from(keep.as_millis()).unwrap_or(u64::MAX),
            action,
            era: self.era,
            user: None,
        }
    }

    /// Every command goes through here, so none reaches the log before the cluster's level allows it.
    pub async fn submit(&self, command: Command) -> Result<Applied> {
        self.check_leading()?;
        self.hold.borrow().clone().map_or(Ok(()), Err)?;
        gfs_schema::level::require(
            command.action.level(),
            self.log.state().level(),
            "this change",
        )?;
        let outcome = self.log.propose(command).await;
        // Long work touches more chunks in a heartbeat than one turn could take over.
        self.repairs.review(self.log.take_touched());
        if let Err(Error { code: ErrorCode::NotLeader | ErrorCode::Unavailable, .. }) = outcome {
            // The command may yet be committed, so nothing may be concluded from its absence.
            self.resign();
        }
        outcome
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
        self.log.state().chunk(handle).ok_or_else(|| reclaimed(handle))
    }

    /// The highest goal among the chunk's files, and the chunk's span.
    pub fn goal_and_span(&self, handle: ChunkHandle) -> Result<(u8, u64)> {
        self.record(handle).map(|record| (record.goal(), record.span))
    }

    /// The copies that a write needs. A new goal reaches the chunks of a large file only in steps.
    pub fn copies_to_write(&self, record: &ChunkRecord) -> usize {
        let of_file = self.log.state().node(record.file).map_or(0, |file| file.goal);
        replicas_min(record.goal().max(of_file))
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
        self.order_with(disk, handle, order, Payload::default()).await
    }

    pub async fn order_with(
        &self,
        disk: DiskId,
        handle: ChunkHandle,
        order: Operation,
        data: Payload,
    ) -> Result<Answer> {
        self.check_leading()?;
        if self.log.state().disk(disk).is_none() {
            // The next leader must know to wait for every disk that may hold a replica.
            self.record_disks().await?;
        }
        let replica = self.servers.borrow().replica(disk);
        let unknown = || ErrorCode::Unavailable.because(format!("no server has disk {disk}"));
        let answer = self.peers.call(&replica.ok_or_else(unknown)?, handle, order, data).await;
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
