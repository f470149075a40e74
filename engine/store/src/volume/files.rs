//! Opening and naming a volume's files, and what it means when one cannot be found.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use gfs_host::Backoff;
use gfs_host::fs::File;
use gfs_schema::common::Mark;
use gfs_schema::disk::Action;
use gfs_schema::{ChunkHandle, Error, ErrorCode, Result};

use super::Core;
use crate::descriptors::Descriptor;
use crate::device::{At, failure};
use crate::label::LABEL;
use crate::layout::{CHUNKS, chunk_file, draft_file};
use crate::state::NameChange;

const DESCRIPTOR_RETRIES: usize = 5;
/// An open file that was unlinked is noticed at its next use, and one that was moved after this long.
const PATH_TRUSTED_FOR: Duration = Duration::from_secs(1);

impl Core {
    pub(super) fn chunk_path(&self, handle: ChunkHandle) -> PathBuf {
        chunk_file(self.disk.path(), handle)
    }

    pub(super) fn chunks_dir(&self) -> PathBuf {
        self.disk.path().join(CHUNKS)
    }

    /// While `work` lacks a descriptor, gives up the idle ones and waits briefly for others.
    pub(super) async fn with_descriptor<T>(&self, work: impl AsyncFn() -> Result<T>) -> Result<T> {
        let mut backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(50));
        for _ in 0..DESCRIPTOR_RETRIES {
            match work().await {
                Err(error) if error.code == ErrorCode::Busy => {
                    tracing::debug!(event = "descriptors_exhausted", %error);
                    self.descriptors.borrow_mut().clear();
                    backoff.pause().await;
                }
                result => return result,
            }
        }
        work().await
    }

    /// The chunk file, if there is one. The caller holds the chunk's lock or its file's.
    pub(super) async fn open_chunk(
        self: &Rc<Self>,
        handle: ChunkHandle,
        create: bool,
    ) -> Result<Option<Rc<dyn File>>> {
        if let Some(file) = self.already_open(handle).await? {
            return Ok(Some(file));
        }
        if self.state.borrow().needs_file(handle) {
            if let Some(file) = self.open_path(handle, false).await? {
                return Ok(Some(file));
            }
            if self.state.borrow().name_change(handle).is_none() {
                self.damage_for_missing_file(handle);
            }
        }
        self.open_path(handle, create).await
    }

    pub(super) fn damage_for_missing_file(self: &Rc<Self>, handle: ChunkHandle) {
        let cause = ErrorCode::Corrupt.because("is missing");
        self.damage(handle, &cause.about(self.chunk_path(handle).display()));
    }

    /// A descriptor counts only while its file is the one that the next start would find.
    async fn already_open(&self, handle: ChunkHandle) -> Result<Option<Rc<dyn File>>> {
        let Some(open) = self.descriptors.borrow_mut().get(handle) else { return Ok(None) };
        let Descriptor { file, seen_in_place } = open;
        if !file.is_unlinked() {
            if seen_in_place.elapsed() < PATH_TRUSTED_FOR {
                return Ok(Some(file));
            }
            let path = self.chunk_path(handle);
            if file.is_at(&path).await.at(&path)? {
                self.keep_open(handle, &file);
                return Ok(Some(file));
            }
        }
        tracing::warn!(event = "chunk_file_displaced", %handle, "it was removed or replaced");
        self.descriptors.borrow_mut().remove(handle);
        if let Some(known) = self.state.borrow_mut().files.get_mut(&handle) {
            (known.allocated_bytes, known.name_is_durable) = (0, false);
        }
        Ok(None)
    }

    fn keep_open(&self, handle: ChunkHandle, file: &Rc<dyn File>) {
        let descriptor = Descriptor { file: file.clone(), seen_in_place: gfs_host::now() };
        self.descriptors.borrow_mut().insert(handle, descriptor);
    }

    async fn open_path(&self, handle: ChunkHandle, create: bool) -> Result<Option<Rc<dyn File>>> {
        let path = self.chunk_path(handle);
        let open = async || match self.device.open(&path, create).await {
            // The operator can mend this, whereas a replica that is marked damaged stays so.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                Err(self.fail(failure(&path, &error)))
            }
            opened => opened.if_found(&path),
        };
        let file = self.with_descriptor(open).await?;
        if let Some(file) = &file {
            self.keep_open(handle, file);
        }
        Ok(file)
    }

    pub(super) async fn create_chunk(self: &Rc<Self>, handle: ChunkHandle) -> Result<Rc<dyn File>> {
        let gone = || ErrorCode::Io.because("is gone").about(self.chunks_dir().display());
        self.open_chunk(handle, true).await?.ok_or_else(|| self.fail(gone()))
    }

    /// A failed sync of a folder leaves its names in doubt for good, so it fails the volume.
    pub(super) async fn sync_dir(&self, path: &Path) -> Result<()> {
        match self.with_descriptor(async || self.device.sync_dir(path).await).await {
            Err(error) if error.code != ErrorCode::Busy => Err(self.fail(error)),
            result => result,
        }
    }

    /// Carries out a committed removal or install. The caller holds the file's lock. Replay does
    /// it again if need be, so it need not be durable before the next checkpoint.
    pub(super) async fn settle_name(&self, handle: ChunkHandle) -> Result<()> {
        let Some(change) = self.state.borrow().name_change(handle) else { return Ok(()) };
        let path = self.chunk_path(handle);
        let result = match change {
            NameChange::Unlink => self.device.remove(&path).await,
            NameChange::Rename(draft) => {
                self.device.rename(&draft_file(self.disk.path(), handle, draft), &path).await
            }
        };
        self.descriptors.borrow_mut().remove(handle);
        match result {
            Ok(()) => {
                self.state.borrow_mut().file(handle).name_change.take_if(|due| *due == change);
                Ok(())
            }
            Err(error) if error.code == ErrorCode::Io => Err(self.fail(error)),
            Err(error) => Err(error),
        }
    }

    /// [`Self::settle_name`], for a caller without the file's lock.
    pub(super) async fn lock_and_settle_name(self: &Rc<Self>, handle: ChunkHandle) -> Result<()> {
        if self.state.borrow().name_change(handle).is_none() {
            return Ok(());
        }
        let settle = move |core: Rc<Self>| async move {
            let _file_lock = core.file_locks.exclusive(handle).await;
            core.settle_name(handle).await
        };
        self.run_to_end(settle).await
    }

    /// Marks the replica damaged: at once in memory, and with the next group in the journal.
    pub(super) fn damage(self: &Rc<Self>, handle: ChunkHandle, cause: &Error) {
        if self.replica(handle).is_some_and(|replica| !replica.state.damaged) {
            tracing::warn!(event = "replica_damaged", %handle, %cause);
            self.disk.count_damage();
            self.state.borrow_mut().apply(Action::Damage(handle), Bytes::new());
            drop(self.commit(Mark::default(), Action::Damage(handle), Bytes::new()));
        }
    }

    /// Passes on an error of a chunk file, and marks the replica damaged if it is the file's fault.
    pub(super) fn blame(self: &Rc<Self>, handle: ChunkHandle, error: Error) -> Error {
        if error.code == ErrorCode::Io && self.check_usable().is_ok() {
            self.damage(handle, &error);
        }
        error
    }

    /// The first that is gone of the files that the next start needs.
    pub(super) async fn missing_file(&self) -> Result<Option<PathBuf>> {
        let top = self.names_in(self.disk.path()).await?;
        if let Some(name) = [LABEL, CHUNKS].into_iter().find(|name| top.iter().all(|it| it != name))
        {
            return Ok(Some(self.disk.path().join(name)));
        }
        let journals = self.journal_files.borrow().clone();
        for (parity, file) in (0..).zip(journals) {
            let path = self.names.journal(parity);
            if !file.is_at(&path).await.at(&path)? {
                return Ok(Some(path));
            }
        }
        let names = self.names_in(&self.names.dir).await?;
        let has_checkpoint = names.iter().any(|name| self.names.parse_checkpoint(name).is_some());
        Ok((!has_checkpoint).then(|| self.names.dir.join(format!("checkpoint-{}-*", self.shard))))
    }

    /// A folder that is gone has none.
    async fn names_in(&self, dir: &Path) -> Result<Vec<String>> {
        Ok(self.device.run(gfs_host::fs::list(dir)).await.if_found(dir)?.unwrap_or_default())
    }
}
