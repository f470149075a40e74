//! An advisory lock, as the calls of `nodes.rs` take and give it.

use std::ops::RangeInclusive;

use gfs_schema::master;

/// What a [`Lock`] keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockMode {
    /// Nothing, so this drops a lock.
    None,
    /// It conflicts only with exclusive locks.
    Shared,
    /// It conflicts with all other locks.
    Exclusive,
}

/// An advisory lock: it keeps out only other locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Lock {
    /// Any number that tells the owners within one lock session apart. 0 in another's lock.
    pub owner: u64,
    /// Which other locks it conflicts with.
    pub mode: LockMode,
    /// The first byte.
    pub start: u64,
    /// The last byte.
    pub last: u64,
    /// Whether it is of the kind that `flock` takes, and not `fcntl`. The two kinds do not meet.
    pub flock: bool,
}

impl Lock {
    /// A lock on the whole file, of the kind that `fcntl` takes.
    pub const fn new(owner: u64, mode: LockMode) -> Self {
        Self { owner, mode, start: 0, last: u64::MAX, flock: false }
    }

    /// Limits the lock to these bytes.
    pub const fn range(self, bytes: RangeInclusive<u64>) -> Self {
        Self { start: *bytes.start(), last: *bytes.end(), ..self }
    }

    /// Sets the mode.
    pub const fn mode(self, mode: LockMode) -> Self {
        Self { mode, ..self }
    }

    /// Sets the kind.
    pub const fn flock(self, flock: bool) -> Self {
        Self { flock, ..self }
    }

    pub(crate) fn on_wire(self) -> master::Lock {
        let mode = match self.mode {
            LockMode::None => master::LockMode::None,
            LockMode::Shared => master::LockMode::Shared,
            LockMode::Exclusive => master::LockMode::Exclusive,
        };
        master::Lock {
            owner: self.owner,
            mode,
            start: self.start,
            last: self.last,
            flock: self.flock,
        }
    }

    pub(crate) fn held(lock: master::Lock) -> Self {
        let is_shared = lock.mode == master::LockMode::Shared;
        let mode = if is_shared { LockMode::Shared } else { LockMode::Exclusive };
        Self::new(lock.owner, mode).range(lock.start..=lock.last).flock(lock.flock)
    }
}
