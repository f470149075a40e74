//! The chunks that need something, in the order in which they get it. No I/O.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_schema::master::{Status, Waiting};
use gfs_schema::{ChunkHandle, DiskId};

use super::backlog::{Backlog, Verdict};
use crate::packed::Packed;

/// Of the ready chunks, and of the parked ones that wait for no set time. The rest are backlog.
const QUEUED_MAX: usize = 4096;
/// Below this many ready chunks, more are brought in, this many at a time.
const READY_LOW: usize = 1024;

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
pub struct Problem {
    pub since: Duration,
    pub below_goal: bool,
    pub unavailable: bool,
    pub reason: &'static str,
    pub boosted: bool,
    /// The chunk changed while it was being copied, so the next copy holds its writers back.
    pub overtaken: bool,
    pub failures: u32,
    /// No repair starts before this.
    pub paused_until: Duration,
    /// It waits for a set time, or someone waits for it, so it stays out of the backlog.
    pub pinned: bool,
    pub place: Place,
}

/// A repair under way.
pub struct Running {
    /// The servers that a copy is from and to. Empty for other repairs.
    pub servers: Vec<String>,
    pub destination: DiskId,
}

#[derive(Default)]
pub struct Queue {
    pub troubles: BTreeMap<ChunkHandle, Problem>,
    pub ready: BTreeSet<(Priority, ChunkHandle)>,
    pub parked: BTreeSet<(Duration, ChunkHandle)>,
    pub running: BTreeMap<ChunkHandle, Running>,
    pub garbage: BTreeMap<DiskId, Packed>,
    pub backlog: Backlog,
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

    pub fn make_ready(&mut self, handle: ChunkHandle, priority: Priority) {
        self.put(handle, Place::Ready(priority));
        if let Some(&(priority, last)) = self.ready.last().filter(|_| self.ready.len() > QUEUED_MAX)
        {
            self.shelve(last, Some(priority));
        }
    }

    pub fn park(&mut self, handle: ChunkHandle, until: Duration, reason: &'static str) {
        self.put(handle, Place::Parked(until));
        let Some(trouble) = self.troubles.get_mut(&handle) else { return };
        trouble.reason = reason;
        if self.parked.len() > QUEUED_MAX && !trouble.pinned {
            self.shelve(handle, None);
        }
    }

    fn shelve(&mut self, handle: ChunkHandle, priority: Option<Priority>) {
        let Problem { below_goal, unavailable, reason, .. } = self.troubles[&handle];
        self.clear(handle);
        self.backlog.insert(handle, Verdict { priority, below_goal, unavailable, reason });
    }

    pub fn runs_low(&self) -> bool {
        self.ready.len() < READY_LOW
    }

    /// Some chunks of the backlog that belong among the next to be repaired.
    pub fn urgent_backlog(&mut self) -> Vec<ChunkHandle> {
        let least_urgent = self.ready.iter().nth(READY_LOW - 1).map(|(priority, _)| *priority);
        match self.backlog.first_priority() {
            Some(first) if least_urgent.is_none_or(|least| first < least) => {
                self.backlog.search(first, READY_LOW)
            }
            _ => Vec::new(),
        }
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

    /// The chunks that need something.
    pub fn len(&self) -> usize {
        let queued = self.troubles.values().filter(|it| !it.reason.is_empty()).count();
        queued + self.backlog.tallies().map(|(_, count)| count as usize).sum::<usize>()
    }

    pub fn take_garbage(&mut self, disk: DiskId, limit: usize) -> Vec<ChunkHandle> {
        let Some(handles) = self.garbage.get_mut(&disk) else { return Vec::new() };
        let taken = std::iter::from_fn(|| handles.pop_first()).take(limit).collect();
        if handles.is_empty() {
            self.garbage.remove(&disk);
        }
        taken
    }

    pub fn describe(&self, status: &mut Status) {
        let mut reasons = BTreeMap::<&str, u64>::new();
        for (handle, trouble) in &self.troubles {
            status.below_goal += u64::from(trouble.below_goal);
            status.unavailable += u64::from(trouble.unavailable);
            let running = self.running.contains_key(handle).then_some("it is being repaired now");
            *reasons.entry(running.unwrap_or(trouble.reason)).or_default() += 1;
        }
        for (verdict, count) in self.backlog.tallies() {
            status.below_goal += count * u64::from(verdict.below_goal);
            status.unavailable += count * u64::from(verdict.unavailable);
            *reasons.entry(verdict.reason).or_default() += count;
        }
        reasons.remove("");
        let waiting =
            reasons.into_iter().map(|(reason, chunks)| Waiting { reason: reason.into(), chunks });
        status.waiting = waiting.collect();
        status.clones_running = self.copies_running() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lacking(missing: usize) -> Priority {
        let (missing, sound) = (Reverse(missing), 3 - missing);
        Priority { blocks_nobody: true, only_tidying: false, deleted: false, missing, sound }
    }

    /// Of every thousand chunks, one lacks two copies, 499 lack one, and the rest are unavailable.
    fn review(queue: &mut Queue, handle: ChunkHandle) {
        queue.backlog.remove(handle);
        let trouble = queue.troubles.entry(handle).or_default();
        (trouble.below_goal, trouble.reason) = (true, "turn");
        trouble.unavailable = handle.0 % 2 == 1;
        match handle.0 % 1000 {
            _ if trouble.unavailable => queue.park(handle, Duration::ZERO, "gone"),
            0 => queue.make_ready(handle, lacking(2)),
            _ => queue.make_ready(handle, lacking(1)),
        }
    }

    fn counts(queue: &Queue) -> (u64, u64, Vec<u64>) {
        let mut status = Status::default();
        queue.describe(&mut status);
        (status.below_goal, status.unavailable, status.waiting.iter().map(|it| it.chunks).collect())
    }

    #[test]
    fn a_flood_of_trouble_is_bounded_counted_and_repaired_most_urgent_first() {
        let mut queue = Queue::default();
        for handle in (0..100_000).chain(0..50_000).map(ChunkHandle) {
            review(&mut queue, handle);
        }
        assert_eq!(counts(&queue), (100_000, 50_000, vec![50_000, 50_000]));
        let mut order = Vec::new();
        while !queue.ready.is_empty() || queue.backlog.first_priority().is_some() {
            assert!(queue.troubles.len() <= 2 * QUEUED_MAX);
            queue.urgent_backlog().into_iter().for_each(|handle| review(&mut queue, handle));
            for (priority, handle) in queue.ready.iter().take(64).copied().collect::<Vec<_>>() {
                order.push(priority);
                queue.clear(handle);
            }
        }
        assert!(order.len() == 50_000 && order.is_sorted());
        assert_eq!(counts(&queue), (50_000, 50_000, vec![50_000]));
    }
}
