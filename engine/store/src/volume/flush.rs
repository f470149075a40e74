//! Freeing a journal: its data goes to the chunk files, and its metadata to a checkpoint.

use std::rc::Rc;

use futures::{StreamExt, stream};
use gfs_groups::MARKER_BYTES;
use gfs_schema::{ChunkHandle, Result};

use super::Core;
use crate::checkpoint::{self, Snapshot};
use crate::device::At;
use crate::overlay::Overlay;
use crate::sector_ceiling;

const FLUSHES_AT_ONCE: usize = 8;
/// A checkpoint may outgrow the last by a quarter and this much without needing new space.
const CHECKPOINT_SLACK_BYTES: u64 = 256 << 10;

impl Core {
    /// Makes the journals before `snapshot`'s needless.
    pub(super) async fn checkpoint(self: &Rc<Self>, snapshot: &Snapshot) -> Result<()> {
        self.check_usable()?;
        self.flush_chunks().await?;
        let (device, names) = (&self.device, &self.names);
        let write = async || checkpoint::write(device, names, snapshot).await;
        let size_bytes = self.with_descriptor(write).await?;
        device.rename(&names.spare(), &names.checkpoint(snapshot.generation)).await?;
        self.sync_dir(&names.dir).await?;
        self.prepare_spare(snapshot.generation, size_bytes).await;
        Ok(())
    }

    /// Makes the previous checkpoint the spare, and keeps both large enough for the next, so that
    /// a full disk does not stop the journals from being recycled.
    pub(super) async fn prepare_spare(&self, generation: u64, size_bytes: u64) {
        let (device, names) = (&self.device, &self.names);
        let slack_bytes =
            size_bytes / 4 + CHECKPOINT_SLACK_BYTES.min(self.disk.options().journal_bytes);
        let length = sector_ceiling(size_bytes + slack_bytes) + MARKER_BYTES;
        let prepare = async {
            let listed = device.list(&names.dir).await?;
            let generations = listed.iter().filter_map(|name| names.parse_checkpoint(name));
            for old in generations.filter(|old| *old != generation) {
                device.rename(&names.checkpoint(old), &names.spare()).await?;
            }
            for path in [names.spare(), names.checkpoint(generation)] {
                device.open(&path, true).await.at(&path)?.allocate(length).await.at(&path)?;
            }
            Result::Ok(())
        };
        if let Err(error) = prepare.await {
            tracing::warn!(event = "checkpoint_not_preallocated", %error);
        }
    }

    /// Makes all that has been committed so far durable in the chunk files.
    pub(super) async fn flush_chunks(self: &Rc<Self>) -> Result<()> {
        let handles: Vec<ChunkHandle> = self.state.borrow().files.keys().copied().collect();
        let flushes = stream::iter(handles).map(|handle| self.flush_chunk(handle));
        // All run to their end, since a write that was dropped might land at any time.
        let results: Vec<Result<()>> = flushes.buffer_unordered(FLUSHES_AT_ONCE).collect().await;
        results.into_iter().collect::<Result<()>>()?;
        self.sync_dir(&self.chunks_dir()).await
    }

    async fn flush_chunk(self: &Rc<Self>, handle: ChunkHandle) -> Result<()> {
        let _file_lock = self.file_locks.exclusive(handle).await;
        // Another install or removal may be committed while one is being carried out.
        while self.state.borrow().name_change(handle).is_some() {
            self.settle_name(handle).await?;
        }
        let overlay = self.state.borrow_mut().file(handle).overlay.clone();
        if !overlay.is_empty() {
            let result = self.write_overlay(handle, &overlay).await;
            // If the file is about to be replaced, its failure says nothing about the replica.
            if self.state.borrow().name_change(handle).is_none() {
                result.map_err(|error| self.blame(handle, error))?;
            }
        }
        let mut state = self.state.borrow_mut();
        let file = state.file(handle);
        file.overlay.forget(&overlay);
        if file.overlay.is_empty() && file.name_change.is_none() {
            state.files.remove(&handle);
        }
        Ok(())
    }

    async fn write_overlay(self: &Rc<Self>, handle: ChunkHandle, overlay: &Overlay) -> Result<()> {
        let (file, path) = (self.create_chunk(handle).await?, self.chunk_path(handle));
        for (offset, sectors) in overlay.runs() {
            file.write_at(offset, vec![sectors]).await.at(&path)?;
        }
        file.sync().await.at(&path)
    }
}
