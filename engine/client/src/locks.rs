//! Advisory locks, and the sessions that they belong to.

use std::ops::RangeInclusive;
use std::time::Duration;

use gfs_schema::master::{self, Change, RenewCall, TestLockCall};
use gfs_schema::{FileId, SessionId};

use crate::nodes::label;
use crate::{Client, Result};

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

    fn on_wire(self) -> master::Lock {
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

    fn held(lock: master::Lock) -> Self {
        let is_shared = lock.mode == master::LockMode::Shared;
        let mode = if is_shared { LockMode::Shared } else { LockMode::Exclusive };
        Self::new(lock.owner, mode).range(lock.start..=lock.last).flock(lock.flock)
    }
}

impl Client {
    /// Starts a lock session, which must be renewed. A client takes locks in it if it was connected
    /// with [`crate::Config::with_session`]. Once the session has ended, such a client can change
    /// nothing, and its writes to the files that were locked are refused before another gets them.
    pub async fn begin_session(&self) -> Result<SessionId> {
        let begun = self.remote.command(|own| async move {
            let session = SessionId(gfs_host::random().max(1));
            own.master.change(Change::BeginSession { session }, own.deadline()).await?;
            Ok(session)
        });
        begun.await
    }

    /// Returns how long the session now lasts. The `open` files stay usable even if they are in the
    /// trash, for as long as each renewal names them.
    pub async fn renew_session(&self, session: SessionId, open: Vec<FileId>) -> Result<Duration> {
        let renewal = RenewCall { session, open, same_files: false };
        Ok(Duration::from_millis(self.ask(renewal).await?.timeout_ms))
    }

    /// Succeeds if the session lasted at some instant during the call. Unlike a renewal, it says
    /// nothing about which files are open.
    pub async fn check_session(&self, session: SessionId) -> Result<()> {
        self.ask(RenewCall { session, open: Vec::new(), same_files: true }).await.map(drop)
    }

    /// Ends a lock session. Its locks are released soon afterwards.
    pub async fn end_session(&self, session: SessionId) -> Result<()> {
        self.change(b"the lock session", Change::EndSession { session }).await.map(drop)
    }

    /// Takes, changes or drops a lock, or fails at once with [`crate::ErrorKind::Locked`]. Flush a file
    /// before you unlock it, and refresh it after you lock it.
    pub async fn lock(&self, file: FileId, lock: Lock) -> Result<()> {
        self.change(&label(file), Change::Lock { file, lock: lock.on_wire() }).await.map(drop)
    }

    /// Returns one lock that conflicts with `lock`, if there is any.
    pub async fn test_lock(&self, file: FileId, lock: Lock) -> Result<Option<Lock>> {
        Ok(self.ask(TestLockCall { file, lock: lock.on_wire() }).await?.conflict.map(Lock::held))
    }
}
