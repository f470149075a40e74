//! What all of a mount's requests share.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, FileHandle, INodeNo};
use gfs_client::limits::{NAME_BYTES_MAX, OPEN_FILES_MAX};
use gfs_client::{Client, Config, FileId, Metadata, SessionId, path_in};

use crate::Options;
use crate::cache::RecentSizes;
use crate::clients::{Caller, Clients};
use crate::convert::{errno, errno_by_id};
use crate::directories::Directories;
use crate::kernel::Kernel;
use crate::listing::Listing;
use crate::open::{Handle, Opened};
use crate::session::Session;

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
struct Table {
    handles: BTreeMap<u64, Arc<Handle>>,
    /// What a new handle of each file joins, and the number of that file's handles.
    files: BTreeMap<FileId, (Arc<Opened>, usize)>,
}

pub struct Shared {
    pub clients: Clients,
    pub directories: Directories,
    pub session: Session,
    /// Set before the first request.
    pub kernel: OnceLock<Kernel>,
    pub root: Metadata,
    /// Whether handles that only read use the page cache.
    pub caches_reads: AtomicBool,
    pub recent_sizes: RecentSizes,
    pub listings: Mutex<BTreeMap<u64, Arc<Listing>>>,
    table: Mutex<Table>,
    numbers: AtomicU64,
    /// Counts the writable handles that have gone.
    closings: AtomicU64,
}

impl Shared {
    pub async fn connect(config: Config, options: &Options) -> io::Result<Self> {
        let root = &options.root;
        let client = Client::connect(config.clone()).await?;
        let found = client.stat(root).await?;
        if !found.is_dir() {
            return Err(io::Error::other(format!(
                "{}: not a directory",
                String::from_utf8_lossy(root)
            )));
        }
        Ok(Self {
            clients: Clients::new(config),
            session: Session::begin(client).await?,
            directories: Directories::default(),
            kernel: OnceLock::new(),
            root: found,
            caches_reads: options.caches_reads.into(),
            recent_sizes: RecentSizes::default(),
            listings: Mutex::default(),
            table: Mutex::default(),
            numbers: AtomicU64::new(1),
            closings: AtomicU64::new(0),
        })
    }

    pub fn kernel(&self) -> Result<&Kernel> {
        self.kernel.get().ok_or(Errno::EIO)
    }

    pub fn id(&self, ino: INodeNo) -> FileId {
        if ino == INodeNo::ROOT { self.root.id } else { FileId(ino.0) }
    }

    pub fn ino(&self, id: FileId) -> INodeNo {
        if id == self.root.id { INodeNo::ROOT } else { INodeNo(id.0) }
    }

    pub fn path(&self, parent: INodeNo, name: &OsStr) -> Result<Vec<u8>> {
        match name.len() {
            ..=NAME_BYTES_MAX => Ok(path_in(self.id(parent), name.as_bytes())),
            _ => Err(Errno::ENAMETOOLONG),
        }
    }

    pub async fn client(&self, context: &RequestContext) -> Result<Client> {
        self.clients.get(&Caller::of(context), SessionId::NONE).await
    }

    pub fn new_number(&self) -> u64 {
        self.numbers.fetch_add(1, Ordering::Relaxed)
    }

    pub fn open(&self, id: FileId, caller: Caller, is_writable: bool) -> Result<Arc<Handle>> {
        let mut table = locked(&self.table);
        if table.files.len() >= OPEN_FILES_MAX && !table.files.contains_key(&id) {
            return Err(Errno::ENFILE);
        }
        let new = || Opened::new(id, self.recent_sizes.of(id));
        let (opened, count) = table.files.entry(id).or_insert_with(|| (new(), 0));
        // The handles that it has keep their error.
        if opened.is_spoiled() {
            *opened = new();
        }
        opened.outdate();
        *count += 1;
        let handle = Arc::new(Handle::new(self.new_number(), opened.clone(), caller, is_writable));
        table.handles.insert(handle.number, handle.clone());
        Ok(handle)
    }

    pub fn handle(&self, number: FileHandle) -> Result<Arc<Handle>> {
        locked(&self.table).handles.get(&number.0).cloned().ok_or(Errno::EBADF)
    }

    /// Its writes have ended.
    pub fn close(&self, handle: &Handle) {
        self.closings.fetch_add(handle.is_writable.into(), Ordering::SeqCst);
        let (mut table, id) = (locked(&self.table), handle.file.id);
        table.handles.remove(&handle.number);
        let count = &mut table.files.get_mut(&id).expect("it had a handle").1;
        *count -= 1;
        if *count == 0 {
            table.files.remove(&id);
        }
    }

    pub fn opened(&self, id: FileId) -> Option<Arc<Opened>> {
        locked(&self.table).files.get(&id).map(|(opened, _)| opened.clone())
    }

    pub fn open_files(&self) -> Vec<FileId> {
        locked(&self.table).files.keys().copied().collect()
    }

    /// The attributes for a reply.
    pub async fn stat(&self, client: &Client, id: FileId) -> Result<Metadata> {
        self.announce(client, self.stat_only(client, id).await?).await
    }

    /// As [`Self::stat`], but the size is left to the reply. The kernel writes no page back during a
    /// truncation, so dropping one could wait for ever.
    pub async fn stat_truncated(&self, client: &Client, id: FileId) -> Result<Metadata> {
        let found = self.stat_only(client, id).await?;
        self.opened(id).inspect(|it| it.kernel_size.note_extended(found.size));
        self.recent_sizes.note(&found);
        Ok(found)
    }

    async fn announce(&self, client: &Client, found: Metadata) -> Result<Metadata> {
        if let Some(opened) = self.opened(found.id) {
            opened.kernel_size.raise(self, client, found.id, found.size).await?;
        }
        self.recent_sizes.note(&found);
        Ok(found)
    }

    /// The kernel cuts its cache to whatever size it is told, so that must include this mount's writes.
    async fn stat_only(&self, client: &Client, id: FileId) -> Result<Metadata> {
        let before = self.opened(id).map(|it| (it.kernel_size.stamp(), it));
        if let Some((_, opened)) = &before {
            opened.settle().await;
        }
        let found = client.stat_id(id).await.map_err(errno_by_id)?;
        before.inspect(|(stamp, opened)| opened.kernel_size.note_end(found.size, *stamp));
        self.opened(id).inspect(|it| it.notice(&found));
        Ok(found)
    }

    /// As [`Self::stat`]. Whose writes to wait for is known only from the answer.
    pub async fn look_up(&self, client: &Client, path: &[u8]) -> Result<Metadata> {
        let closings = self.closings.load(Ordering::SeqCst);
        let found = client.stat(path).await.map_err(errno)?;
        let opened = self.opened(found.id).inspect(|it| it.notice(&found));
        let may_be_old = opened
            .is_some_and(|it| it.was_written() || found.size < it.kernel_size.get())
            || self.closings.load(Ordering::SeqCst) != closings;
        if found.is_file() && may_be_old {
            self.stat(client, found.id).await
        } else {
            self.announce(client, found).await
        }
    }
}
