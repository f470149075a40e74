//! The holders of a chunk's lock, through which it is read and changed.

use std::ops::Range;
use std::rc::Rc;

use gfs_host::locks::{Locks, Mode, OwnedHeld};
use gfs_schema::{ChunkHandle, Payload, Result};

use super::{Core, Draft};
use crate::{Change, Replica};

/// Keeps a replica from changing, except that it may be found damaged.
pub struct Shared {
    core: Rc<Core>,
    handle: ChunkHandle,
    _held: OwnedHeld<ChunkHandle>,
}

/// The sole right to change a replica.
///
/// A change that has begun runs to its end even if its future and this guard are dropped, and
/// keeps the lock until then. One that fails has no effect, except that it may find the replica
/// damaged, and that it may yet appear at the next start if it failed the volume.
pub struct Exclusive {
    lock: Rc<Shared>,
    /// Orders this guard's own calls, since one that was dropped may still be running.
    calls: Rc<Locks<()>>,
}

impl Shared {
    pub(super) async fn acquire(core: &Rc<Core>, handle: ChunkHandle) -> Self {
        Self {
            core: core.clone(),
            handle,
            _held: core.chunk_locks.take_owned(handle, Mode::Shared).await,
        }
    }

    pub fn handle(&self) -> ChunkHandle {
        self.handle
    }

    pub fn replica(&self) -> Option<Rc<Replica>> {
        self.core.replica(self.handle)
    }

    /// Verified blocks, each a piece with its stored checksum. `range` starts on a block boundary,
    /// and ends on one or at the length. A bad block marks the replica damaged and gives `Corrupt`.
    pub async fn read(&self, range: Range<u64>) -> Result<Payload> {
        self.core.read(self.handle, range).await
    }
}

impl Exclusive {
    pub(super) async fn acquire(core: &Rc<Core>, handle: ChunkHandle) -> Self {
        let held = core.chunk_locks.take_owned(handle, Mode::Exclusive).await;
        let lock = Rc::new(Shared { core: core.clone(), handle, _held: held });
        Self { lock, calls: Rc::default() }
    }

    pub fn handle(&self) -> ChunkHandle {
        self.lock.handle
    }

    pub fn replica(&self) -> Option<Rc<Replica>> {
        self.lock.replica()
    }

    /// As [`Shared::read`].
    pub async fn read(&self, range: Range<u64>) -> Result<Payload> {
        let _turn = self.calls.take((), Mode::Shared).await;
        self.lock.read(range).await
    }

    /// Applies `change` atomically and durably, creating the replica if it is absent.
    pub async fn update(&self, change: Change) -> Result<()> {
        self.change(async move |core, handle| core.update(handle, change).await).await
    }

    /// Durably removes the replica, if there is one.
    pub async fn remove(&self) -> Result<()> {
        self.change(async move |core, handle| core.remove(handle).await).await
    }

    /// Makes `draft` the replica, atomically and durably, in place of any other. The draft is not
    /// read: a block that does not match its checksum in `replica` is simply a corrupt one.
    pub async fn install(&self, draft: Draft, replica: Replica) -> Result<()> {
        self.change(async move |core, handle| draft.install(core, handle, replica).await).await
    }

    async fn change(
        &self,
        work: impl AsyncFnOnce(&Rc<Core>, ChunkHandle) -> Result<()> + 'static,
    ) -> Result<()> {
        let turn = self.calls.take_owned((), Mode::Exclusive).await;
        let lock = self.lock.clone();
        let task = |core: Rc<Core>| async move {
            let _turn = turn;
            core.check_owned(lock.handle)?;
            core.check_usable()?;
            work(&core, lock.handle).await
        };
        self.lock.core.run_to_end(task).await
    }
}
