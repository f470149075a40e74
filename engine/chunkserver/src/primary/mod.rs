//! The primary (§3.1): it takes what is waiting as one batch, has every member apply it, and only
//! then answers. After any failure it gives up the lease.

mod job;
mod lease;
mod plan;
mod replicate;
mod room;
mod round;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use gfs_schema::bulk::{Answer, Grant, Mutate, Reserve};
use gfs_schema::cluster::LeaseUse;
use gfs_schema::limits::GOAL_MAX;
use gfs_schema::replica::Trust;
use gfs_schema::{DiskId, Error, ErrorCode, Payload, PushId, Result, Version};
use gfs_wire::bulk::Responder;

pub use replicate::Replicator;

use crate::budget::Share;
use crate::replica::state::{outcome_when_sealed, sealed};
use crate::replica::{Commits, Key, Pushes, Volumes};
use job::Job;
use lease::Lease;

/// The leases of one shard, and the work that is done under them.
pub struct Primary {
    leases: RefCell<BTreeMap<Key, Rc<Lease>>>,
    volumes: Rc<Volumes>,
    pushes: Rc<Pushes>,
    commits: Rc<Commits>,
    replicator: Replicator,
}

fn no_lease(key: Key, version: Version) -> Error {
    key.error(ErrorCode::NotPrimary, format_args!("there is no lease at version {version}"))
}

/// Gaining, keeping and losing leases.
impl Primary {
    pub fn new(
        volumes: Rc<Volumes>,
        pushes: Rc<Pushes>,
        commits: Rc<Commits>,
        replicator: Replicator,
    ) -> Self {
        Self { leases: RefCell::default(), volumes, pushes, commits, replicator }
    }

    pub fn grant(&self, key: Key, grant: Grant) -> Result<()> {
        let replica = self.volumes.replica(key)?;
        if grant.members.first().is_none_or(|primary| primary.disk != key.disk)
            || grant.members.len() > GOAL_MAX.into()
        {
            return Err(key.error(ErrorCode::Invalid, "a grant must name its primary first"));
        }
        let state = &replica.state;
        let unused = state.last.version < grant.version && self.lease(key, grant.version).is_none();
        let current = (state.version, state.fence) == (grant.version, grant.version);
        if !current || !unused || state.trust != Trust::Whole {
            return Err(no_lease(key, grant.version));
        }
        self.leases.borrow_mut().insert(key, Rc::new(Lease::new(grant)));
        Ok(())
    }

    /// Up to `limit` of the leases that were used since the last call.
    pub fn take_used_leases(&self, limit: usize) -> Vec<LeaseUse> {
        let leases = self.leases.borrow();
        let used = leases.iter().filter(|(_, lease)| lease.take_used()).map(|(key, lease)| {
            LeaseUse { disk: key.disk, handle: key.handle, version: lease.version() }
        });
        used.take(limit).collect()
    }

    pub fn extend(&self, LeaseUse { disk, handle, version }: LeaseUse) {
        if let Some(lease) = self.lease(Key { disk, handle }, version) {
            lease.extend();
        }
    }

    /// Gives up a lease older than `version`, and the data that was pushed for it.
    pub fn give_up_before(&self, key: Key, version: Version) {
        let mut leases = self.leases.borrow_mut();
        if leases.get(&key).is_some_and(|lease| lease.version() < version) {
            leases.remove(&key);
        }
        self.pushes.evict_before(key, version);
    }

    pub fn give_up_disk(&self, disk: DiskId) {
        self.leases.borrow_mut().retain(|key, _| key.disk != disk);
    }

    fn give_up(&self, key: Key, version: Version) {
        if self.lease(key, version).is_some() {
            self.leases.borrow_mut().remove(&key);
        }
    }

    fn lease(&self, key: Key, version: Version) -> Option<Rc<Lease>> {
        self.leases.borrow().get(&key).filter(|lease| lease.version() == version).cloned()
    }

    /// An expired lease is kept, so that the master can still close the chunk by releasing it.
    fn live_lease(&self, key: Key, version: Version) -> Option<Rc<Lease>> {
        self.lease(key, version).filter(|lease| !lease.is_expired())
    }
}

/// Ordering jobs, and carrying them out in batches.
impl Primary {
    /// `data` came with the request and holds `share`. A mutation that names a push has none.
    pub fn mutate(
        self: &Rc<Self>,
        key: Key,
        mutate: Mutate,
        mut data: Payload,
        share: Option<Share>,
        responder: Responder,
    ) {
        let Mutate { version, push, .. } = mutate;
        let Some(lease) = self.live_lease(key, version) else {
            let job = Job::Mutate { mutate, data, _share: share, pushed: None };
            return self.refuse(key, version, job, responder);
        };
        let mut pushed = None;
        if push != PushId::NONE {
            match self.pushes.whole(key, push) {
                Ok((whole, share)) => (data, pushed) = (whole, Some(share)),
                Err(error) => return responder.answer(Err(error)),
            }
        }
        lease.note_use();
        self.order(key, version, Job::Mutate { mutate, data, _share: share, pushed }, responder);
    }

    pub fn seal(self: &Rc<Self>, key: Key, version: Version, responder: Responder) {
        self.order(key, version, Job::Seal, responder);
    }

    pub fn release(self: &Rc<Self>, key: Key, version: Version, responder: Responder) {
        self.order(key, version, Job::Release, responder);
    }

    /// Puts a job in the lease's queue, and starts a worker for the queue if it has none.
    fn order(self: &Rc<Self>, key: Key, version: Version, job: Job, responder: Responder) {
        let Some(lease) = self.lease(key, version) else {
            return self.refuse(key, version, job, responder);
        };
        lease.enqueue(job, responder);
        if lease.start_work() {
            gfs_host::spawn(self.clone().work(key, lease));
        }
    }

    /// Answers without a lease. A chunk whose seal is committed still tells its outcomes, which
    /// spares every appender but the first from opening it again.
    fn refuse(&self, key: Key, version: Version, job: Job, responder: Responder) {
        let is_final = |it: &Rc<gfs_store::Replica>| {
            it.state.sealed && it.state.trust == Trust::Whole && self.commits.knows(key, &it.state)
        };
        responder.answer(match (job, self.volumes.find(key).filter(is_final)) {
            (Job::Mutate { mutate, .. }, Some(replica)) if mutate.append => {
                outcome_when_sealed(&replica.state, &replica.producers, &mutate).map(Answer::Placed)
            }
            (Job::SealAsFull, Some(_)) => Err(sealed()),
            _ => {
                tracing::debug!(event = "lease_refused", handle = %key.handle);
                Err(no_lease(key, version))
            }
        });
    }

    async fn work(self: Rc<Self>, key: Key, lease: Rc<Lease>) {
        let version = lease.version();
        let mut failure = None;
        while failure.is_none() && self.lease(key, version).is_some() && lease.has_jobs() {
            failure = self.step(key, &lease).await.err();
            if failure.is_none() {
                self.review_room(key, &lease);
            }
        }
        if let Some(error) = &failure {
            tracing::info!(event = "lease_lost", handle = %key.handle, %error, "a batch failed");
            self.give_up(key, version);
        }
        for (job, responder) in lease.end_work() {
            match &failure {
                Some(error) => responder.answer(Err(error.clone())),
                None => self.refuse(key, version, job, responder),
            }
        }
    }

    /// Carries out a release, or one batch.
    async fn step(&self, key: Key, lease: &Lease) -> Result<()> {
        let version = lease.version();
        let replica = self.volumes.find(key).filter(|replica| replica.state.fence == version);
        let replica = replica.ok_or_else(|| no_lease(key, version))?;
        if let Some(responder) = lease.take_release() {
            self.give_up(key, version);
            self.commits.note_last_committed(key, &replica.state);
            responder.answer(Ok(Answer::State(replica.state.clone())));
            return Ok(());
        }
        let round = lease.next_round(&replica);
        // The store would have to copy the replica's metadata if this reference outlived the commit.
        drop(replica);
        let outcome = match round.changes_replica() {
            true => self.replicator.commit(key, lease.secondaries(), &round).await,
            false => Ok(()),
        };
        for (job, responder, answer) in round.into_answers() {
            if let Job::Mutate { mutate, pushed: Some(_), .. } = &job {
                self.pushes.evict(key, mutate.push);
                lease.room().settle(mutate.push);
            }
            responder.answer(outcome.clone().and(answer));
        }
        outcome
    }
}

/// Promising room to large appends, as [`room`] describes.
impl Primary {
    pub fn reserve(self: &Rc<Self>, key: Key, reserve: Reserve, responder: Responder) {
        let Some(lease) = self.live_lease(key, reserve.version) else {
            return self.refuse(key, reserve.version, Job::SealAsFull, responder);
        };
        if !(1..=lease.record_bytes_max()).contains(&reserve.bytes) {
            return responder.answer(Err(key.error(ErrorCode::Invalid, "no record has that size")));
        }
        if lease.room().is_queue_full() {
            let busy = key.error(ErrorCode::Busy, "too many producers wait for room");
            return responder.answer(Err(busy));
        }
        lease.room().enqueue(reserve, responder);
        self.review_room(key, &lease);
        if lease.room().start_watch() {
            gfs_host::spawn(self.clone().watch_room(key, Rc::downgrade(&lease)));
        }
    }

    /// Notes that `bytes` of a push have arrived, which may let another producer start.
    pub fn note_arrival(self: &Rc<Self>, key: Key, version: Version, push: PushId, bytes: u64) {
        if let Some(lease) = self.lease(key, version) {
            lease.room().note_arrival(push, bytes);
            self.review_room(key, &lease);
        }
    }

    /// Frees the room of pushes that their producer has given up.
    pub fn withdraw(self: &Rc<Self>, key: Key, pushes: &[PushId]) {
        let Some(lease) = self.leases.borrow().get(&key).cloned() else { return };
        pushes.iter().for_each(|&push| lease.room().withdraw(push));
        self.review_room(key, &lease);
    }

    fn review_room(self: &Rc<Self>, key: Key, lease: &Lease) {
        if !lease.room().has_waiters() {
            return;
        }
        let open = self.volumes.find(key).filter(|it| !it.state.sealed);
        let free_bytes = open.map_or(0, |it| it.state.span.saturating_sub(it.state.length));
        let too_late = lease.room().share_out(free_bytes);
        for (reserve, responder) in too_late {
            tracing::debug!(event = "append_turned_away", handle = %key.handle);
            self.order(key, reserve.version, Job::SealAsFull, responder);
        }
    }

    /// Runs while producers wait for room, so that one who never pushes does not hold up the rest.
    async fn watch_room(self: Rc<Self>, key: Key, lease: Weak<Lease>) {
        loop {
            gfs_host::sleep(room::PROMISE_TIME).await;
            let Some(lease) = lease.upgrade() else { return };
            if !lease.room().continue_watch() {
                return;
            }
            if lease.room().lapse_if_stuck() {
                tracing::debug!(event = "promises_of_room_lapsed", handle = %key.handle);
            }
            self.review_room(key, &lease);
        }
    }
}
