//! The order in which waiters get advisory locks, and the search for deadlocks among them. No I/O.
//!
//! The queue only advises a waiter when to ask. The replicated state alone grants locks, so nothing is
//! lost with a leader but the order.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::limits::LOCK_WAITS_MAX;
use gfs_schema::master::Lock;
use gfs_schema::{ErrorCode, FileId, Result, SessionId};
use tokio::sync::Notify;

use crate::state::{Sessions, locks_conflict};

/// How long a waiter keeps its place after its last call has ended.
const PLACE_KEPT: Duration = Duration::from_secs(1);
/// How long a waiter leaves a free lock to earlier ones. They may wait for a holder that waits for it in
/// a way that the master cannot see, as a parent waits for its child.
const YIELD_MAX: Duration = Duration::from_secs(2);
/// How long a waiter waits before a deadlock is looked for.
const DEADLOCK_AFTER: Duration = Duration::from_secs(1);

type Owner = (SessionId, u64);
/// A file, and a number that counts arrivals.
pub type Place = (FileId, u64);

struct Waiter {
    session: SessionId,
    lock: Lock,
    joined: Duration,
    expires: Duration,
    /// It has stopped waiting, but gets its place back if it returns in time. A signal causes both.
    has_left: bool,
    /// Since when only earlier waiters have been in its way.
    free_since: Option<Duration>,
    changed: Rc<Notify>,
}

impl Waiter {
    fn owner(&self) -> Owner {
        (self.session, self.lock.owner)
    }

    fn is_waiting(&self, now: Duration) -> bool {
        !self.has_left && now < self.expires
    }
}

pub enum Turn {
    Now,
    /// Ask again when this is notified, or at the given time.
    Later(Rc<Notify>, Duration),
}

/// Times count from any fixed origin.
#[derive(Default)]
pub struct LockQueue {
    waiters: BTreeMap<Place, Waiter>,
    by_owner: BTreeSet<(Owner, Place)>,
    arrivals: u64,
}

impl LockQueue {
    fn places_of(&self, first: Owner, last: Owner) -> impl Iterator<Item = Place> {
        let all = (first, (FileId(0), 0))..=(last, (FileId(u64::MAX), u64::MAX));
        self.by_owner.range(all).map(|it| it.1)
    }

    fn find(&self, file: FileId, session: SessionId, lock: &Lock) -> Option<Place> {
        let owner = (session, lock.owner);
        self.places_of(owner, owner).find(|it| it.0 == file && self.waiters[it].lock == *lock)
    }

    /// Returns the place of a caller that waits from `now` on, `until` then. It keeps one that it has.
    pub fn join(
        &mut self,
        file: FileId,
        session: SessionId,
        lock: Lock,
        (now, until): (Duration, Duration),
    ) -> Result<Place> {
        let expires = until + PLACE_KEPT;
        if let Some(place) = self.find(file, session, &lock) {
            let waiter = self.waiters.get_mut(&place).expect("it was just found");
            (waiter.expires, waiter.has_left) = (waiter.expires.max(expires), false);
            return Ok(place);
        }
        if self.places_of((session, 0), (session, u64::MAX)).count() >= LOCK_WAITS_MAX {
            let rule = format_args!("a lock session waits for at most {LOCK_WAITS_MAX} locks");
            return Err(ErrorCode::TooLarge.because(rule));
        }
        self.arrivals += 1;
        let place = (file, self.arrivals);
        let waiter = Waiter {
            session,
            lock,
            joined: now,
            expires,
            has_left: false,
            free_since: None,
            changed: Rc::default(),
        };
        self.by_owner.insert((waiter.owner(), place));
        self.waiters.insert(place, waiter);
        Ok(place)
    }

    pub fn leave(&mut self, file: FileId, session: SessionId, lock: &Lock) {
        if let Some(place) = self.find(file, session, lock) {
            self.waiters.entry(place).and_modify(|it| it.has_left = true);
        }
        self.wake(file);
    }

    /// Ends the wait for this lock for good, if there is one, and has the file's waiters look again.
    pub fn remove(&mut self, file: FileId, session: SessionId, lock: &Lock) {
        self.wake(file);
        if let Some(place) = self.find(file, session, lock) {
            self.waiters.remove(&place);
            self.by_owner.remove(&((session, lock.owner), place));
        }
    }

    fn wake(&self, file: FileId) {
        let waiters = self.waiters.range((file, 0)..=(file, u64::MAX));
        waiters.for_each(|(_, it)| it.changed.notify_waiters());
    }

    pub fn wake_all(&self) {
        self.waiters.values().for_each(|it| it.changed.notify_waiters());
    }

    pub fn drop_expired(&mut self, now: Duration) {
        for (place, waiter) in self.waiters.extract_if(.., |_, it| it.expires < now) {
            self.by_owner.remove(&(waiter.owner(), place));
        }
    }

    /// Returns `None` if the place was given up. An owner that holds a lock of the file yields to nobody,
    /// since the earlier waiters may be waiting for that very lock.
    pub fn turn(&mut self, place: Place, held: &Sessions, now: Duration) -> Option<Turn> {
        let (file, waiter) = (place.0, self.waiters.get(&place).filter(|it| !it.has_left)?);
        let is_held = held.conflict(file, waiter.session, &waiter.lock).is_some();
        let is_ahead = |other: &&Waiter| {
            other.is_waiting(now)
                && other.owner() != waiter.owner()
                && locks_conflict(&other.lock, &waiter.lock)
        };
        let yields = !is_held && !held.has_lock(file, waiter.session, &waiter.lock);
        let earlier = self.waiters.range((file, 0)..place).map(|it| it.1);
        let ahead_until = earlier.take_while(|_| yields).find(is_ahead).map(|it| it.expires);

        let waiter = self.waiters.get_mut(&place)?;
        if is_held {
            waiter.free_since = None;
            return Some(Turn::Later(waiter.changed.clone(), Duration::MAX));
        }
        let yields_until = *waiter.free_since.get_or_insert(now) + YIELD_MAX;
        Some(match ahead_until.filter(|_| now < yields_until) {
            Some(until) => Turn::Later(waiter.changed.clone(), until.min(yields_until)),
            None => {
                waiter.expires = now + PLACE_KEPT;
                Turn::Now
            }
        })
    }

    /// Whether this waiter is the last to have joined a circle of owners that wait for each other's locks.
    /// The locks of `flock` do not count, as on Linux.
    pub fn closes_circle(&self, place: Place, held: &Sessions, now: Duration) -> bool {
        let first = self.waiters.get(&place).filter(|it| now >= it.joined + DEADLOCK_AFTER);
        let Some(first) = first.map(Waiter::owner) else { return false };
        let (mut due, mut seen) = (vec![place], BTreeSet::new());
        while let Some(next) = due.pop() {
            let waiter = &self.waiters[&next];
            if waiter.lock.flock || !waiter.is_waiting(now) {
                continue;
            }
            for (session, lock) in held.conflicts(next.0, waiter.session, &waiter.lock) {
                let holder = (session, lock.owner);
                if holder == first {
                    return true;
                }
                if seen.insert(holder) {
                    due.extend(self.places_of(holder, holder).filter(|it| it.1 < place.1));
                }
            }
        }
        false
    }
}
