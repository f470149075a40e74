//! File operations as the store needs them: timed, so that a hung disk shows, and with their
//! failures sorted into those that are the disk's fault and those that are not.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::channel::oneshot;
use gfs_host::fs::{self, File, OpenMode, Pending};
use gfs_host::{Buffer, Instant};
use gfs_schema::{Error, ErrorCode, Result};

const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

/// `NoSpace` and `Busy` pass by themselves. Only `Io` blames the disk.
pub fn failure(path: &Path, error: &io::Error) -> Error {
    let code = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorCode::NoSpace,
        io::ErrorKind::OutOfMemory => ErrorCode::Busy,
        _ if matches!(error.raw_os_error(), Some(ENFILE | EMFILE)) => ErrorCode::Busy,
        _ => ErrorCode::Io,
    };
    code.because(error).about(path.display())
}

pub trait At<T> {
    /// Makes a failure a typed error about `path`.
    fn at(self, path: &Path) -> Result<T>;
    /// The same, except that an absent file is no failure.
    fn if_found(self, path: &Path) -> Result<Option<T>>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| failure(path, &error))
    }

    fn if_found(self, path: &Path) -> Result<Option<T>> {
        match self {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some).at(path),
        }
    }
}

#[derive(Default)]
struct UnderWay {
    issued: Cell<u64>,
    since: RefCell<BTreeMap<u64, Instant>>,
}

/// One thread's access to one disk.
#[derive(Clone)]
pub struct Device {
    direct: bool,
    under_way: Rc<UnderWay>,
}

impl Device {
    pub fn new(direct: bool) -> Self {
        Self { direct, under_way: Rc::default() }
    }

    /// For how long the oldest operation has been under way.
    pub fn longest_wait(&self) -> Duration {
        self.under_way.since.borrow().values().next().map_or(Duration::ZERO, |at| at.elapsed())
    }

    /// Runs `operation` in a task of its own, so that it is timed even if its caller gives up.
    pub fn run<T: 'static>(&self, operation: Pending<T>) -> Pending<T> {
        let under_way = self.under_way.clone();
        let number = under_way.issued.replace(under_way.issued.get() + 1);
        under_way.since.borrow_mut().insert(number, gfs_host::now());
        let (finish, finished) = oneshot::channel();
        gfs_host::spawn(async move {
            let result = operation.await;
            under_way.since.borrow_mut().remove(&number);
            gfs_host::reply(finish, result);
        });
        Box::pin(async { finished.await.unwrap_or_else(|gone| Err(io::Error::other(gone))) })
    }

    pub async fn open(&self, path: &Path, create: bool) -> io::Result<Rc<dyn File>> {
        let file = self.run(fs::open(path, OpenMode { create, direct: self.direct })).await?;
        Ok(Rc::new(TimedFile { file, device: self.clone() }))
    }

    pub async fn list(&self, path: &Path) -> Result<Vec<String>> {
        self.run(fs::list(path)).await.at(path)
    }

    pub async fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.run(fs::rename(from, to)).await.at(from)
    }

    /// Succeeds if the file is already gone.
    pub async fn remove(&self, path: &Path) -> Result<()> {
        self.run(fs::remove(path)).await.if_found(path).map(drop)
    }

    pub async fn sync_dir(&self, path: &Path) -> Result<()> {
        self.run(fs::sync_dir(path)).await.at(path)
    }
}

struct TimedFile {
    file: Rc<dyn File>,
    device: Device,
}

impl File for TimedFile {
    fn read_at(&self, offset: u64, length: usize) -> Pending<Buffer> {
        self.device.run(self.file.read_at(offset, length))
    }

    fn write_at(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()> {
        self.device.run(self.file.write_at(offset, parts))
    }

    fn sync(&self) -> Pending<()> {
        self.device.run(self.file.sync())
    }

    fn write_durably(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()> {
        self.device.run(self.file.write_durably(offset, parts))
    }

    fn length(&self) -> Pending<u64> {
        self.device.run(self.file.length())
    }

    fn set_length(&self, length: u64) -> Pending<()> {
        self.device.run(self.file.set_length(length))
    }

    fn allocate(&self, length: u64) -> Pending<()> {
        self.device.run(self.file.allocate(length))
    }

    fn map(&self) -> Pending<Bytes> {
        self.device.run(self.file.map())
    }

    fn evict(&self) -> Pending<()> {
        self.device.run(self.file.evict())
    }

    fn is_unlinked(&self) -> bool {
        self.file.is_unlinked()
    }

    fn is_at(&self, path: &Path) -> Pending<bool> {
        self.device.run(self.file.is_at(path))
    }
}
