//! One thread's share of the chunkserver. A [`Shard`] builds its parts, and hands each request and
//! each order of the master to the part that it is for.

mod describe;
mod handle;
mod report;
mod requests;

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use gfs_schema::cluster::{Garbage, LeaseUse};
use gfs_schema::common::Mark;
use gfs_schema::{DiskId, Result, Version};
use gfs_store::{Disk, Volume};
use gfs_wire::Peers;

pub use handle::ShardHandle;
pub use report::{Reporter, VolumeReport};

use crate::primary::{Primary, Replicator};
use crate::process::Process;
use crate::replica::{Applier, Commits, Key, OpenVolume, Pushes, Reader, Stager, Volumes, scrub};
use crate::version::{Copier, Versions};
use report::Backlogs;

/// How long to wait for a peer, until the master has said.
pub const FIRST_PEER_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a volume checks that its files are still there.
const PRESENCE_INTERVAL: Duration = Duration::from_secs(5);
/// Leases that one heartbeat may ask to extend, over all shards.
const LEASES_MAX: usize = 8192;

pub struct Shard {
    index: usize,
    process: Arc<Process>,
    peers: Peers,
    volumes: Rc<Volumes>,
    commits: Rc<Commits>,
    pushes: Rc<Pushes>,
    applier: Rc<Applier>,
    reader: Reader,
    stager: Stager,
    primary: Rc<Primary>,
    versions: Versions,
    backlogs: Backlogs,
}

impl Shard {
    fn new(index: usize, process: Arc<Process>) -> Self {
        let peers = Peers::new(FIRST_PEER_TIMEOUT, process.config().security.clone());
        let volumes = Rc::new(Volumes::new(index, process.shards()));
        let commits = Rc::new(Commits::default());
        let pushes = Rc::new(Pushes::new(volumes.clone(), peers.clone()));
        let applier = Rc::new(Applier::new(volumes.clone(), pushes.clone(), commits.clone()));
        let reader = Reader::new(volumes.clone(), commits.clone(), peers.clone());
        let replicator = Replicator::new(applier.clone(), commits.clone(), peers.clone());
        let primary =
            Rc::new(Primary::new(volumes.clone(), pushes.clone(), commits.clone(), replicator));
        let memory = process.budget().copies.clone();
        let copier = Copier::new(peers.clone(), memory, process.own_address().to_owned());
        Self {
            versions: Versions::new(volumes.clone(), primary.clone(), copier),
            stager: Stager::new(process.clone(), volumes.clone(), peers.clone()),
            backlogs: Backlogs::new(volumes.clone()),
            index,
            process,
            peers,
            volumes,
            commits,
            pushes,
            applier,
            reader,
            primary,
        }
    }

    pub fn index(&self) -> usize {
        self.index
    }

    pub fn process(&self) -> &Process {
        &self.process
    }

    pub fn peers(&self) -> &Peers {
        &self.peers
    }

    pub fn backlogs(&self) -> &Backlogs {
        &self.backlogs
    }

    /// Recovers this shard's part of `disk`, and serves it from then on.
    pub async fn open_volume(&self, disk: &Disk) -> Result<()> {
        let config = self.process.config();
        let store = Volume::open(disk, self.index).await?;
        let volume = Rc::new(OpenVolume::new(store, config.store.stall_after));
        let rate = config.scrub_bytes_per_second.div_ceil(self.process.shards() as u64);
        gfs_host::spawn(scrub::run(disk.id(), Rc::downgrade(&volume), config.scrub_interval, rate));
        gfs_host::spawn(watch_presence(Rc::downgrade(&volume)));
        self.volumes.insert(volume);
        Ok(())
    }

    pub fn close_volume(&self, disk: DiskId) {
        self.volumes.remove(disk);
        self.primary.give_up_disk(disk);
    }

    /// Stores on the disk how far the master's log has come, if the disk is still open.
    pub async fn note_mark(&self, disk: DiskId, mark: Mark) -> Result<()> {
        match self.volumes.on_disk(disk) {
            Some(volume) => volume.store().note_mark(mark).await,
            None => Ok(()),
        }
    }

    /// Takes up to the given number of changes from each disk. Heartbeats come at a steady pace, so
    /// this is also when abandoned pushes are evicted.
    pub fn report(&self, reporter: Reporter, limits: &[(DiskId, usize)]) -> Vec<VolumeReport> {
        self.pushes.evict_abandoned();
        self.backlogs.take(reporter, limits)
    }

    pub fn take_used_leases(&self) -> Vec<LeaseUse> {
        self.primary.take_used_leases(LEASES_MAX / self.process.shards())
    }

    pub fn extend_lease(&self, lease: LeaseUse) {
        self.primary.extend(lease);
    }

    /// Removes a replica (§4.4), if it is still as old as the master believed.
    pub async fn collect(&self, garbage: Garbage) {
        let key = Key { disk: garbage.disk, handle: garbage.handle };
        // A disk that was closed meanwhile reports the replica again when it is next opened.
        let Some(volume) = self.volumes.on_disk(key.disk) else { return };
        let removed = volume.watch(key, async {
            let guard = volume.store().exclusive(key.handle).await;
            if guard.replica().is_some_and(|replica| replica.state.version < garbage.below) {
                self.primary.give_up_before(key, Version::MAX);
                guard.remove().await?;
                self.commits.forget(key);
                tracing::debug!(event = "replica_removed", handle = %key.handle);
            }
            Ok(())
        });
        if let Err(error) = removed.await {
            tracing::warn!(event = "removal_failed", %error, "cannot remove a replica");
        }
        // The master hears of the replica in either case, and orders the removal again if need be.
        volume.store().mark_changed(key.handle);
    }
}

async fn watch_presence(volume: Weak<OpenVolume>) {
    loop {
        gfs_host::sleep(PRESENCE_INTERVAL).await;
        let Some(volume) = volume.upgrade() else { return };
        if let Err(error) = volume.store().check_presence().await {
            tracing::debug!(event = "disk_not_inspected", %error);
        }
    }
}
