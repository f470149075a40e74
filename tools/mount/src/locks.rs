//! `flock` and `fcntl` locks. The master holds them, and this keeps the caches in step with them.

use std::sync::Arc;
use std::time::Duration;

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, LockOwner, LockType};
use gfs_client::{Client, Error, ErrorKind, FileId, Lock, LockMode};
use tokio::time::timeout;

use crate::convert::{errno, errno_but};
use crate::fencing::lock_was_lost;
use crate::handle::Handle;
use crate::holders::{Taker, owner};
use crate::interrupt::killed;
use crate::kernel_view::Need;
use crate::process::Status;
use crate::shared::{Shared, io_error, locked};

pub const LAST_BYTE: u64 = i64::MAX as u64;
/// A waiter asks again after the first, and then ever less often.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));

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

/// Outlasts an outage. Nobody may ever ask again, and the lock would then last as long as the mount.
pub async fn unlock_at_master(client: &Client, file: FileId, lock: Lock) -> gfs_client::Result<()> {
    loop {
        match client.lock(file, lock).await {
            Err(error) if error.cause_kind() == ErrorKind::Unavailable => {}
            outcome => return outcome,
        }
    }
}

impl Handle {
    pub async fn test_lock(&self, shared: &Shared, lock: Lock) -> Result<Option<Lock>> {
        loop {
            let (session, id) = (shared.session.id(), self.file().id());
            let client = shared.clients.get(self.caller(), session).await?;
            let conflict = match shared.rival_claim(&client, id, lock).await {
                Ok(None) => client.test_lock(id, lock).await,
                rival => rival,
            };
            match conflict {
                Err(error) if error.kind() == ErrorKind::SessionEnded => {
                    shared.session.replace(session).await.map_err(errno)?
                }
                outcome => return outcome.map_err(errno),
            }
        }
    }

    /// Any signal ends the wait for another holder, and the kernel restarts that if the program wishes.
    pub async fn lock(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        context: &RequestContext,
        lock: Lock,
        waits: bool,
    ) -> Result<()> {
        let change = async |lock| {
            let changing = self.clone().change_lock(shared.clone(), context.pid(), lock);
            shared.abandoned.finish(killed(context), false, changing).await
        };
        let mut pause = PAUSES.0;
        loop {
            match change(lock).await {
                Err(refusal) if refusal == Errno::EAGAIN && waits => {}
                outcome => return outcome,
            }
            if lock.flock {
                // As on a local disk, two that both wait to upgrade must not hold each other up.
                change(lock.mode(LockMode::None)).await?;
            }
            while context.interruptible(self.test_lock(shared, lock)).await??.is_some() {
                context.interruptible(tokio::time::sleep(pause)).await?;
                pause = (2 * pause).min(PAUSES.1);
            }
        }
    }

    async fn change_lock(
        self: Arc<Self>,
        shared: Arc<Shared>,
        thread: u32,
        lock: Lock,
    ) -> Result<()> {
        if lock.mode == LockMode::None {
            return self.unlock(&shared, lock).await;
        }
        self.lockers().push(lock.owner);
        let outcome = self.take_lock(&shared, thread, lock).await;
        let mut lockers = self.lockers();
        let own = lockers.iter().position(|it| *it == lock.owner).expect("it was added");
        lockers.swap_remove(own);
        outcome
    }

    async fn take_lock(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        thread: u32,
        lock: Lock,
    ) -> Result<()> {
        // In `exec 9>file; flock 9`, a child takes the lock for the shell that has opened the file.
        let process = Status::of(thread).process();
        let processes = [process, if lock.flock { self.opener() } else { process }];
        let turn = timeout(shared.clients.deadline(), self.file().turn_to_lock()).await;
        let turn = turn.map_err(|_| io_error("an earlier change of this file's locks hangs"))?;
        let is_held = || locked(&shared.holders).taker(owner(self.file().id(), &lock)).is_some();
        let was_held = is_held();
        let outcome = self.take_in_some_session(shared, lock, processes).await;
        if outcome.is_err() && !was_held && is_held() {
            // The master may have granted it, and its caller is told that it has no lock.
            let (handle, shared) = (self.clone(), shared.clone());
            tokio::spawn(async move {
                let _turn = turn;
                // Nobody is left to tell of a failure, and its cause has been logged.
                let _ = handle.unlock_for_ever(&shared, lock.mode(LockMode::None)).await;
            });
        }
        outcome
    }

    /// The caller has the turn.
    async fn take_in_some_session(
        &self,
        shared: &Shared,
        lock: Lock,
        processes: [u32; 2],
    ) -> Result<()> {
        loop {
            let taker = Taker { session: shared.session.id(), handle: self.number(), processes };
            self.file().check_locks(shared)?;
            let client = shared.clients.get(self.caller(), taker.session).await?;
            let outcome = self.try_lock(shared, &client, lock, taker).await;
            let unclaimed = shared.drop_unused_claim(&client, self.file().id()).await;
            if outcome? {
                return unclaimed;
            }
            shared.session.replace(taker.session).await.map_err(errno)?;
        }
    }

    /// False if the session has ended. The caller has the turn.
    async fn try_lock(
        &self,
        shared: &Shared,
        client: &Client,
        lock: Lock,
        taker: Taker,
    ) -> Result<bool> {
        let id = self.file().id();
        let is_first = locked(&shared.holders).taker(owner(id, &lock)).is_none();
        if lock.mode == LockMode::Shared && !is_first {
            // This may turn an exclusive lock into a shared one.
            self.hand_over(shared, &lock).await?;
        }
        let pages_are_current = locked(&shared.holders).covers(id, &lock);
        let taking = async {
            let is_claimed = shared.claim((client, taker.session), id, &lock).await?;
            client.lock(id, lock).await.map(|()| is_claimed)
        };
        let taken = taking.await;
        if taken.as_ref().err().is_none_or(|it| it.kind() == ErrorKind::UnknownOutcome) {
            locked(&shared.holders).note_locked(id, lock, taker);
        }
        let is_claimed = match taken {
            Err(error) if error.kind() == ErrorKind::SessionEnded => return Ok(false),
            taken => taken.map_err(lock_errno)?,
        };
        let caught_up = async {
            if is_claimed {
                shared.refresh_databases().await?;
            }
            self.file().outdate();
            if !pages_are_current {
                shared.drop_pages(id).await?;
            }
            shared.stat(client, shared.ino(id), Need::Size).await
        };
        let (outcome, undoing) = (caught_up.await, lock.mode(LockMode::None));
        if outcome.is_err() && is_first && client.lock(id, undoing).await.is_ok() {
            locked(&shared.holders).note_unlocked(id, undoing);
        }
        outcome.map(|_| true)
    }

    /// In an outage the caller is told of a failure, and the lock goes when the master is back.
    pub async fn unlock(self: &Arc<Self>, shared: &Arc<Shared>, lock: Lock) -> Result<()> {
        let is_held = locked(&shared.holders).taker(owner(self.file().id(), &lock)).is_some();
        // A killed process may have left a call for a lock behind, which has the turn.
        if !is_held && !self.lockers().contains(&lock.owner) {
            return Ok(());
        }
        let (handle, own) = (self.clone(), shared.clone());
        let unlocking = tokio::spawn(async move {
            let _turn = handle.file().turn_to_lock().await;
            handle.unlock_for_ever(&own, lock).await
        });
        // The flush before it has a deadline of its own.
        match timeout(2 * shared.clients.deadline(), unlocking).await {
            Ok(outcome) => outcome.map_err(io_error)?,
            Err(_) => Err(io_error("a lock could not be released before the deadline")),
        }
    }

    /// The lock goes even if the flush fails. The writer is told of both. The caller has the turn.
    async fn unlock_for_ever(&self, shared: &Shared, lock: Lock) -> Result<()> {
        let id = self.file().id();
        let Some(taker) = locked(&shared.holders).taker(owner(id, &lock)) else { return Ok(()) };
        if taker.session == shared.session.id() {
            let written = self.hand_over(shared, &lock).await;
            let client = shared.clients.get(self.caller(), taker.session).await?;
            match unlock_at_master(&client, id, lock).await {
                Ok(()) => {
                    locked(&shared.holders).note_unlocked(id, lock);
                    return shared.drop_unused_claim(&client, id).await.and(written);
                }
                Err(error) if error.kind() != ErrorKind::SessionEnded => {
                    return Err(lock_errno(error));
                }
                Err(_) => shared.session.replace(taker.session).await.map_err(errno)?,
            }
        }
        self.give_up_lost(shared, lock, taker).await
    }

    /// By this the holder hears of the loss, and may work again.
    async fn give_up_lost(&self, shared: &Shared, lock: Lock, taker: Taker) -> Result<()> {
        let id = self.file().id();
        shared.handles.of(id).iter().for_each(|it| it.file().note_lost());
        // The pages that it has changed must be refused now, or they would be written later.
        for handle in shared.handles.all().iter().filter(|it| it.is_writable()) {
            if handle.file().id() == id || shared.relies_on(handle.opener(), id, &taker) {
                shared.drop_pages(handle.file().id()).await?;
            }
        }
        locked(&shared.holders).note_unlocked(id, lock);
        shared.sqlite_claims.forget(id);
        Err(lock_was_lost())
    }

    /// Drops the locks that belong to this handle itself: those of `flock` and of `F_OFD_SETLK`.
    /// The kernel may have given its owner to a later handle by now.
    pub async fn unlock_own(&self, shared: &Shared) {
        let holds_any =
            !locked(&shared.holders).through(self.file().id(), self.number()).is_empty();
        if !holds_any && self.lockers().is_empty() {
            return;
        }
        let _turn = self.file().turn_to_lock().await;
        let own = locked(&shared.holders).through(self.file().id(), self.number());
        for (_, owner, flock) in own {
            // Nobody is left to tell of a failure, and its cause has been logged.
            let _ = self
                .unlock_for_ever(shared, whole(LockOwner(owner), LockType::Unlock, flock))
                .await;
        }
    }

    /// Lets the next holder see what this one has written.
    async fn hand_over(&self, shared: &Shared, lock: &Lock) -> Result<()> {
        let id = self.file().id();
        shared.abandoned.have_ended().await;
        let keeps_pages = locked(&shared.holders).is_one_of_several_readers(owner(id, lock));
        let written_back = if keeps_pages { Ok(()) } else { shared.drop_pages(id).await };
        // Handles that were opened after a failure have a queue of their own.
        if let Some(newest) = shared.handles.opened(id) {
            newest.settle().await;
        }
        // The lock may guard other files too, whose queued writes must not land on the next holder's.
        for other in shared.handles.all() {
            if other.file().writer().is_some_and(|way| way.is_fenced()) {
                other.file().settle().await;
            }
        }
        self.sync().await.and(written_back)
    }
}
