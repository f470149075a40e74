//! Keeps the size and the pages that the kernel caches of an open file in step with other machines.
//!
//! Two habits of the kernel matter. It takes up a larger size before it drops the last page, whose
//! padding is meanwhile read or written back as data. And it ignores the size in any reply that
//! crossed an invalidation. Storing a file's last byte raises the size for certain.

use std::io;
use std::sync::Mutex;

use fuser::asynchronous::Result;
use fuser::{Errno, INodeNo, Notifier};
use gfs_client::{Client, ErrorKind, Metadata};

use crate::convert::errno_by_id;
use crate::shared::{Shared, locked};

#[derive(Default)]
struct Sizes {
    /// The one in the latest reply.
    told: u64,
    /// No `fstat` gives less.
    shown: u64,
    /// The kernel's own, by which it seeks and reads its pages, is at least this.
    held: u64,
    /// Where a cached page may turn into padding.
    padded_at: Option<u64>,
}

#[derive(Default)]
pub struct Cache(Mutex<Sizes>);

/// The kernel may first wait for the mount to read or write a page, so this thread must stay free.
async fn notify(
    shared: &Shared,
    send: impl FnOnce(&Notifier) -> io::Result<()> + Send + 'static,
) -> Result<()> {
    let notifier = shared.notifier.get().cloned().ok_or(Errno::EIO)?;
    let sent = tokio::task::spawn_blocking(move || send(&notifier)).await;
    sent.ok().and_then(|it| it.ok()).ok_or(Errno::EIO)
}

/// Those that were changed through a mapping are written first.
pub async fn drop_pages(shared: &Shared, ino: INodeNo, from: u64) -> Result<()> {
    notify(shared, move |kernel| kernel.inval_inode(ino, from as i64, 0)).await
}

impl Cache {
    pub fn note_told(&self, size: u64) {
        let sizes = &mut *locked(&self.0);
        (sizes.told, sizes.shown, sizes.held) = (size, sizes.shown.min(size), sizes.held.min(size));
    }

    pub fn told(&self) -> u64 {
        locked(&self.0).told
    }

    /// A read that fills pages has met the end of the file.
    pub fn note_padded(&self, end: u64) {
        let sizes = &mut *locked(&self.0);
        (sizes.padded_at, sizes.held) = (Some(end), sizes.held.min(end));
    }

    pub fn note_written(&self, end: u64) {
        let sizes = &mut *locked(&self.0);
        (sizes.padded_at, sizes.held) =
            (sizes.padded_at.map(|it| it.max(end)), sizes.held.max(end));
    }

    pub fn note_truncated(&self, size: u64) {
        let sizes = &mut *locked(&self.0);
        (sizes.padded_at, sizes.held) = (sizes.padded_at.map(|_| size), size);
    }

    pub fn shows(&self, size: u64) -> bool {
        size <= locked(&self.0).shown
    }

    /// A direct read can pass the size that the kernel has cached, which `tail -f` would take for a
    /// truncation.
    pub fn show(&self, shared: &Shared, ino: INodeNo, size: u64) -> Result<()> {
        // With no pages to drop, this does not block.
        let notifier = shared.notifier.get().ok_or(Errno::EIO)?;
        notifier.inval_inode(ino, -1, 0).map_err(|_| Errno::EIO)?;
        locked(&self.0).shown = size;
        Ok(())
    }

    /// Comes before any reply with the size in `found`.
    pub async fn drop_padding(
        &self,
        shared: &Shared,
        client: &Client,
        found: &Metadata,
    ) -> Result<()> {
        let Some(end) = locked(&self.0).padded_at.filter(|end| *end < found.size) else {
            return Ok(());
        };
        drop_pages(shared, shared.ino(found.id), end).await?;
        // A page that has been read since reaches at least as far.
        locked(&self.0).padded_at.take_if(|it| *it == end);
        self.raise_size(shared, client, found).await
    }

    /// Whoever cannot read the last byte is left to the kernel's next question.
    pub async fn raise_size(
        &self,
        shared: &Shared,
        client: &Client,
        found: &Metadata,
    ) -> Result<()> {
        if found.size <= locked(&self.0).held {
            return Ok(());
        }
        let (ino, last) = (shared.ino(found.id), found.size - 1);
        let byte = match client.open_id(found.id).read_bytes_at(last, 1).await {
            Ok(parts) => parts.concat(),
            Err(error)
                if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Corrupt) =>
            {
                Vec::new()
            }
            Err(error) => return Err(errno_by_id(error)),
        };
        if !byte.is_empty() {
            // The byte may make a padded page of its own.
            let store = move |kernel: &Notifier| {
                kernel
                    .store(ino, last, &byte)
                    .and_then(|()| kernel.inval_inode(ino, last as i64, 0))
            };
            notify(shared, store).await?;
            locked(&self.0).held = found.size;
        }
        Ok(())
    }
}
