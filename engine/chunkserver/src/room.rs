//! The primary's promises of room to large appends.
//!
//! Data that was pushed to a chunk that turns out to be full must be pushed again to the next, and with
//! many producers that would be much of a chunk. So they ask first, and take turns. Nothing that is
//! promised to users rests on this: a mutation is decided as if nobody had asked.

use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};
use std::time::Duration;

use gfs_host::{Instant, now};
use gfs_schema::bulk::{Answer, Reserve};
use gfs_schema::limits::{APPENDERS_PER_CHUNK_MAX, MUTATION_BYTES_MAX};
use gfs_schema::{ErrorCode, PushId};
use gfs_wire::bulk::Responder;

use crate::lease::{Job, Lease};
use crate::shard::{Key, Shard};

/// This much may be promised and not yet committed.
const PROMISED_BYTES_MAX: u64 = 2 * MUTATION_BYTES_MAX;
const PROMISES_MAX: usize = 1024;
/// Another promise is made when less is still to come than arrives in this time, or than the least below.
/// More at once would not arrive sooner, and would crowd out what passes the data on.
const LOOK_AHEAD: Duration = Duration::from_millis(300);
const AWAITED_BYTES_MIN: f64 = (1 << 20) as f64;
/// A turn lasts this long at most. While others wait, all promises lapse if none makes progress in it.
const PATIENCE: Duration = Duration::from_millis(500);

struct Promise {
    bytes: u64,
    awaited_bytes: u64,
    made: Instant,
}

#[derive(Default)]
pub struct Room {
    promised: BTreeMap<PushId, Promise>,
    /// Bounded by each connection's limit.
    waiting: VecDeque<(Reserve, Responder)>,
    /// What has arrived, fading over `LOOK_AHEAD`, and when that was.
    arrived: (f64, Instant),
    progressed: bool,
    is_watched: bool,
}

impl Room {
    pub fn note_arrival(&mut self, push: PushId, bytes: u64) {
        let Some(promise) = self.promised.get_mut(&push) else { return };
        promise.awaited_bytes = promise.awaited_bytes.saturating_sub(bytes);
        (self.arrived, self.progressed) = ((self.recent_bytes() + bytes as f64, now()), true);
    }

    fn recent_bytes(&self) -> f64 {
        self.arrived.0 * (-self.arrived.1.elapsed().div_duration_f64(LOOK_AHEAD)).exp()
    }

    /// Its mutation has been decided, or will never come.
    pub fn settle(&mut self, push: PushId) {
        self.progressed |= self.promised.remove(&push).is_some();
    }

    /// For a producer that has given up, perhaps before its turn.
    pub fn withdraw(&mut self, push: PushId) {
        self.settle(push);
        let at = self.waiting.iter().position(|(reserve, _)| reserve.push == push);
        if let Some((_, responder)) = at.and_then(|at| self.waiting.remove(at)) {
            responder.answer(Ok(Answer::Done));
        }
    }

    /// Promises what fits in `free_bytes`. Returns those for whom there will never be room.
    fn share_out(&mut self, free_bytes: u64) -> VecDeque<(Reserve, Responder)> {
        self.waiting.retain(|(_, responder)| responder.is_wanted());
        let (made, mut promised, mut awaited) = (now(), 0, 0);
        for promise in self.promised.values() {
            promised += promise.bytes;
            awaited += if made - promise.made < PATIENCE { promise.awaited_bytes } else { 0 };
        }
        let limit = free_bytes.min(PROMISED_BYTES_MAX);
        while self.promised.len() < PROMISES_MAX
            && (awaited as f64) < self.recent_bytes().max(AWAITED_BYTES_MIN)
            && let Some((Reserve { push, bytes, .. }, responder)) =
                self.waiting.pop_front_if(|(next, _)| promised + next.bytes <= limit)
        {
            self.promised.insert(push, Promise { bytes, awaited_bytes: bytes, made });
            (promised, awaited, self.progressed) = (promised + bytes, awaited + bytes, true);
            responder.answer(Ok(Answer::Done));
        }
        if self.promised.is_empty() { std::mem::take(&mut self.waiting) } else { VecDeque::new() }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        for (_, responder) in self.waiting.drain(..) {
            responder.answer(Err(ErrorCode::NotPrimary.because("the lease has ended")));
        }
    }
}

impl Shard {
    pub fn reserve(self: &Rc<Self>, key: Key, reserve: Reserve, responder: Responder) {
        let Some(lease) = self.live_lease(key, reserve.version) else {
            return self.refuse(key, reserve.version, Job::TurnAway, responder);
        };
        if !(1..=lease.record_bytes_max()).contains(&reserve.bytes) {
            return responder.answer(Err(key.error(ErrorCode::Invalid, "no record has that size")));
        }
        if lease.room.borrow().waiting.len() >= APPENDERS_PER_CHUNK_MAX {
            return responder
                .answer(Err(key.error(ErrorCode::Busy, "too many producers wait for room")));
        }
        lease.room.borrow_mut().waiting.push_back((reserve, responder));
        self.review_room(key, &lease);
        let mut room = lease.room.borrow_mut();
        if !room.waiting.is_empty() && !std::mem::replace(&mut room.is_watched, true) {
            gfs_host::spawn(self.clone().watch_room(key, Rc::downgrade(&lease)));
        }
    }

    pub fn review_room(self: &Rc<Self>, key: Key, lease: &Lease) {
        if lease.room.borrow().waiting.is_empty() {
            return;
        }
        let replica = self.disk(key).ok().and_then(|disk| disk.volume.replica(key.handle));
        let open = replica.filter(|it| !it.state.sealed);
        let free_bytes = open.map_or(0, |it| it.state.span.saturating_sub(it.state.length));
        let too_late = lease.room.borrow_mut().share_out(free_bytes);
        for (reserve, responder) in too_late {
            tracing::debug!(event = "append_turned_away", handle = %key.handle);
            self.order(key, reserve.version, Job::TurnAway, responder);
        }
    }

    async fn watch_room(self: Rc<Self>, key: Key, lease: Weak<Lease>) {
        loop {
            gfs_host::sleep(PATIENCE).await;
            let Some(lease) = lease.upgrade() else { return };
            let mut room = lease.room.borrow_mut();
            room.is_watched = !room.waiting.is_empty();
            if !room.is_watched {
                return;
            }
            if !std::mem::take(&mut room.progressed) {
                tracing::debug!(event = "promises_of_room_lapsed", handle = %key.handle);
                room.promised.clear();
            }
            drop(room);
            self.review_room(key, &lease);
        }
    }
}
