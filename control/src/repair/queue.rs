//! The chunks that need something, in the order in which they get it. No I/O.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_schema::master::{Status, Waiting};
use gfs_schema::{ChunkHandle, DiskId};
use tokio::sync::Notify;

/// The least goes first: chunks that block a client, then those of live files, then those furthest
/// from their goal, then those with the fewest copies left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority {
    pub blocks_nobody: bool,
    pub only_tidying: bool,
    pub deleted: bool,
    pub missing: Reverse<usize>,
    pub sound: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    #[default]
    Nowhere,
    Ready(Priority),
    /// Until this time on the leader's clock, or until something changes.
    Parked(Duration),
}

#[derive(Clone, Debug, Default)]
pub struct Trouble {
    pub since: Duration,
    pub below_goal: bool,
    pub unavailable: bool,
    pub reason: &'static str,
    pub boosted: bool,
    /// A writer has spoilt a copy of it.
    pub overtaken: bool,
    pub failures: u32,
    /// No job starts before this.
    pub paused_until: Duration,
    pub place: Place,
}

/// A job under way.
pub struct Running {
    /// The servers that a copy is from and to. Empty for other jobs.
    pub servers: Vec<String>,
    pub destination: DiskId,
}

#[derive(Default)]
pub struct Queue {
    pub troubles: BTreeMap<ChunkHandle, Trouble>,
    pub ready: BTreeSet<(Priority, ChunkHandle)>,
    pub parked: BTreeSet<(Duration, ChunkHandle)>,
    pub running: BTreeMap<ChunkHandle, Running>,
    pub garbage: BTreeMap<DiskId, BTreeSet<ChunkHandle>>,
}

#[derive(Default)]
pub struct Repairs {
    pub(super) queue: RefCell<Queue>,
    pub(super) unreviewed: RefCell<BTreeSet<ChunkHandle>>,
    pub(super) changed: Cell<bool>,
    pub(super) wake: Notify,
    pub(super) clones_done: Cell<u64>,
    deletions_ordered: Cell<u64>,
}

impl Queue {
    pub fn put(&mut self, handle: ChunkHandle, place: Place) {
        let Some(trouble) = self.troubles.get_mut(&handle) else { return };
        match std::mem::replace(&mut trouble.place, place) {
            Place::Nowhere => {}
            Place::Ready(priority) => _ = self.ready.remove(&(priority, handle)),
            Place::Parked(until) => _ = self.parked.remove(&(until, handle)),
        }
        match place {
            Place::Nowhere => {}
            Place::Ready(priority) => _ = self.ready.insert((priority, handle)),
            Place::Parked(until) => _ = self.parked.insert((until, handle)),
        }
    }

    pub fn park(&mut self, handle: ChunkHandle, until: Duration, reason: &'static str) {
        self.put(handle, Place::Parked(until));
        self.troubles.entry(handle).and_modify(|trouble| trouble.reason = reason);
    }

    pub fn clear(&mut self, handle: ChunkHandle) {
        self.put(handle, Place::Nowhere);
        self.troubles.remove(&handle);
    }

    pub fn copies_running(&self) -> usize {
        self.running.values().filter(|job| !job.servers.is_empty()).count()
    }

    pub fn copies_at(&self, address: &str) -> usize {
        self.running.values().flat_map(|job| &job.servers).filter(|it| *it == address).count()
    }
}

impl Repairs {
    pub fn review(&self, handles: impl IntoIterator<Item = ChunkHandle>) {
        self.unreviewed.borrow_mut().extend(handles);
    }

    /// Something that waiting chunks may have been waiting for has happened.
    pub fn circumstances_changed(&self) {
        self.changed.set(true);
        self.wake.notify_one();
    }

    /// A client is waiting for this chunk.
    pub fn boost(&self, handle: ChunkHandle) {
        self.queue.borrow_mut().troubles.entry(handle).or_default().boosted = true;
        self.review([handle]);
    }

    /// Gives reports that are on their way time to arrive.
    pub fn pause(&self, handle: ChunkHandle, until: Duration) {
        let mut queue = self.queue.borrow_mut();
        let trouble = queue.troubles.entry(handle).or_default();
        trouble.paused_until = trouble.paused_until.max(until);
        self.review([handle]);
    }

    pub fn take_garbage(&self, disk: DiskId, limit: usize) -> Vec<ChunkHandle> {
        let mut queue = self.queue.borrow_mut();
        let Some(handles) = queue.garbage.get_mut(&disk) else { return Vec::new() };
        let taken = std::iter::from_fn(|| handles.pop_first()).take(limit).collect();
        if handles.is_empty() {
            queue.garbage.remove(&disk);
        }
        taken
    }

    pub fn count_deletions(&self, count: usize) {
        self.deletions_ordered.update(|ordered| ordered + count as u64);
    }

    pub fn describe(&self, status: &mut Status) {
        let queue = self.queue.borrow();
        let mut reasons = BTreeMap::<&str, u64>::new();
        for (handle, trouble) in &queue.troubles {
            status.below_goal += u64::from(trouble.below_goal);
            status.unavailable += u64::from(trouble.unavailable);
            let running = queue.running.contains_key(handle).then_some("it is being put right now");
            *reasons.entry(running.unwrap_or(trouble.reason)).or_default() += 1;
        }
        reasons.remove("");
        let waiting =
            reasons.into_iter().map(|(reason, chunks)| Waiting { reason: reason.into(), chunks });
        status.waiting = waiting.collect();
        status.clones_running = queue.copies_running() as u64;
        status.clones_done = self.clones_done.get();
        status.deletions_ordered = self.deletions_ordered.get();
    }
}
