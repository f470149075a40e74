//! A copy in the making, which counts for nothing until one journal entry installs it.

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;

use bytes::Bytes;
use futures::StreamExt;
use futures::channel::mpsc;
use gfs_host::Logged;
use gfs_host::fs::File;
use gfs_schema::common::Mark;
use gfs_schema::disk::{Action, Install};
use gfs_schema::limits::CHUNK_BYTES_MAX;
use gfs_schema::{ChunkHandle, ErrorCode, Payload, Result};

use super::Core;
use crate::device::{At, Device};
use crate::layout::draft_file;
use crate::write::aligned;
use crate::{Replica, SECTOR_BYTES};

/// A copy of a chunk that is being built. Its file is removed when it is dropped, or else at the
/// next start.
pub struct Draft {
    core: Rc<Core>,
    handle: ChunkHandle,
    number: u64,
    path: PathBuf,
    file: Rc<dyn File>,
    /// Writes that are under way, failed or were abandoned.
    unfinished_writes: Cell<usize>,
    is_synced: Cell<bool>,
    /// A journal entry may name it.
    keep: bool,
}

impl Draft {
    pub(super) async fn create(core: &Rc<Core>, handle: ChunkHandle) -> Result<Self> {
        core.check_owned(handle)?;
        core.check_usable()?;
        let number = gfs_host::random();
        let path = draft_file(core.disk.path(), handle, number);
        let file =
            core.with_descriptor(async || core.device.open(&path, true).await.at(&path)).await?;
        let (core, unfinished_writes, is_synced) = (core.clone(), Cell::new(0), Cell::new(false));
        Ok(Self { core, handle, number, path, file, unfinished_writes, is_synced, keep: false })
    }

    /// Writes whole sectors: `offset` is a multiple of 4 KiB, and `payload` is padded with zeros to
    /// one. What is never written reads as zeros. After a failure the draft cannot be installed.
    pub async fn write(&self, offset: u64, payload: Payload) -> Result<()> {
        let size = payload.len();
        if !offset.is_multiple_of(SECTOR_BYTES) || offset.saturating_add(size) > CHUNK_BYTES_MAX {
            let problem = format!("cannot take {size} bytes at {offset}");
            return Err(ErrorCode::Invalid.because(problem).about(self.path.display()));
        }
        self.unfinished_writes.update(|count| count + 1);
        self.is_synced.set(false);
        self.core.disk.claim_space(&self.core.device, size).await?;
        let parts = aligned(payload.into_pieces().into_iter().map(|piece| piece.bytes).collect());
        if !parts.is_empty() {
            self.file.write_at(offset, parts).await.at(&self.path)?;
        }
        self.unfinished_writes.update(|count| count - 1);
        Ok(())
    }

    /// Leaves less for the installation to do. After a failure the draft cannot be installed.
    pub async fn sync(&mut self) -> Result<()> {
        if !self.is_synced.get() {
            self.unfinished_writes.update(|count| count + 1);
            self.file.sync().await.at(&self.path)?;
            self.unfinished_writes.update(|count| count - 1);
            self.is_synced.set(true);
        }
        Ok(())
    }

    fn check(&self, core: &Rc<Core>, handle: ChunkHandle, replica: &Replica) -> Result<()> {
        let problem = if !Rc::ptr_eq(&self.core, core) || self.handle != handle {
            "is a draft for another replica"
        } else if self.unfinished_writes.get() > 0 {
            "has a write that did not finish"
        } else if !replica.is_well_formed() {
            "does not have one checksum for each block"
        } else {
            return Ok(());
        };
        Err(ErrorCode::Invalid.because(problem).about(self.path.display()))
    }

    /// Makes this the file of `replica`. The caller holds the chunk's lock.
    pub(super) async fn install(
        mut self,
        core: &Rc<Core>,
        handle: ChunkHandle,
        replica: Replica,
    ) -> Result<()> {
        self.check(core, handle, &replica)?;
        core.lock_and_settle_name(handle).await?;
        self.sync().await?;
        core.sync_dir(&core.chunks_dir()).await?;
        let install = Install { image: replica.to_image(handle), draft: self.number };
        self.keep = true;
        let result = core.commit(Mark::default(), Action::Install(install), Bytes::new()).await;
        // The file stays if the volume has failed, since the entry may be durable all the same.
        self.keep = result.is_ok() || core.check_usable().is_err();
        result?;
        core.finish_name_change(handle).await
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.keep {
            let queued = self.core.discarded_drafts.unbounded_send(std::mem::take(&mut self.path));
            queued.or_debug("a draft is left for the next start to remove");
        }
    }
}

/// Starts the task that removes dropped drafts. It ends with the volume.
pub fn start_sweeper(device: Device) -> mpsc::UnboundedSender<PathBuf> {
    let (sender, mut discarded) = mpsc::unbounded::<PathBuf>();
    gfs_host::spawn(async move {
        while let Some(path) = discarded.next().await {
            let error = device.remove(&path).await.err().map(|error| error.message);
            tracing::debug!(event = "draft_discarded", path = %path.display(), error);
        }
    });
    sender
}
