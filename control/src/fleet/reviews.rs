//! The chunks whose health may have changed. Any part of a leader may add to this list, and repair
//! works through it. No I/O.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_schema::{ChunkHandle, DiskId};
use tokio::sync::Notify;

use crate::packed::Packed;

/// What has been asked for beyond the review of single chunks.
#[derive(Default)]
pub struct Requests {
    /// All chunks on these disks.
    pub disks: BTreeSet<DiskId>,
    /// All chunks that are waiting for something.
    pub waiting: bool,
    /// A client waits for these.
    pub boosted: BTreeSet<ChunkHandle>,
    /// These are not repaired before a time on the master's clock.
    pub paused: BTreeMap<ChunkHandle, Duration>,
}

#[derive(Default)]
pub struct Reviews {
    chunks: RefCell<Packed>,
    requests: RefCell<Requests>,
    urgent: Notify,
}

impl Reviews {
    pub fn add(&self, handles: impl IntoIterator<Item = ChunkHandle>) {
        let mut chunks = self.chunks.borrow_mut();
        handles.into_iter().for_each(|handle| chunks.put(handle, &[]));
    }

    /// Adds all that the disk holds, or has just ceased to.
    pub fn add_disk(&self, disk: DiskId) {
        self.requests.borrow_mut().disks.insert(disk);
    }

    /// Adds every chunk that waits, because what it waits for may have happened.
    pub fn add_waiting(&self) {
        self.requests.borrow_mut().waiting = true;
        self.hasten();
    }

    /// A client is waiting for this chunk.
    pub fn boost(&self, handle: ChunkHandle) {
        self.requests.borrow_mut().boosted.insert(handle);
        self.add([handle]);
    }

    /// Delays the chunk's repair until `until`, so that pending reports of its replicas can arrive.
    pub fn pause(&self, handle: ChunkHandle, until: Duration) {
        self.requests.borrow_mut().paused.insert(handle, until);
        self.add([handle]);
    }

    pub fn hasten(&self) {
        self.urgent.notify_one();
    }

    /// Returns when someone has called [`Self::hasten`], or after `patience`.
    pub async fn await_urgent(&self, patience: Duration) {
        gfs_host::timeout(patience, self.urgent.notified()).await.unwrap_or_default()
    }

    pub fn count(&self) -> usize {
        self.chunks.borrow().len()
    }

    pub fn take_chunks(&self, limit: usize) -> Vec<ChunkHandle> {
        std::iter::from_fn(|| self.chunks.borrow_mut().pop_first()).take(limit).collect()
    }

    pub fn take_requests(&self) -> Requests {
        self.requests.take()
    }
}
