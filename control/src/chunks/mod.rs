//! A leader's work on chunks: making them, opening and closing them under leases, and changing their
//! versions. [`Chunks`] ties the parts together.
//!
//! A function that needs a lock takes its guard. A file's lock is taken before any chunk's.

mod copy_on_write;
mod creation;
mod extend;
mod lease;
mod lease_holders;
mod lease_table;
mod locks;
mod modification_time;
mod mutation;
mod replicas;
mod restore;
mod restored_chunks;
mod shortening;
mod tickets;
mod tiny;
mod version;
mod write_times;

use std::rc::Rc;

use gfs_schema::master::Location;
use gfs_schema::{ChunkHandle, Result};

use crate::office::{KnownDisks, Office};
use crate::state::Extent;
use creation::Creations;
pub use lease::{CloseIdleChunks, Leases};
use lease_holders::LeaseHolders;
pub use locks::{ChunkGuard, ChunkLocks, FileGuard, FileLocks};
pub use modification_time::LogWriteTimes;
use modification_time::ModificationTimes;
pub use mutation::Mutation;
use replicas::Replicas;
use restored_chunks::RestoredChunks;
pub use restored_chunks::RollForward;
pub use shortening::ShortenChunks;
use tickets::Tickets;
pub use tickets::{ExpireTickets, TicketGuard};
pub use version::{Purpose, change_version};

pub struct Chunks {
    office: Rc<Office>,
    replicas: Rc<Replicas>,
    file_locks: FileLocks,
    locks: Rc<ChunkLocks>,
    times: Rc<ModificationTimes>,
    leases: Rc<Leases>,
    holders: LeaseHolders,
    creations: Creations,
    tickets: Rc<Tickets>,
    restored: Rc<RestoredChunks>,
}

impl Chunks {
    /// For an office that has yet to make its first version. It inherits the leases in the log.
    pub fn new(office: Rc<Office>, disks: Rc<KnownDisks>) -> Rc<Self> {
        let replicas = Replicas::new(office.clone(), disks.clone());
        let locks = ChunkLocks::new(replicas.clone());
        let times = ModificationTimes::new(replicas.clone());
        let leases = Leases::inherit(replicas.clone(), locks.clone(), times.clone());
        Rc::new(Self {
            file_locks: FileLocks::default(),
            holders: LeaseHolders::inherit(office.clone()),
            creations: Creations::new(replicas.clone(), locks.clone(), leases.clone()),
            tickets: Tickets::new(office.clone(), disks),
            restored: RestoredChunks::new(office.clone(), locks.clone()),
            office,
            replicas,
            locks,
            times,
            leases,
        })
    }

    pub fn office(&self) -> &Rc<Office> {
        &self.office
    }

    pub fn replicas(&self) -> &Replicas {
        &self.replicas
    }

    pub fn file_locks(&self) -> &FileLocks {
        &self.file_locks
    }

    pub fn locks(&self) -> &ChunkLocks {
        &self.locks
    }

    pub fn times(&self) -> &Rc<ModificationTimes> {
        &self.times
    }

    pub fn leases(&self) -> &Rc<Leases> {
        &self.leases
    }

    pub fn holders(&self) -> &LeaseHolders {
        &self.holders
    }

    pub fn tickets(&self) -> &Rc<Tickets> {
        &self.tickets
    }

    pub fn restored(&self) -> &Rc<RestoredChunks> {
        &self.restored
    }

    /// Whether its replicas are being made or staged, and it may yet enter the log.
    pub fn is_being_created(&self, handle: ChunkHandle) -> bool {
        self.creations.is_under_way(handle) || self.tickets.is_outstanding(handle)
    }

    pub fn location(&self, extent: Extent) -> Result<Location> {
        self.office
            .fleet()
            .location(extent, |record| self.holders.is_withheld(extent.handle, record))
    }

    /// Of the whole chunk. A file that shares it may have less of it.
    pub fn own_location(&self, handle: ChunkHandle) -> Result<Location> {
        let record = self.office.record(handle)?;
        self.location(Extent { start: record.start, span: record.span, handle })
    }
}
