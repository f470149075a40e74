//! One shard's part of each open disk.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::{sleep, timeout};
use gfs_schema::{DiskId, ErrorCode, Result};
use gfs_store::{Health, Replica, Volume};

use super::Key;

/// Background work waits for clients in pauses of this length, but only so many times, so that it
/// is slowed and never starved.
const YIELD_PAUSE: Duration = Duration::from_millis(5);
const YIELD_PAUSES_MAX: u32 = 8;

pub struct Volumes {
    shard: usize,
    shards: usize,
    open: RefCell<BTreeMap<DiskId, Rc<OpenVolume>>>,
}

impl Volumes {
    pub fn new(shard: usize, shards: usize) -> Self {
        Self { shard, shards, open: RefCell::default() }
    }

    pub fn insert(&self, volume: Rc<OpenVolume>) {
        self.open.borrow_mut().insert(volume.store.disk().id(), volume);
    }

    pub fn remove(&self, disk: DiskId) {
        self.open.borrow_mut().remove(&disk);
    }

    pub fn on_disk(&self, disk: DiskId) -> Option<Rc<OpenVolume>> {
        self.open.borrow().get(&disk).cloned()
    }

    /// The volume on which the replica is, or would be.
    pub fn of(&self, key: Key) -> Result<Rc<OpenVolume>> {
        if key.handle.shard(self.shards) != self.shard {
            return Err(key.error(ErrorCode::WrongShard, "it belongs to another shard"));
        }
        let volume = self.on_disk(key.disk);
        volume.ok_or_else(|| key.error(ErrorCode::NoReplica, "this server has no such disk open"))
    }

    /// The replica as it is durably now. It may change at any await, unless its lock is held.
    pub fn replica(&self, key: Key) -> Result<Rc<Replica>> {
        self.of(key)?.store.replica(key.handle).ok_or_else(|| key.absent())
    }

    /// As [`Self::replica`], for a caller to whom the reason for its absence makes no difference.
    pub fn find(&self, key: Key) -> Option<Rc<Replica>> {
        self.on_disk(key.disk)?.store.replica(key.handle)
    }
}

/// A volume, with the means to notice that its disk hangs and to let clients use it first.
pub struct OpenVolume {
    store: Volume,
    stall_after: Duration,
    /// Clients' reads and batches under way.
    foreground: Cell<usize>,
}

struct Foreground<'a>(&'a Cell<usize>);

impl Drop for Foreground<'_> {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}

impl OpenVolume {
    pub fn new(store: Volume, stall_after: Duration) -> Self {
        Self { store, stall_after, foreground: Cell::new(0) }
    }

    pub fn store(&self) -> &Volume {
        &self.store
    }

    /// Runs `work`, unless the disk hangs first. Callers would otherwise wait for ever, since the
    /// server itself goes on sending pulses.
    pub async fn watch<T>(&self, key: Key, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        while !matches!(self.store.health(), Health::Stalled) {
            if let Ok(outcome) = timeout(self.stall_after / 4, &mut work).await {
                return outcome;
            }
        }
        tracing::debug!(event = "stalled_disk_refused", disk = %key.disk);
        Err(key.error(ErrorCode::Io, "the disk does not answer"))
    }

    /// As [`Self::watch`], for work that a client waits for.
    pub async fn serve<T>(&self, key: Key, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.foreground.update(|count| count + 1);
        let _foreground = Foreground(&self.foreground);
        self.watch(key, work).await
    }

    /// Lets clients have the disk first.
    pub async fn yield_to_clients(&self) {
        for _ in 0..YIELD_PAUSES_MAX {
            if self.foreground.get() == 0 {
                return;
            }
            sleep(YIELD_PAUSE).await;
        }
    }
}
