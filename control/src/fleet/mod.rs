//! The chunkservers as their heartbeats show them: which disks serve, which replicas they hold, and
//! where new replicas should go. Every master keeps a [`Fleet`], so it outlives a term of office.

mod disk;
mod grace;
mod last_write;
mod locate;
mod locations;
mod placement;
mod registration;
mod reports;
mod reviews;
mod servers;
mod status;
mod writability;
mod writing;

use std::cell::{Cell, Ref, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use gfs_schema::common::Replica;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId};

use crate::Timers;
use crate::log::Log;
pub use disk::{Disk, Liveness};
pub use grace::Grace;
pub use last_write::last_write;
pub use locations::{Holding, Locations};
pub use placement::Want;
#[cfg(test)]
pub use placement::tests::cluster;
pub use reviews::Reviews;
pub use servers::Servers;
pub use status::refusals;

pub struct Fleet {
    log: Log,
    timers: Timers,
    clock: Cell<Duration>,
    servers: RefCell<Servers>,
    locations: RefCell<Locations>,
    /// The list of chunks to review, which exists only while this master leads.
    reviews: RefCell<Weak<Reviews>>,
}

impl Fleet {
    pub fn new(log: Log, timers: Timers) -> Rc<Self> {
        let servers = RefCell::new(Servers::new(timers, log.state().disks()));
        let (clock, locations, reviews) = Default::default();
        Rc::new(Self { log, timers, clock, servers, locations, reviews })
    }

    pub fn timers(&self) -> &Timers {
        &self.timers
    }

    /// The master's clock: the time that it has been running, without its own stalls.
    pub fn clock(&self) -> Duration {
        self.clock.get()
    }

    /// It must not be kept across an `await`.
    pub fn servers(&self) -> Ref<'_, Servers> {
        self.servers.borrow()
    }

    /// It must not be kept across an `await`.
    pub fn locations(&self) -> Ref<'_, Locations> {
        self.locations.borrow()
    }

    pub fn is_up(&self, disk: DiskId) -> bool {
        self.servers().is_up(disk)
    }

    pub fn replicas(&self, disks: impl IntoIterator<Item = DiskId>) -> Vec<Replica> {
        let servers = self.servers();
        disks.into_iter().filter_map(|disk| servers.replica(disk)).collect()
    }

    /// For a new leader: `reviews` hears of every change from now on, and each disk counts as unheard
    /// until its next heartbeat.
    pub fn begin_office(&self, reviews: &Rc<Reviews>) {
        self.follow_log();
        self.servers.borrow_mut().mark_all_unheard();
        self.reviews.replace(Rc::downgrade(reviews));
    }

    fn reviews(&self) -> Option<Rc<Reviews>> {
        self.reviews.borrow().upgrade()
    }

    /// Moves the clock on, and notices which disks have been silent for too long.
    pub fn advance_clock(&self, span: Duration) {
        self.clock.update(|clock| clock + span);
        let changed = self.servers.borrow_mut().advance_to(self.clock());
        changed.into_iter().for_each(|id| self.announce_standing(id));
        let dropped = self.locations.borrow_mut().tidy();
        self.reviews().inspect(|reviews| reviews.add(dropped));
    }

    fn announce_standing(&self, id: DiskId) {
        let disk = &self.servers()[id];
        let (address, path) = (disk.address(), &disk.info().path);
        match disk.standing() {
            Liveness::Up => tracing::info!(event = "disk_up", %id, address, path, "a disk serves"),
            Liveness::Away => {
                tracing::warn!(event = "disk_away", %id, address, path, "a disk is away")
            }
            Liveness::Lost => {
                tracing::warn!(event = "disk_lost", %id, address, path, "a disk is lost")
            }
        }
        if let Some(reviews) = self.reviews() {
            reviews.add_disk(id);
            reviews.add_waiting();
        }
    }

    /// Takes in what another leader has logged about disks.
    pub fn follow_log(&self) {
        self.log.take_touched();
        let forgotten = {
            let (mut servers, state) = (self.servers.borrow_mut(), self.log.state());
            state.disks().for_each(|known| servers.add_from_log(known));
            let gone = servers.disks().filter(|(id, it)| it.logged && state.disk(*id).is_none());
            gone.map(|(id, _)| id).collect::<Vec<_>>()
        };
        forgotten.into_iter().for_each(|id| self.drop_disk(id));
    }

    /// Drops what is known of a disk that the log has forgotten.
    pub fn drop_disk(&self, id: DiskId) {
        self.servers.borrow_mut().remove_disk(id);
        self.locations.borrow_mut().forget(id);
        self.reviews().inspect(|reviews| reviews.add_disk(id));
    }

    pub fn set_draining(&self, id: DiskId, draining: bool) {
        self.servers.borrow_mut().set_draining(id, draining);
        self.reviews().inspect(|reviews| reviews.add_disk(id));
    }

    /// Takes in what a replica has answered to an order.
    pub fn note_replica(&self, disk: DiskId, handle: ChunkHandle, state: &ReplicaState) {
        self.locations.borrow_mut().note(disk, handle, state);
        self.reviews().inspect(|reviews| reviews.add([handle]));
    }

    /// Has new replicas go elsewhere for a while, if they can.
    pub fn shun(&self, disk: DiskId) {
        self.servers.borrow_mut().shun(disk);
    }

    /// Counts new replicas against the servers of these disks.
    pub fn note_placed(&self, disks: &[DiskId]) {
        disks.iter().for_each(|&disk| self.servers.borrow_mut().note_placed(disk));
    }

    /// Counts the chunk as being written on the servers of `disks`. That expires unless a heartbeat
    /// reports another write.
    pub fn note_writing(&self, handle: ChunkHandle, disks: &[DiskId]) {
        self.servers.borrow_mut().note_writing(handle, disks);
    }

    pub fn end_writing(&self, handle: ChunkHandle) {
        self.servers.borrow_mut().end_writing(handle);
    }
}
