//! One lease (§3.1): its terms, and the jobs that wait for their turn under it.

use std::cell::{Cell, RefCell, RefMut};
use std::time::Duration;

use gfs_host::{Instant, now};
use gfs_schema::Version;
use gfs_schema::bulk::Grant;
use gfs_schema::common::Replica;
use gfs_schema::limits::MUTATION_BYTES_MAX;
use gfs_wire::bulk::Responder;

use super::job::{Job, Queue};
use super::room::Room;
use super::round::Round;

pub struct Lease {
    grant: Grant,
    expires: Cell<Instant>,
    /// Whether it has taken a mutation since the last heartbeat.
    used: Cell<bool>,
    waiting: RefCell<Queue>,
    has_worker: Cell<bool>,
    room: RefCell<Room>,
}

impl Lease {
    /// `grant` names its primary first.
    pub fn new(grant: Grant) -> Self {
        let lease = Self {
            grant,
            expires: Cell::default(),
            used: Cell::new(false),
            waiting: RefCell::default(),
            has_worker: Cell::new(false),
            room: RefCell::default(),
        };
        lease.extend();
        lease
    }

    pub fn version(&self) -> Version {
        self.grant.version
    }

    pub fn secondaries(&self) -> &[Replica] {
        &self.grant.members[1..]
    }

    pub fn record_bytes_max(&self) -> u64 {
        self.grant.record_limit.min(MUTATION_BYTES_MAX)
    }

    pub fn extend(&self) {
        self.expires.set(now() + Duration::from_millis(self.grant.lease_ms));
    }

    pub fn is_expired(&self) -> bool {
        now() >= self.expires.get()
    }

    pub fn note_use(&self) {
        self.used.set(true);
    }

    pub fn take_used(&self) -> bool {
        self.used.take()
    }

    pub fn room(&self) -> RefMut<'_, Room> {
        self.room.borrow_mut()
    }

    pub fn enqueue(&self, job: Job, responder: Responder) {
        self.waiting.borrow_mut().push_back((job, responder));
    }

    pub fn has_jobs(&self) -> bool {
        !self.waiting.borrow().is_empty()
    }

    /// Makes the caller the queue's only worker. Returns false if it has one already.
    pub fn start_work(&self) -> bool {
        !self.has_worker.replace(true)
    }

    /// Returns the jobs that the worker leaves undone.
    pub fn end_work(&self) -> Queue {
        self.has_worker.set(false);
        self.waiting.take()
    }

    /// Takes the next job if it is a release.
    pub fn take_release(&self) -> Option<Responder> {
        let mut waiting = self.waiting.borrow_mut();
        waiting.pop_front_if(|(job, _)| matches!(job, Job::Release)).map(|(_, responder)| responder)
    }

    pub fn next_round(&self, replica: &gfs_store::Replica) -> Round {
        Round::plan(&mut self.waiting.borrow_mut(), &self.grant, replica)
    }
}
