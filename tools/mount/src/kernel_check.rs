//! Checks once that this kernel treats notifications as `kernel_view` assumes.
//!
//! A thread looks up a file that only it can see, and asks for its attributes. The mount raises the
//! size, and then replies with a size of 0. The kernel must keep the raised size.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use fuser::asynchronous::{AttrResponse, EntryResponse, RequestContext, Result};
use fuser::{FileAttr, FileType, Generation, INodeNo};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, statx};
use rustix::thread::{UnshareFlags, gettid, unshare_unsafe};

use crate::shared::Shared;

const NAME: &str = ".gfs-kernel-check";
const INO: INodeNo = INodeNo(u64::MAX);
const RAISED_SIZE: u64 = 5000;

/// The id of the checking thread, while there is one.
#[derive(Default)]
pub struct Checker(AtomicU32);

impl Checker {
    pub fn has_sent(&self, context: &RequestContext) -> bool {
        context.pid() != 0 && context.pid() == self.0.load(SeqCst)
    }
}

/// A check that waits for the mount to serve.
pub struct Check {
    serving: mpsc::Sender<()>,
    thread: JoinHandle<io::Result<()>>,
}

impl Check {
    /// Must be called before the FUSE device is opened. The thread takes a table of descriptors of its own, since
    /// if it shared the device and the process were killed, it would wait for its own reply for ever.
    pub fn prepare(shared: Arc<Shared>, point: PathBuf) -> io::Result<Self> {
        let ((serving, has_begun), (unshared, is_ready)) = (mpsc::channel(), mpsc::channel::<()>());
        let thread = std::thread::Builder::new().name("gfs-check".into()).spawn(move || {
            // SAFETY: this thread uses no descriptor of another, and gives none of its own to another.
            if let Err(error) = unsafe { unshare_unsafe(UnshareFlags::FILES) } {
                tracing::warn!(event = "descriptors_not_unshared", %error);
            }
            shared.checker.0.store(gettid().as_raw_nonzero().get() as u32, SeqCst);
            drop(unshared);
            let outcome = has_begun.recv().map_err(io::Error::other).and_then(|()| check(point));
            shared.checker.0.store(0, SeqCst);
            outcome
        })?;
        // The thread sends nothing, and drops its end when it is ready.
        is_ready.iter().for_each(drop);
        Ok(Self { serving, thread })
    }

    pub fn run(self) -> io::Result<()> {
        self.serving.send(()).map_err(io::Error::other)?;
        self.thread.join().unwrap_or_else(|_| Err(io::Error::other("the check has failed")))
    }
}

fn check(point: PathBuf) -> io::Result<()> {
    let file = rustix::fs::open(point.join(NAME), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let size = |how| statx(&file, "", AtFlags::EMPTY_PATH | how, StatxFlags::SIZE);
    size(AtFlags::STATX_FORCE_SYNC)?;
    if size(AtFlags::STATX_DONT_SYNC)?.stx_size != RAISED_SIZE {
        return Err(io::Error::other(
            "this kernel does not let a FUSE server raise the size of a file, \
             so writes from several machines could overwrite each other",
        ));
    }
    Ok(())
}

fn empty_file(shared: &Shared) -> FileAttr {
    FileAttr {
        size: 0,
        nlink: 1,
        kind: FileType::RegularFile,
        ..shared.file_attr(INO, &shared.root)
    }
}

pub fn look_up(shared: &Shared, name: &OsStr) -> Result<EntryResponse> {
    if name != NAME {
        return Err(fuser::Errno::ENOENT);
    }
    Ok(EntryResponse::new(Duration::ZERO, Duration::ZERO, empty_file(shared), Generation(0)))
}

/// The root is answered from memory, and with no time to live, so that the check needs no server.
pub async fn attributes(shared: &Shared, ino: INodeNo) -> Result<AttrResponse> {
    if ino != INO {
        let root = shared.file_attr(ino, &shared.root);
        return Ok(AttrResponse::new(Duration::ZERO, FileAttr { perm: root.perm | 0o111, ..root }));
    }
    shared.kernel()?.send_blocking(|kernel| kernel.raise_size(INO, RAISED_SIZE)).await?;
    Ok(AttrResponse::new(Duration::ZERO, empty_file(shared)))
}
