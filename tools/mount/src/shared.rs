//! What all of a mount's requests share.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, FileAttr, INodeNo};
use gfs_client::limits::NAME_BYTES_MAX;
use gfs_client::{Client, Config, FileId, Metadata, SessionId, path_in};

use crate::Options;
use crate::cache::CACHE_TIME;
use crate::clients::{Caller, Clients};
use crate::convert::file_attr;
use crate::directory_cache::DirectoryCache;
use crate::fencing::Processes;
use crate::handles::Handles;
use crate::holders::Holders;
use crate::inodes::Inodes;
use crate::interrupt::AbandonedChanges;
use crate::kernel::Kernel;
use crate::kernel_check::Checker;
use crate::listing::Listings;
use crate::polling::Polling;
use crate::repeats::Repeats;
use crate::session::Session;
use crate::sqlite::{self, Claims};
use crate::unnamed::UnnamedFiles;
use crate::worker::Worker;

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Logs the cause and returns EIO, which alone would not tell it.
pub fn io_error(error: impl Display) -> Errno {
    tracing::warn!(event = "request_failed", %error);
    Errno::EIO
}

pub struct Shared {
    pub clients: Clients,
    pub session: Session,
    pub root: Metadata,
    /// Set before the first request.
    pub kernel: OnceLock<Kernel>,
    /// The mount's `major:minor`, which is set before the first request too.
    pub device: OnceLock<String>,
    pub checker: Checker,
    /// Whether handles that do not append use the page cache.
    pub uses_page_cache: AtomicBool,
    /// How long the kernel may cache names. It is zero unless the user has asked for more.
    ttl: Duration,
    pub inodes: Inodes,
    pub repeats: Repeats,
    pub directories: DirectoryCache,
    pub handles: Handles,
    pub listings: Listings,
    pub holders: Mutex<Holders>,
    pub processes: Mutex<Processes>,
    pub abandoned: AbandonedChanges,
    pub sqlite_claims: Claims,
    pub unnamed: UnnamedFiles,
    pub polling: Arc<Polling>,
    chunk_bytes: u64,
}

impl Shared {
    pub async fn connect(worker: Worker, config: Config, options: &Options) -> io::Result<Self> {
        let root = &options.root;
        let client = worker.connect(config.clone()).await?;
        let found = client.stat(root).await?;
        if !found.is_dir() {
            return Err(io::Error::other(format!(
                "{}: not a directory",
                String::from_utf8_lossy(root)
            )));
        }
        Ok(Self {
            chunk_bytes: client.chunk_bytes(),
            polling: Polling::new(),
            unnamed: UnnamedFiles::default(),
            clients: Clients::new(worker, config),
            session: Session::begin(client).await?,
            inodes: Inodes::new(found.id),
            root: found,
            kernel: OnceLock::new(),
            device: OnceLock::new(),
            checker: Checker::default(),
            uses_page_cache: options.uses_page_cache.into(),
            ttl: options.ttl,
            repeats: Repeats::default(),
            directories: DirectoryCache::default(),
            handles: Handles::default(),
            listings: Listings::default(),
            holders: Mutex::default(),
            processes: Mutex::default(),
            abandoned: AbandonedChanges::default(),
            sqlite_claims: Claims::default(),
        })
    }

    pub fn kernel(&self) -> Result<&Kernel> {
        self.kernel.get().ok_or_else(|| io_error("the mount has not started"))
    }

    pub fn caches_names(&self) -> bool {
        !self.ttl.is_zero()
    }

    /// How long the kernel may take this name to lead where it does now, or nowhere.
    pub fn name_time(&self, name: &OsStr) -> Duration {
        if sqlite::is_beside_database(name) { Duration::ZERO } else { self.ttl }
    }

    /// How long the kernel may use attributes without asking again.
    pub fn attribute_time(&self) -> Duration {
        self.ttl.max(CACHE_TIME)
    }

    pub fn id(&self, ino: INodeNo) -> FileId {
        self.inodes.id(ino)
    }

    pub fn ino(&self, id: FileId) -> INodeNo {
        self.inodes.number(id)
    }

    pub fn file_attr(&self, ino: INodeNo, found: &Metadata) -> FileAttr {
        file_attr(ino, found, self.chunk_bytes)
    }

    pub fn path(&self, (parent, name): (INodeNo, &OsStr)) -> Result<Vec<u8>> {
        match name.len() {
            ..=NAME_BYTES_MAX => Ok(path_in(self.id(parent), name.as_bytes())),
            _ => Err(Errno::ENAMETOOLONG),
        }
    }

    /// The caller's client for calls that change nothing. Changes go through [`Self::change`].
    pub async fn client(&self, context: &RequestContext) -> Result<Client> {
        self.clients.get(&Caller::of(context), SessionId::NONE).await
    }
}
