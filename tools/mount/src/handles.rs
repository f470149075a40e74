//! The table of open files.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fuser::asynchronous::Result;
use fuser::{Errno, FileHandle};
use gfs_client::FileId;
use gfs_client::limits::OPEN_FILES_MAX;

use crate::handle::Handle;
use crate::open_file::OpenFile;
use crate::shared::locked;

#[derive(Default)]
struct Table {
    by_number: BTreeMap<u64, Arc<Handle>>,
    /// No list is empty, and each has the oldest first. A new handle shares the open file of the newest.
    by_file: BTreeMap<FileId, Vec<Arc<Handle>>>,
}

#[derive(Default)]
pub struct Handles {
    table: Mutex<Table>,
    numbers: AtomicU64,
    closed_writers: AtomicU64,
}

impl Handles {
    /// Returns an unused number for the handle of a file or a directory.
    pub fn new_number(&self) -> u64 {
        self.numbers.fetch_add(1, SeqCst) + 1
    }

    /// Adds the handle that `make` gives. After a failure the earlier handles keep their error, and the
    /// new one starts afresh. If the file `is_locked`, it still shares their locks.
    pub fn open(
        &self,
        id: FileId,
        is_locked: bool,
        make: impl FnOnce(u64, Arc<OpenFile>) -> Handle,
    ) -> Result<Arc<Handle>> {
        let mut table = locked(&self.table);
        if table.by_file.len() >= OPEN_FILES_MAX && !table.by_file.contains_key(&id) {
            return Err(Errno::ENFILE);
        }
        let others = table.by_file.entry(id).or_default();
        let joined =
            others.last().map(|it| it.file().clone()).filter(|it| is_locked || !it.has_failed());
        let file = joined.unwrap_or_else(|| OpenFile::new(id));
        file.mark_stale();
        file.retire_failed_writer();
        let handle = Arc::new(make(self.new_number(), file));
        others.push(handle.clone());
        table.by_number.insert(handle.number(), handle.clone());
        Ok(handle)
    }

    /// Removes a handle whose writes have ended, and tells whether it was its file's last.
    pub fn remove(&self, handle: &Handle) -> bool {
        self.closed_writers.fetch_add(handle.is_writable().into(), SeqCst);
        let (mut table, id) = (locked(&self.table), handle.file().id());
        table.by_number.remove(&handle.number());
        let others = table.by_file.get_mut(&id).expect("it had a handle");
        others.retain(|it| it.number() != handle.number());
        others.is_empty() && table.by_file.remove(&id).is_some()
    }

    /// Counts the writable handles that have gone.
    pub fn closed_writers(&self) -> u64 {
        self.closed_writers.load(SeqCst)
    }

    pub fn get(&self, number: FileHandle) -> Result<Arc<Handle>> {
        locked(&self.table).by_number.get(&number.0).cloned().ok_or(Errno::EBADF)
    }

    pub fn of(&self, id: FileId) -> Vec<Arc<Handle>> {
        locked(&self.table).by_file.get(&id).cloned().unwrap_or_default()
    }

    pub fn all(&self) -> Vec<Arc<Handle>> {
        locked(&self.table).by_number.values().cloned().collect()
    }

    /// The open file of the newest handle.
    pub fn open_file(&self, id: FileId) -> Option<Arc<OpenFile>> {
        Some(locked(&self.table).by_file.get(&id)?.last()?.file().clone())
    }

    pub fn files(&self) -> Vec<FileId> {
        locked(&self.table).by_file.keys().copied().collect()
    }
}
