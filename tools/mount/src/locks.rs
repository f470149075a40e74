//! `flock` and `fcntl` locks. The master holds them, and this keeps the caches in step with them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, LockOwner, LockType};
use gfs_client::{Client, ErrorKind, Lock, LockMode, SessionId};
use tokio::time::timeout;

use crate::convert::{errno, errno_but};
use crate::open::Handle;
use crate::shared::{Shared, locked};

pub const LAST_BYTE: u64 = i64::MAX as u64;
/// A waiter asks again after the first, and then ever less often.
const PAUSES: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));

/// Who may hold locks on one file through this mount.
#[derive(Default)]
pub struct Owners {
    /// By owner and `flock`, the handle that each last locked through.
    handles: BTreeMap<(u64, bool), u64>,
    session: SessionId,
}

impl Owners {
    pub fn is_empty(&self) -> bool {
        self.handles.is_empty()
    }

    fn through(&self, handle: u64) -> Vec<(u64, bool)> {
        self.handles.iter().filter(|(_, number)| **number == handle).map(|(key, _)| *key).collect()
    }

    /// This is for good, since none is removed afterwards.
    pub fn are_lost(&self, current: SessionId) -> bool {
        !self.is_empty() && self.session != current
    }
}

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

impl Handle {
    pub async fn test_lock(&self, shared: &Shared, lock: Lock) -> Result<Option<Lock>> {
        loop {
            let session = shared.session.id();
            match shared
                .clients
                .get(&self.caller, session)
                .await?
                .test_lock(self.file.id, lock)
                .await
            {
                Err(error) if error.kind() == ErrorKind::SessionEnded => {
                    shared.session.replace(session).await.map_err(errno)?
                }
                outcome => return outcome.map_err(errno),
            }
        }
    }

    pub async fn lock(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        context: &RequestContext,
        lock: Lock,
        waits: bool,
    ) -> Result<()> {
        if lock.mode == LockMode::None {
            return self.unlock(shared, lock).await;
        }
        let mut pause = PAUSES.0;
        loop {
            match self.try_lock(shared, lock).await {
                Err(refusal) if refusal == Errno::EAGAIN && waits => {}
                outcome => return outcome,
            }
            if lock.flock {
                // As on a local disk, two that both wait to upgrade must not hold each other up.
                self.unlock(shared, lock.mode(LockMode::None)).await?;
            }
            while context.interruptible(self.test_lock(shared, lock)).await??.is_some() {
                context.interruptible(tokio::time::sleep(pause)).await?;
                pause = (2 * pause).min(PAUSES.1);
            }
        }
    }

    async fn try_lock(&self, shared: &Shared, lock: Lock) -> Result<()> {
        let (file, key) = (&self.file, (lock.owner, lock.flock));
        file.kernel_size.demand_raising();
        let turn = timeout(shared.clients.deadline(), file.locking.lock()).await;
        let _turn = turn.map_err(|_| Errno::EIO)?;
        loop {
            let session = shared.session.id();
            if locked(&file.owners).are_lost(session) {
                return Err(Errno::EIO);
            }
            if lock.mode == LockMode::Shared && locked(&file.owners).handles.contains_key(&key) {
                // This may turn an exclusive lock into a shared one.
                self.write_back(shared).await?;
            }
            file.fence_by(session).await?;
            let client = shared.clients.get(&self.caller, session).await?;
            let is_new = {
                let mut owners = locked(&file.owners);
                if owners.are_lost(session) {
                    return Err(Errno::EIO);
                }
                owners.session = session;
                owners.handles.insert(key, self.number).is_none()
            };
            let Err(error) = client.lock(file.id, lock).await else {
                let outcome = self.catch_up(shared, &client).await;
                if outcome.is_err()
                    && is_new
                    && client.lock(file.id, lock.mode(LockMode::None)).await.is_ok()
                {
                    locked(&file.owners).handles.remove(&key);
                }
                return outcome;
            };
            if is_new && error.kind() != ErrorKind::UnknownOutcome {
                locked(&file.owners).handles.remove(&key);
            }
            match error.kind() {
                ErrorKind::SessionEnded => shared.session.replace(session).await.map_err(errno)?,
                _ => return Err(errno_but([(ErrorKind::TooLarge, Errno::ENOLCK)])(error)),
            }
        }
    }

    /// In an outage the caller is told of a failure, and the lock goes when the master is back.
    pub async fn unlock(self: &Arc<Self>, shared: &Arc<Shared>, lock: Lock) -> Result<()> {
        if !locked(&self.file.owners).handles.contains_key(&(lock.owner, lock.flock)) {
            return Ok(());
        }
        let (handle, own) = (self.clone(), shared.clone());
        let unlocking = tokio::spawn(async move {
            let _turn = handle.file.locking.lock().await;
            handle.unlock_for_ever(&own, lock).await
        });
        // The flush before it has a deadline of its own.
        match timeout(2 * shared.clients.deadline(), unlocking).await {
            Ok(Ok(outcome)) => outcome,
            _ => Err(Errno::EIO),
        }
    }

    /// The lock goes even if the flush fails. The writer is told of both. The caller has the turn.
    async fn unlock_for_ever(&self, shared: &Shared, lock: Lock) -> Result<()> {
        let (key, session) = ((lock.owner, lock.flock), shared.session.id());
        match locked(&self.file.owners) {
            owners if !owners.handles.contains_key(&key) => return Ok(()),
            owners if owners.are_lost(session) => return Err(Errno::EIO),
            _ => {}
        }
        let written = self.write_back(shared).await;
        let client = shared.clients.get(&self.caller, session).await?;
        // Nobody may ever ask again, and the lock would then last as long as the mount.
        while let Err(error) = client.lock(self.file.id, lock).await {
            if error.cause_kind() != ErrorKind::Unavailable {
                return Err(errno_but([(ErrorKind::TooLarge, Errno::ENOLCK)])(error));
            }
        }
        if (lock.start, lock.last) == (0, LAST_BYTE) {
            locked(&self.file.owners).handles.remove(&key);
        }
        written
    }

    /// Drops the locks that belong to this handle itself: those of `flock` and of `F_OFD_SETLK`.
    /// The kernel may have given its owner to a later handle by now.
    pub async fn unlock_own(&self, shared: &Shared) {
        if locked(&self.file.owners).through(self.number).is_empty() {
            return;
        }
        let _turn = self.file.locking.lock().await;
        let own = locked(&self.file.owners).through(self.number);
        for (owner, flock) in own {
            let _ = self
                .unlock_for_ever(shared, whole(LockOwner(owner), LockType::Unlock, flock))
                .await;
        }
    }

    async fn write_back(&self, shared: &Shared) -> Result<()> {
        let laundered = shared.kernel()?.drop_pages(shared.ino(self.file.id), 0).await;
        self.file.settle().await;
        self.file.flush().await.and(laundered)
    }

    /// Gives the holder of a new lock what the last one left, and its size.
    async fn catch_up(&self, shared: &Shared, client: &Client) -> Result<()> {
        self.file.outdate();
        shared.kernel()?.drop_pages(shared.ino(self.file.id), 0).await?;
        shared.stat(client, self.file.id).await.map(drop)
    }
}
