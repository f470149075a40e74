//! Keeps the size and the pages that the kernel caches of an open file in step with other machines.
//!
//! A larger size cannot be left to a reply. The kernel would take it up before it drops the last
//! page, whose padding is meanwhile read or written back as data. And it ignores a reply that crossed
//! an invalidation. So the mount drops that page, and raises the size by storing the file's last byte.

use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fuser::asynchronous::Result;
use fuser::{Errno, INodeNo, Notifier};
use gfs_client::{ErrorKind, File, FileId, Metadata};

use crate::convert::errno_by_id;
use crate::shared::{Shared, locked};

const RECENT_MAX: usize = 1024;

/// The sizes in the latest replies. Each `open` follows one.
#[derive(Default)]
pub struct RecentSizes(Mutex<VecDeque<(FileId, u64)>>);

impl RecentSizes {
    pub fn note(&self, found: &Metadata) {
        let mut recent = locked(&self.0);
        recent.truncate(RECENT_MAX - 1);
        recent.push_front((found.id, found.size));
    }

    pub fn of(&self, id: FileId) -> Option<u64> {
        locked(&self.0).iter().find(|it| it.0 == id).map(|it| it.1)
    }
}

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp(u64);

/// The size by which the kernel seeks in a file and reads its pages. A byte below it is never stored,
/// since that could undo a write which the mount has not yet seen.
pub struct KernelSize {
    /// With the number of times that it was extended.
    size: Mutex<(u64, Stamp)>,
    raising: tokio::sync::Mutex<()>,
    /// A reply is enough until the file has padding or invalidations.
    needs_stores: AtomicBool,
}

impl KernelSize {
    /// If it is not known, the first reply sets it.
    pub fn new(size: Option<u64>) -> Self {
        Self {
            size: (size.unwrap_or(u64::MAX), Stamp(0)).into(),
            raising: Default::default(),
            needs_stores: false.into(),
        }
    }

    pub fn get(&self) -> u64 {
        locked(&self.size).0
    }

    pub fn stamp(&self) -> Stamp {
        locked(&self.size).1
    }

    /// Comes before a page is filled, a lock is taken, or a read passes this size.
    pub fn demand_stores(&self) {
        self.needs_stores.store(true, SeqCst);
    }

    /// For what the kernel is about to do by itself.
    pub fn note_extended(&self, end: u64) {
        let (size, stamp) = &mut *locked(&self.size);
        (*size, *stamp) = (end.max(*size), Stamp(stamp.0 + 1));
    }

    /// The file ends at `end`, by an answer that was asked for at `asked` and so may miss later writes.
    pub fn note_end(&self, end: u64, asked: Stamp) {
        let (size, stamp) = &mut *locked(&self.size);
        if *stamp == asked {
            *size = end.min(*size);
        }
    }

    /// Comes before any reply from which a program could learn of `size`.
    pub async fn raise(&self, shared: &Shared, file: &File, size: u64) -> Result<()> {
        let _turn = self.raising.lock().await;
        let (ino, before) = (shared.ino(file.id()), self.get());
        if size <= before {
            return Ok(());
        }
        if !self.needs_stores.load(SeqCst) {
            self.note_extended(size);
            return Ok(());
        }
        let last = size - 1;
        let byte = match file.read_bytes_at(last, 1).await {
            Ok(parts) if parts.iter().all(|it| it.is_empty()) => return Ok(()),
            Ok(parts) => Some(parts.concat()),
            Err(error)
                if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Corrupt) =>
            {
                None
            }
            Err(error) => return Err(errno_by_id(error)),
        };
        drop_pages(shared, ino, before).await?;
        // Otherwise this mount has cut the file meanwhile, or written past that byte.
        if !(before..size).contains(&self.get()) {
            return Ok(());
        }
        self.note_extended(size);
        let Some(byte) = byte else { return Ok(()) };
        // The page of a write that the mount has not yet seen must be out of the cache, or the byte
        // would land in it. Afterwards, the byte may have made a padded page of its own.
        let store = move |kernel: &Notifier| {
            let drop_page = || kernel.inval_inode(ino, last as i64, 0);
            drop_page().and_then(|()| kernel.store(ino, last, &byte)).and_then(|()| drop_page())
        };
        notify(shared, store).await
    }
}
