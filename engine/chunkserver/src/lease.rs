//! The primary (§3.1): it takes what is waiting as one batch, has every member apply it, and only
//! then answers. After any failure it gives up the lease.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{try_join, try_join_all};
use gfs_host::{Backoff, Instant, now};
use gfs_schema::bulk::{Answer, Batch, BatchWrite, Discard, Grant, Mutate, Operation, Point};
use gfs_schema::common::Replica;
use gfs_schema::limits::{GOAL_MAX, MUTATION_BYTES_MAX};
use gfs_schema::replica::Trust;
use gfs_schema::{Error, ErrorCode, Payload, PushId, Result, Version};
use gfs_wire::bulk::Responder;

use crate::batch::{Plan, outcome_when_sealed, sealed};
use crate::budget::Share;
use crate::room::Room;
use crate::shard::{Key, Shard};

/// Keeps a batch's header far below its limit.
const BATCH_MUTATIONS_MAX: usize = 1024;
const BATCH_PIECES_MAX: usize = 16 << 10;
/// How often a batch is offered to a member that is short of memory.
const BUSY_ATTEMPTS_MAX: u32 = 12;

pub struct Mutation {
    pub mutate: Mutate,
    pub data: Payload,
    pub _share: Option<Share>,
}

pub enum Job {
    /// With the share of the budget that its pushed data holds.
    Mutate(Mutation, Option<Rc<Share>>),
    Seal,
    /// Seals the chunk for a record that asked for room in vain, and answers `sealed`.
    TurnAway,
    Release,
}

pub struct Lease {
    grant: Grant,
    expires: Cell<Instant>,
    /// Since the last heartbeat.
    used: Cell<bool>,
    /// Bounded by the memory budget and by each connection's limit.
    waiting: RefCell<VecDeque<(Job, Responder)>>,
    working: Cell<bool>,
    pub room: RefCell<Room>,
}

/// A batch, and what to do once it is committed.
#[derive(Default)]
struct Round {
    batch: Batch,
    writes: Vec<(u64, Payload)>,
    answers: Vec<(Job, Responder, Result<Answer>)>,
}

impl Lease {
    pub fn version(&self) -> Version {
        self.grant.version
    }

    pub fn record_bytes_max(&self) -> u64 {
        self.grant.record_limit.min(MUTATION_BYTES_MAX)
    }

    pub fn take_used(&self) -> bool {
        self.used.take()
    }

    pub fn extend(&self) {
        self.expires.set(now() + Duration::from_millis(self.grant.lease_ms));
    }

    /// Plans the waiting jobs, up to a release or the limits of a batch.
    fn next_round(&self, replica: &gfs_store::Replica) -> Round {
        let mut plan = Plan::new(&replica.state, &replica.producers, self.grant.record_limit);
        let (mut round, mut bytes, mut pieces) = (Round::default(), 0, 0);
        let mut waiting = self.waiting.borrow_mut();
        while round.answers.len() < BATCH_MUTATIONS_MAX && pieces < BATCH_PIECES_MAX {
            let fits = |(job, _): &mut (Job, Responder)| match job {
                Job::Mutate(mutation, _) => bytes + mutation.data.len() <= MUTATION_BYTES_MAX,
                Job::Seal | Job::TurnAway => true,
                Job::Release => false,
            };
            let Some((job, responder)) = waiting.pop_front_if(fits) else { break };
            let answer = match &job {
                Job::Mutate(Mutation { mutate, data, .. }, _) => {
                    let placed = plan.place(mutate, data.len());
                    if let Some(placed) = placed.as_ref().ok().filter(|placed| !placed.repeated) {
                        (bytes, pieces) = (bytes + data.len(), pieces + data.pieces().len());
                        round.add(placed.offset, data, mutate.push);
                    }
                    let is_full = placed.as_ref().is_err_and(|why| why.code == ErrorCode::Sealed);
                    if is_full && mutate.push != PushId::NONE {
                        tracing::debug!(event = "append_pushed_in_vain");
                    }
                    placed.map(Answer::Placed)
                }
                _ => {
                    plan.seal();
                    if matches!(job, Job::Seal) { Ok(Answer::Done) } else { Err(sealed()) }
                }
            };
            round.answers.push((job, responder, answer));
        }
        (round.batch.producers, round.batch.dropped, round.batch.seal) = plan.finish();
        round.batch.point = Point { version: self.version(), serial: replica.state.serial.next() };
        round.batch.primary = self.grant.members[0].clone();
        round.batch.mark = self.grant.mark;
        round
    }
}

impl Round {
    fn add(&mut self, offset: u64, data: &Payload, push: PushId) {
        let joins = |last: &&mut BatchWrite| {
            (last.push, push) == (PushId::NONE, PushId::NONE) && last.offset + last.length == offset
        };
        if let Some((last, write)) =
            self.batch.writes.last_mut().filter(joins).zip(self.writes.last_mut())
        {
            last.length += data.len();
            write.1.append(data.clone());
        } else {
            self.batch.writes.push(BatchWrite { offset, length: data.len(), push });
            self.writes.push((offset, data.clone()));
        }
    }

    /// Frees the pushed data at a secondary that is sent everything again, which would not use it.
    fn discard(&self) -> Option<Operation> {
        let pushes = self.batch.writes.iter().map(|write| write.push);
        let pushes: Vec<PushId> = pushes.filter(|&push| push != PushId::NONE).collect();
        (!pushes.is_empty()).then(|| Operation::Discard(Discard { pushes, chain: Vec::new() }))
    }

    /// The request for a secondary. With `everything`, it relies on no pushed data.
    fn request(&self, everything: bool) -> (Operation, Payload) {
        let (mut batch, mut inline) = (self.batch.clone(), Payload::default());
        for (write, (_, data)) in batch.writes.iter_mut().zip(&self.writes) {
            if everything || write.push == PushId::NONE {
                write.push = PushId::NONE;
                inline.append(data.clone());
            }
        }
        (Operation::Apply(batch), inline)
    }
}

fn no_lease(key: Key, version: Version) -> Error {
    key.error(ErrorCode::NotPrimary, format_args!("there is no lease at version {version}"))
}

impl Shard {
    pub fn grant(&self, key: Key, grant: Grant) -> Result<()> {
        let replica = self.disk(key)?.volume.replica(key.handle).ok_or_else(|| key.absent())?;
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
        let lease = Lease {
            grant,
            expires: Cell::default(),
            used: Cell::new(false),
            waiting: RefCell::default(),
            working: Cell::new(false),
            room: RefCell::default(),
        };
        lease.extend();
        self.leases.borrow_mut().insert(key, Rc::new(lease));
        Ok(())
    }

    pub fn lease(&self, key: Key, version: Version) -> Option<Rc<Lease>> {
        self.leases.borrow().get(&key).filter(|lease| lease.version() == version).cloned()
    }

    /// An expired lease is kept, so that the master can still close the chunk by releasing it.
    pub fn live_lease(&self, key: Key, version: Version) -> Option<Rc<Lease>> {
        self.lease(key, version).filter(|lease| now() < lease.expires.get())
    }

    /// Gives up a lease older than `version`, and the data that was pushed for it.
    pub fn abdicate_before(&self, key: Key, version: Version) {
        let mut leases = self.leases.borrow_mut();
        if leases.get(&key).is_some_and(|lease| lease.version() < version) {
            leases.remove(&key);
        }
        self.pushes.evict_before(key, version);
    }

    pub fn mutate(self: &Rc<Self>, key: Key, mut mutation: Mutation, responder: Responder) {
        let Mutate { version, push, .. } = mutation.mutate;
        let Some(lease) = self.live_lease(key, version) else {
            return self.refuse(key, version, Job::Mutate(mutation, None), responder);
        };
        let mut pushed = None;
        if push != PushId::NONE {
            match self.pushes.whole(key, push) {
                Ok((data, share)) => (mutation.data, pushed) = (data, Some(share)),
                Err(error) => return responder.answer(Err(error)),
            }
        }
        lease.used.set(true);
        self.order(key, version, Job::Mutate(mutation, pushed), responder);
    }

    /// Puts a job in the primary's queue.
    pub fn order(self: &Rc<Self>, key: Key, version: Version, job: Job, responder: Responder) {
        let Some(lease) = self.lease(key, version) else {
            return self.refuse(key, version, job, responder);
        };
        lease.waiting.borrow_mut().push_back((job, responder));
        if !lease.working.replace(true) {
            gfs_host::spawn(self.clone().work(key, lease));
        }
    }

    /// Answers without a lease. A chunk whose seal is committed still tells its outcomes, which
    /// spares every appender but the first from opening it again.
    pub fn refuse(&self, key: Key, version: Version, job: Job, responder: Responder) {
        let replica = self.disk(key).ok().and_then(|disk| disk.volume.replica(key.handle));
        let is_final = |it: &Rc<gfs_store::Replica>| {
            it.state.sealed && it.state.trust == Trust::Whole && self.commits.knows(key, &it.state)
        };
        responder.answer(match (job, replica.filter(is_final)) {
            (Job::Mutate(Mutation { mutate, .. }, _), Some(replica)) if mutate.append => {
                outcome_when_sealed(&replica.state, &replica.producers, &mutate).map(Answer::Placed)
            }
            (Job::TurnAway, Some(_)) => Err(sealed()),
            _ => {
                tracing::debug!(event = "lease_refused", handle = %key.handle);
                Err(no_lease(key, version))
            }
        });
    }

    async fn work(self: Rc<Self>, key: Key, lease: Rc<Lease>) {
        let version = lease.version();
        let mut failure = None;
        while failure.is_none()
            && self.lease(key, version).is_some()
            && !lease.waiting.borrow().is_empty()
        {
            failure = self.step(key, &lease).await.err();
            if failure.is_none() {
                self.review_room(key, &lease);
            }
        }
        lease.working.set(false);
        if let Some(error) = &failure {
            tracing::info!(event = "lease_lost", handle = %key.handle, %error, "a batch failed");
            self.give_up(key, version);
        }
        for (job, responder) in lease.waiting.take() {
            match &failure {
                Some(error) => responder.answer(Err(error.clone())),
                None => self.refuse(key, version, job, responder),
            }
        }
    }

    fn give_up(&self, key: Key, version: Version) {
        if self.lease(key, version).is_some() {
            self.leases.borrow_mut().remove(&key);
        }
    }

    /// Carries out a release, or one batch.
    async fn step(&self, key: Key, lease: &Lease) -> Result<()> {
        let version = lease.version();
        let replica = self.disk(key).ok().and_then(|disk| disk.volume.replica(key.handle));
        let replica = replica.filter(|replica| replica.state.fence == version);
        let replica = replica.ok_or_else(|| no_lease(key, version))?;
        let release =
            lease.waiting.borrow_mut().pop_front_if(|(job, _)| matches!(job, Job::Release));
        if let Some((_, responder)) = release {
            self.give_up(key, version);
            self.commits.settle(key, &replica.state);
            responder.answer(Ok(Answer::State(replica.state.clone())));
            return Ok(());
        }
        let round = lease.next_round(&replica);
        // The store changes a replica in place if nobody else holds it.
        drop(replica);
        let outcome = match round.writes.is_empty() && !round.batch.seal {
            true => Ok(()),
            false => self.commit(key, lease, &round).await,
        };
        for (job, responder, answer) in round.answers {
            if let Job::Mutate(mutation, Some(_)) = job {
                self.pushes.evict(key, mutation.mutate.push);
                lease.room.borrow_mut().settle(mutation.mutate.push);
            }
            responder.answer(outcome.clone().and(answer));
        }
        outcome
    }

    async fn commit(&self, key: Key, lease: &Lease, round: &Round) -> Result<()> {
        let _deciding = self.commits.begin(key, round.batch.point);
        let secondaries = lease.grant.members[1..].iter().map(|member| async {
            self.offer(key, member, round).await.map_err(|error| error.blaming(member.disk))
        });
        let own = async {
            let applied = self.apply(key, &round.batch, round.writes.clone()).await;
            applied.map_err(|error| error.blaming(key.disk))
        };
        match try_join(try_join_all(secondaries), own).await {
            Ok(_) => {
                self.commits.committed(key, round.batch.point);
                self.commits.note_written(key, &round.batch);
                Ok(())
            }
            Err(error) if error.code == ErrorCode::NoSpace => Err(error),
            // Whatever went wrong, some member may have the batch, and only the master can say.
            Err(error) => Err(ErrorCode::NotPrimary.because(&error).blaming(error.culprit)),
        }
    }

    /// Has one secondary apply the batch. One that lacks pushed data or memory is sent it again.
    async fn offer(&self, key: Key, member: &Replica, round: &Round) -> Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(250));
        let mut attempts = 0;
        loop {
            let (operation, inline) = round.request(attempts > 0);
            attempts += 1;
            match self.peers.call(member, key.handle, operation, inline).await {
                Ok((Answer::Done, _)) => return Ok(()),
                Ok((answer, _)) => return Err(gfs_wire::unexpected(&answer)),
                Err(error) if error.code == ErrorCode::Busy && attempts < BUSY_ATTEMPTS_MAX => {
                    tracing::debug!(event = "batch_resent", handle = %key.handle);
                    if let Some(discard) = round.discard().filter(|_| attempts == 1) {
                        self.peers.call(member, key.handle, discard, Payload::default()).await?;
                    }
                    backoff.pause().await;
                }
                Err(error) => return Err(error),
            }
        }
    }
}
