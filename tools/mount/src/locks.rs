//! `flock` and `fcntl` locks. The master holds them, and a [`Locker`] keeps the caches in step with them.

use std::sync::Arc;
use std::time::Duration;

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, LockOwner, LockType};
use gfs_client::{Client, Error, ErrorKind, FileId, Lock, LockMode};
use tokio::time::timeout;

use crate::convert::{errno, errno_but};
use crate::fencing::lock_was_lost;
use crate::handle::Handle;
use crate::holders::{Acquisition, owner};
use crate::interrupt::killed;
use crate::kernel_view::Need;
use crate::lock_wait::LockWait;
use crate::open_file::OpenFile;
use crate::process::Status;
use crate::shared::{Shared, io_error, locked};

pub const LAST_BYTE: u64 = i64::MAX as u64;
/// The shortest and the longest pause of a waiter that is refused the lock in its turn.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(500));

pub fn range(owner: LockOwner, kind: LockType, start: u64, last: u64) -> Lock {
    let mode = match kind {
        LockType::Read => LockMode::Shared,
        LockType::Write => LockMode::Exclusive,
        _ => LockMode::None,
    };
    Lock::new(owner.0, mode).range(start..=last)
}

pub fn whole(owner: LockOwner, kind: LockType, flock: bool) -> Lock {
    range(owner, kind, 0, LAST_BYTE).flock(flock)
}

fn lock_errno(error: Error) -> Errno {
    errno_but([(ErrorKind::TooLarge, Errno::ENOLCK)])(error)
}

/// Retries for as long as an outage lasts. If it gave up, the lock could stay until the mount ends.
pub async fn unlock_at_master(client: &Client, file: FileId, lock: Lock) -> gfs_client::Result<()> {
    loop {
        match client.lock(file, lock).await {
            Err(error) if error.cause_kind() == ErrorKind::Unavailable => {}
            outcome => return outcome,
        }
    }
}

/// Takes and releases locks through one handle.
#[derive(Clone)]
pub struct Locker {
    shared: Arc<Shared>,
    handle: Arc<Handle>,
}

impl Locker {
    pub fn new(shared: Arc<Shared>, handle: Arc<Handle>) -> Self {
        Self { shared, handle }
    }

    fn file(&self) -> &OpenFile {
        self.handle.file()
    }

    /// How the owner of `lock` took what it holds of this file, if it holds anything.
    fn acquisition(&self, lock: &Lock) -> Option<Acquisition> {
        locked(&self.shared.holders).acquisition(owner(self.file().id(), lock))
    }

    pub async fn test_lock(&self, lock: Lock) -> Result<Option<Lock>> {
        loop {
            let (session, id) = (self.shared.session.id(), self.file().id());
            let client = self.shared.clients.get(self.handle.caller(), session).await?;
            let conflict = match self.shared.conflicting_claim(&client, id, lock).await {
                Ok(None) => client.test_lock(id, lock).await,
                claim => claim,
            };
            match conflict {
                Err(error) if error.kind() == ErrorKind::SessionEnded => {
                    self.shared.session.replace(session).await.map_err(errno)?
                }
                outcome => return outcome.map_err(errno),
            }
        }
    }

    pub async fn lock(&self, context: &RequestContext, lock: Lock, waits: bool) -> Result<()> {
        let change = async |lock| {
            let changing = self.clone().change_lock(context.pid(), lock);
            self.shared.abandoned.finish(killed(context), false, changing).await
        };
        let is_refusal = |outcome: &Result<()>| *outcome == Err(Errno::EAGAIN);
        if !waits || lock.mode == LockMode::None {
            return change(lock).await;
        }
        // An owner that changes a lock of its own goes before the waiters.
        if self.acquisition(&lock).is_some() {
            let outcome = change(lock).await;
            if !is_refusal(&outcome) {
                return outcome;
            }
            if lock.flock {
                // As on a local disk, two that both wait to upgrade must not hold each other up.
                change(lock.mode(LockMode::None)).await?;
            }
        }
        self.file().check_locks(&self.shared)?;
        let caller = self.handle.caller().clone();
        let wait = LockWait::new(self.shared.clone(), caller, self.file().id(), lock);
        let taken = async {
            let mut pause = PAUSES.0;
            loop {
                wait.until_turn(context).await?;
                let outcome = change(lock).await;
                if !is_refusal(&outcome) {
                    return outcome;
                }
                context.interruptible(tokio::time::sleep(pause)).await?;
                pause = (2 * pause).min(PAUSES.1);
            }
        };
        let outcome = taken.await;
        if outcome.is_err() {
            wait.give_up();
        }
        outcome
    }

    async fn change_lock(self, thread: u32, lock: Lock) -> Result<()> {
        if lock.mode == LockMode::None {
            return self.unlock(lock).await;
        }
        self.handle.with_pending_lock(lock.owner, self.take_lock(thread, lock)).await
    }

    async fn take_lock(&self, thread: u32, lock: Lock) -> Result<()> {
        // In `exec 9>file; flock 9`, a child takes the lock for the shell that has opened the file.
        let process = Status::of(thread).process();
        let processes = [process, if lock.flock { self.handle.opener() } else { process }];
        let guard = timeout(self.shared.clients.deadline(), self.file().serialize_locking()).await;
        let guard = guard.map_err(|_| io_error("an earlier change of this file's locks hangs"))?;
        let is_held = || self.acquisition(&lock).is_some();
        let was_held = is_held();
        let outcome = self.take_in_live_session(lock, processes).await;
        if outcome.is_err() && !was_held && is_held() {
            // The master may have granted the lock, but the caller is told that it has none. So release it.
            let locker = self.clone();
            tokio::spawn(async move {
                let _guard = guard;
                locker.unlock_or_log(lock.mode(LockMode::None)).await;
            });
        }
        outcome
    }

    /// Starts a new session whenever the current one has ended. The caller holds the guard of
    /// [`OpenFile::serialize_locking`].
    async fn take_in_live_session(&self, lock: Lock, processes: [u32; 2]) -> Result<()> {
        loop {
            let acquisition = Acquisition {
                session: self.shared.session.id(),
                handle: self.handle.number(),
                processes,
            };
            self.file().check_locks(&self.shared)?;
            let client = self.shared.clients.get(self.handle.caller(), acquisition.session).await?;
            let outcome = self.try_lock(&client, lock, acquisition).await;
            let unclaimed = self.shared.drop_unused_claim(&client, self.file().id()).await;
            if outcome? {
                return unclaimed;
            }
            self.shared.session.replace(acquisition.session).await.map_err(errno)?;
        }
    }

    /// Returns false if the session has ended. The caller holds the guard of [`OpenFile::serialize_locking`].
    async fn try_lock(
        &self,
        client: &Client,
        lock: Lock,
        acquisition: Acquisition,
    ) -> Result<bool> {
        let id = self.file().id();
        let is_first = self.acquisition(&lock).is_none();
        if lock.mode == LockMode::Shared && !is_first {
            // This may turn an exclusive lock into a shared one.
            self.publish_writes(&lock).await?;
        }
        let pages_are_current = locked(&self.shared.holders).covers(id, &lock);
        let taking = async {
            let is_claimed = self.shared.claim((client, acquisition.session), id, &lock).await?;
            client.lock(id, lock).await.map(|()| is_claimed)
        };
        let taken = taking.await;
        if taken.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::UnknownOutcome) {
            locked(&self.shared.holders).note_locked(id, lock, acquisition);
        }
        let is_claimed = match taken {
            Err(error) if error.kind() == ErrorKind::SessionEnded => return Ok(false),
            taken => taken.map_err(lock_errno)?,
        };
        let caught_up = async {
            if is_claimed {
                self.shared.refresh_databases().await?;
            }
            self.file().mark_stale();
            if !pages_are_current {
                self.shared.drop_pages(id).await?;
            }
            self.shared.stat(client, self.shared.ino(id), Need::Size).await
        };
        let (outcome, undoing) = (caught_up.await, lock.mode(LockMode::None));
        if outcome.is_err() && is_first {
            match client.lock(id, undoing).await {
                Ok(()) => locked(&self.shared.holders).note_unlocked(id, undoing),
                Err(error) => tracing::warn!(%error, "a lock stays until its file is closed"),
            }
        }
        outcome.map(|_| true)
    }

    /// In an outage the caller is told of a failure, and the lock goes when the master is back.
    pub async fn unlock(&self, lock: Lock) -> Result<()> {
        let is_held = self.acquisition(&lock).is_some();
        // A killed process may have left a call for a lock behind, which is still under way.
        if !is_held && !self.handle.has_pending_lock_of(lock.owner) {
            return Ok(());
        }
        let locker = self.clone();
        let unlocking = tokio::spawn(async move {
            let _guard = locker.file().serialize_locking().await;
            locker.unlock_when_reachable(lock).await
        });
        // The flush and the unlocking may each take one deadline.
        match timeout(2 * self.shared.clients.deadline(), unlocking).await {
            Ok(outcome) => outcome.map_err(io_error)?,
            Err(_) => Err(io_error("a lock could not be released before the deadline")),
        }
    }

    /// Publishes the holder's writes and releases the lock, even if those writes fail. Either failure is
    /// returned. The caller holds the guard of [`OpenFile::serialize_locking`].
    async fn unlock_when_reachable(&self, lock: Lock) -> Result<()> {
        let id = self.file().id();
        let Some(acquisition) = self.acquisition(&lock) else { return Ok(()) };
        if acquisition.session == self.shared.session.id() {
            let written = self.publish_writes(&lock).await;
            let client = self.shared.clients.get(self.handle.caller(), acquisition.session).await?;
            match unlock_at_master(&client, id, lock).await {
                Ok(()) => {
                    locked(&self.shared.holders).note_unlocked(id, lock);
                    return self.shared.drop_unused_claim(&client, id).await.and(written);
                }
                Err(error) if error.kind() != ErrorKind::SessionEnded => {
                    return Err(lock_errno(error));
                }
                Err(_) => self.shared.session.replace(acquisition.session).await.map_err(errno)?,
            }
        }
        self.release_lost(lock, acquisition).await
    }

    /// As [`Self::unlock_when_reachable`], when no caller is left to tell of a failure.
    async fn unlock_or_log(&self, lock: Lock) {
        if let Err(errno) = self.unlock_when_reachable(lock).await {
            tracing::warn!(event = "unlock_failed", file = %self.file().id(), ?errno);
        }
    }

    /// Forgets a lock whose session has ended. The error tells its holder of the loss, which may then
    /// work again.
    async fn release_lost(&self, lock: Lock, acquisition: Acquisition) -> Result<()> {
        let id = self.file().id();
        self.shared.handles.of(id).iter().for_each(|it| it.file().note_lost_lock());
        // The pages that it has changed must be refused now, or they would be written later.
        for handle in self.shared.handles.all().iter().filter(|it| it.is_writable()) {
            if handle.file().id() == id || self.shared.relies_on(handle.opener(), id, &acquisition)
            {
                self.shared.drop_pages(handle.file().id()).await?;
            }
        }
        locked(&self.shared.holders).note_unlocked(id, lock);
        self.shared.sqlite_claims.forget(id);
        Err(lock_was_lost())
    }

    /// Drops the locks that belong to this handle itself: those of `flock` and of `F_OFD_SETLK`.
    /// The kernel may have given its owner to a later handle by now.
    pub async fn unlock_own(&self) {
        let holds_any = !locked(&self.shared.holders)
            .owners_through(self.file().id(), self.handle.number())
            .is_empty();
        if !holds_any && !self.handle.has_pending_locks() {
            return;
        }
        let _guard = self.file().serialize_locking().await;
        let own =
            locked(&self.shared.holders).owners_through(self.file().id(), self.handle.number());
        for (_, owner, flock) in own {
            self.unlock_or_log(whole(LockOwner(owner), LockType::Unlock, flock)).await;
        }
    }

    /// Lets the next holder see what this one has written.
    async fn publish_writes(&self, lock: &Lock) -> Result<()> {
        let id = self.file().id();
        self.shared.abandoned.wait_for_all().await;
        let keeps_pages = locked(&self.shared.holders).is_one_of_several_readers(owner(id, lock));
        let written_back = if keeps_pages { Ok(()) } else { self.shared.drop_pages(id).await };
        // Handles that were opened after a failure have a queue of their own.
        if let Some(newest) = self.shared.handles.open_file(id) {
            newest.wait_for_writes().await;
        }
        // The lock may guard other files too, whose queued writes must not land on the next holder's.
        for other in self.shared.handles.all() {
            if other.file().has_fenced_writer() {
                other.file().wait_for_writes().await;
            }
        }
        self.handle.sync().await.and(written_back)
    }
}
