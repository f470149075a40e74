//! The locks of files and of chunks, and the guards that prove that one is held.

use std::rc::Rc;

use gfs_host::locks::{Held, Locks, Mode};
use gfs_schema::{ChunkHandle, FileId, Result};

use super::replicas::Replicas;
use super::restore::roll_forward;

#[derive(Default)]
pub struct FileLocks(Locks<FileId>);

/// Its holder alone may change the file's list of chunks.
pub struct FileGuard<'a>(Held<'a, FileId>);

impl FileGuard<'_> {
    pub fn id(&self) -> FileId {
        self.0.key()
    }
}

impl FileLocks {
    /// This lock is held to open one of the file's chunks, or to write to a tiny file.
    pub async fn shared(&self, file: FileId) -> Held<'_, FileId> {
        self.0.take(file, Mode::Shared).await
    }

    pub async fn exclusive(&self, file: FileId) -> FileGuard<'_> {
        FileGuard(self.0.exclusive(file).await)
    }

    /// The files whose locks somebody holds or waits for.
    pub fn taken(&self) -> Vec<FileId> {
        self.0.taken()
    }
}

pub struct ChunkLocks {
    replicas: Rc<Replicas>,
    locks: Locks<ChunkHandle>,
    /// Each snapshot that is running or waiting has a clone of this.
    snapshots: Rc<()>,
}

/// Its holder alone may open, close or change the chunk.
pub struct ChunkGuard<'a>(Held<'a, ChunkHandle>);

impl ChunkGuard<'_> {
    pub fn handle(&self) -> ChunkHandle {
        self.0.key()
    }
}

/// A snapshot counts as under way until this is dropped.
pub struct SnapshotUnderWay {
    _count: Rc<()>,
}

impl ChunkLocks {
    pub(super) fn new(replicas: Rc<Replicas>) -> Rc<Self> {
        Rc::new(Self { replicas, locks: Locks::default(), snapshots: Rc::default() })
    }

    /// Waits for the lock. If the chunk was written after a restored backup, this also rolls it forward,
    /// so that no holder acts on the backup's record of it. Only that can fail.
    pub async fn lock(&self, handle: ChunkHandle) -> Result<ChunkGuard<'_>> {
        // A running snapshot may already have proposed to share this chunk, so it must not roll forward
        // meanwhile.
        self.lock_and_roll_forward(handle, || self.has_snapshots()).await
    }

    /// As [`Self::lock`], for the snapshot that is about to share the chunk.
    pub(super) async fn lock_to_share(&self, handle: ChunkHandle) -> Result<ChunkGuard<'_>> {
        self.lock_and_roll_forward(handle, || false).await
    }

    async fn lock_and_roll_forward(
        &self,
        handle: ChunkHandle,
        may_be_shared_soon: impl Fn() -> bool,
    ) -> Result<ChunkGuard<'_>> {
        let guard = ChunkGuard(self.locks.exclusive(handle).await);
        // A snapshot's chunk never rolls forward.
        if self.replicas.office().state().chunk_from_backup(handle).is_some_and(|it| !it.shared) {
            Box::pin(roll_forward(&self.replicas, handle, may_be_shared_soon)).await?;
        }
        Ok(guard)
    }

    pub fn is_taken(&self, handle: ChunkHandle) -> bool {
        self.locks.is_taken(handle)
    }

    pub fn begin_snapshot(&self) -> SnapshotUnderWay {
        SnapshotUnderWay { _count: self.snapshots.clone() }
    }

    pub fn has_snapshots(&self) -> bool {
        Rc::strong_count(&self.snapshots) > 1
    }
}
