//! The primary's promises of room to large appends.
//!
//! Data that was pushed to a chunk that turns out to be full must be pushed again to the next, and with
//! many producers that would be much of a chunk. So they ask first, and take turns. Nothing that is
//! promised to users rests on this: a mutation is decided as if nobody had asked.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use gfs_host::{Instant, now};
use gfs_schema::bulk::{Answer, Reserve};
use gfs_schema::limits::{APPENDERS_PER_CHUNK_MAX, MUTATION_BYTES_MAX};
use gfs_schema::{ErrorCode, PushId};
use gfs_wire::bulk::Responder;

/// This much may be promised and not yet committed.
const PROMISED_BYTES_MAX: u64 = 2 * MUTATION_BYTES_MAX;
const PROMISES_MAX: usize = 1024;
/// Another promise is made when the data that is still awaited would arrive within this time, or is
/// less than `AWAITED_BYTES_MIN`. More at once would not arrive sooner, and would take bandwidth
/// from passing the data on.
const LOOK_AHEAD: Duration = Duration::from_millis(300);
const AWAITED_BYTES_MIN: f64 = (1 << 20) as f64;
/// A turn lasts this long at most. While others wait, all promises lapse if none makes progress in it.
pub const PROMISE_TIME: Duration = Duration::from_millis(500);

struct Promise {
    bytes: u64,
    awaited_bytes: u64,
    made: Instant,
}

#[derive(Default)]
pub struct Room {
    promised: BTreeMap<PushId, Promise>,
    /// The producers that have asked and have no promise yet.
    waiting: VecDeque<(Reserve, Responder)>,
    /// What has arrived, fading over `LOOK_AHEAD`, and when that was.
    arrived: (f64, Instant),
    progressed: bool,
    is_watched: bool,
}

impl Room {
    pub fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_queue_full(&self) -> bool {
        self.waiting.len() >= APPENDERS_PER_CHUNK_MAX
    }

    pub fn enqueue(&mut self, reserve: Reserve, responder: Responder) {
        self.waiting.push_back((reserve, responder));
    }

    /// Whether the caller must start a watcher: producers wait, and there is none yet.
    pub fn start_watch(&mut self) -> bool {
        self.has_waiters() && !std::mem::replace(&mut self.is_watched, true)
    }

    /// Whether the watcher is still needed. It must end if not.
    pub fn continue_watch(&mut self) -> bool {
        self.is_watched = self.has_waiters();
        self.is_watched
    }

    /// Drops all promises if none has made progress since the last call, and says whether it did.
    pub fn lapse_if_stuck(&mut self) -> bool {
        let is_stuck = !std::mem::take(&mut self.progressed);
        if is_stuck {
            self.promised.clear();
        }
        is_stuck
    }

    pub fn note_arrival(&mut self, push: PushId, bytes: u64) {
        let Some(promise) = self.promised.get_mut(&push) else { return };
        promise.awaited_bytes = promise.awaited_bytes.saturating_sub(bytes);
        (self.arrived, self.progressed) = ((self.recent_bytes() + bytes as f64, now()), true);
    }

    fn recent_bytes(&self) -> f64 {
        self.arrived.0 * (-self.arrived.1.elapsed().div_duration_f64(LOOK_AHEAD)).exp()
    }

    /// Ends the promise to a push whose mutation has been decided, or will never come.
    pub fn settle(&mut self, push: PushId) {
        self.progressed |= self.promised.remove(&push).is_some();
    }

    /// Forgets a producer that has given up, perhaps before its turn.
    pub fn withdraw(&mut self, push: PushId) {
        self.settle(push);
        let at = self.waiting.iter().position(|(reserve, _)| reserve.push == push);
        if let Some((_, responder)) = at.and_then(|at| self.waiting.remove(at)) {
            responder.answer(Ok(Answer::Done));
        }
    }

    /// Promises what fits in `free_bytes`. Returns those for whom there will never be room.
    pub fn share_out(&mut self, free_bytes: u64) -> VecDeque<(Reserve, Responder)> {
        self.waiting.retain(|(_, responder)| responder.is_wanted());
        let (made, mut promised, mut awaited) = (now(), 0, 0);
        for promise in self.promised.values() {
            promised += promise.bytes;
            awaited += if made - promise.made < PROMISE_TIME { promise.awaited_bytes } else { 0 };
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
