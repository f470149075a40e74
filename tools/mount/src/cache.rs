//! Keeps the size and the pages that the kernel caches of an open file in step with other machines.
//!
//! A larger size cannot be left to a reply. The kernel would take it up before it drops the last
//! page, whose padding is meanwhile read or written back as data. And it ignores a reply that crossed
//! an invalidation. So the mount drops that page, and then raises the size itself.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fuser::asynchronous::Result;
use gfs_client::{Client, ErrorKind, FileId, Metadata};

use crate::convert::errno_by_id;
use crate::shared::{Shared, locked};

const RECENT_MAX: usize = 1024;

/// The sizes in the latest replies. Each `open` follows one.
#[derive(Default)]
pub struct RecentSizes(Mutex<VecDeque<(FileId, u64)>>);

impl RecentSizes {
    pub fn note(&self, found: &Metadata) {
        if found.is_file() {
            let mut recent = locked(&self.0);
            recent.truncate(RECENT_MAX - 1);
            recent.push_front((found.id, found.size));
        }
    }

    pub fn of(&self, id: FileId) -> Option<u64> {
        locked(&self.0).iter().find(|it| it.0 == id).map(|it| it.1)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp(u64);

/// The size by which the kernel seeks in a file and reads its pages.
pub struct KernelSize {
    /// With the number of times that it was extended or set.
    size: Mutex<(u64, Stamp)>,
    raising: tokio::sync::Mutex<()>,
    /// A reply is enough until the file has padding or invalidations.
    needs_raising: AtomicBool,
}

impl KernelSize {
    /// If it is not known, the first reply sets it.
    pub fn new(size: Option<u64>) -> Self {
        Self {
            size: (size.unwrap_or(u64::MAX), Stamp(0)).into(),
            raising: Default::default(),
            needs_raising: false.into(),
        }
    }

    pub fn get(&self) -> u64 {
        locked(&self.size).0
    }

    pub fn stamp(&self) -> Stamp {
        locked(&self.size).1
    }

    /// Comes before a page is filled, a lock is taken, or a read passes this size.
    pub fn demand_raising(&self) {
        self.needs_raising.store(true, SeqCst);
    }

    /// For what the kernel is about to do by itself.
    pub fn note_extended(&self, end: u64) {
        let (size, stamp) = &mut *locked(&self.size);
        (*size, *stamp) = (end.max(*size), Stamp(stamp.0 + 1));
    }

    /// This mount has given the file that size.
    pub fn set(&self, end: u64) {
        let (size, stamp) = &mut *locked(&self.size);
        (*size, *stamp) = (end, Stamp(stamp.0 + 1));
    }

    /// The file ends at `end`, by an answer that was asked for at `asked` and so may miss later writes.
    pub fn note_end(&self, end: u64, asked: Stamp) {
        let (size, stamp) = &mut *locked(&self.size);
        if *stamp == asked {
            *size = end.min(*size);
        }
    }

    /// Comes before any reply from which a program could learn of `size`.
    pub async fn raise(
        &self,
        shared: &Shared,
        client: &Client,
        id: FileId,
        size: u64,
    ) -> Result<()> {
        let _turn = self.raising.lock().await;
        let (ino, before) = (shared.ino(id), self.get());
        if size <= before {
            return Ok(());
        }
        if !self.needs_raising.load(SeqCst) {
            self.note_extended(size);
            return Ok(());
        }
        // The file may have been cut since, which an open one's view would not show.
        match client.open_id(id).size().await {
            Ok(latest) if latest < size => return Ok(()),
            Err(error) if error.kind() != ErrorKind::PermissionDenied => {
                return Err(errno_by_id(error));
            }
            _ => {}
        }
        shared.kernel()?.drop_pages(ino, before).await?;
        // Otherwise this mount has cut the file meanwhile, or written past its end.
        if !(before..size).contains(&self.get()) {
            return Ok(());
        }
        self.note_extended(size);
        shared.kernel()?.raise_size(ino, size).await
    }
}
