//! Files and folders.
//!
//! Nothing is durable until it is synced: data and length by [`File::sync`], names by
//! [`sync_dir`]. An operation whose future is dropped may still take effect.

use std::any::Any;
use std::io;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;

use crate::{Buffer, LocalBoxFuture};

pub type Pending<T> = LocalBoxFuture<'static, io::Result<T>>;

/// Files are always opened for reading and writing.
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenMode {
    /// Create the file if it is absent. An existing one keeps its bytes.
    pub create: bool,
    /// Bypass the page cache. Offsets, lengths and addresses must then be multiples of
    /// [`crate::ALIGNMENT`]. A file system that refuses gives [`io::ErrorKind::InvalidInput`].
    pub direct: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub capacity_bytes: u64,
    pub available_bytes: u64,
}

/// Holds a lock until it is dropped or the process dies.
pub type Lock = Box<dyn Any + Send + Sync>;

pub trait FileSystem {
    fn open(&self, path: &Path, mode: OpenMode) -> Pending<Rc<dyn File>>;
    /// Creates a folder and any missing parents.
    fn create_dir(&self, path: &Path) -> Pending<()>;
    /// The names in a folder, sorted.
    fn list(&self, path: &Path) -> Pending<Vec<String>>;
    /// Moves a file or folder atomically, replacing a file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> Pending<()>;
    /// Removes a file or an empty folder.
    fn remove(&self, path: &Path) -> Pending<()>;
    fn sync_dir(&self, path: &Path) -> Pending<()>;
    fn space(&self, path: &Path) -> Pending<Space>;
    /// Locks an existing folder, or fails with [`io::ErrorKind::WouldBlock`] if it is locked.
    fn lock(&self, path: &Path) -> Pending<Lock>;
}

pub trait File {
    /// Reads `length` bytes, or fewer only if the file ends first. The buffer has room for all.
    fn read_at(&self, offset: u64, length: usize) -> Pending<Buffer>;
    /// Writes all of `parts`, end to end, or fails.
    fn write_at(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()>;
    /// Makes finished writes and the length durable. After a failure those writes may be lost,
    /// whatever later syncs say.
    fn sync(&self) -> Pending<()>;
    /// A write and a sync in one trip to the kernel. The file must have no other change that is
    /// not durable yet, since that might stay so.
    fn write_durably(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()>;
    fn length(&self) -> Pending<u64>;
    fn set_length(&self, length: u64) -> Pending<()>;
    /// Reserves space for the first `length` bytes, growing the file with zeros if it is shorter.
    fn allocate(&self, length: u64) -> Pending<()>;
    /// The whole file, which must never be written again, held in memory. All of it is read first
    /// and stays there, so an unreadable part is an error here, and using the bytes never waits for
    /// the disk. They outlive the file and its name, and dropping them never blocks.
    /// The last to be dropped may empty a file that has no name.
    fn map(&self) -> Pending<Bytes>;
    /// Drops the file's synced pages from the page cache, so that reads show what the disk has. After
    /// a failed sync the cache may hold bytes that never reached it.
    fn evict(&self) -> Pending<()>;
    /// Whether the file is known to have lost its last name. It does not wait for the disk.
    fn is_unlinked(&self) -> bool;
    /// Whether `path` leads to this very file.
    fn is_at(&self, path: &Path) -> Pending<bool>;
}

pub fn open(path: &Path, mode: OpenMode) -> Pending<Rc<dyn File>> {
    crate::current().file_system().open(path, mode)
}

pub fn create_dir(path: &Path) -> Pending<()> {
    crate::current().file_system().create_dir(path)
}

pub fn list(path: &Path) -> Pending<Vec<String>> {
    crate::current().file_system().list(path)
}

pub fn rename(from: &Path, to: &Path) -> Pending<()> {
    crate::current().file_system().rename(from, to)
}

pub fn remove(path: &Path) -> Pending<()> {
    crate::current().file_system().remove(path)
}

pub fn sync_dir(path: &Path) -> Pending<()> {
    crate::current().file_system().sync_dir(path)
}

pub fn space(path: &Path) -> Pending<Space> {
    crate::current().file_system().space(path)
}

pub fn lock(path: &Path) -> Pending<Lock> {
    crate::current().file_system().lock(path)
}
