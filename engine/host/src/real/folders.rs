//! Operations on names. They all block, so they all run on the disk threads.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::{AtFlags, FlockOperation, StatxFlags, flock, statvfs, statx};

use super::file::RealFile;
use super::probe;
use super::ring::Ring;
use super::workers::DISKS;
use crate::fs::{File, FileSystem, Lock, OpenMode, Pending, Space};
use crate::{ALIGNMENT, Logged};

pub struct Folders {
    ring: Option<Rc<Ring>>,
}

impl Folders {
    pub fn new(ring: Option<Rc<Ring>>) -> Self {
        Self { ring }
    }
}

fn on_worker<T: Send + 'static>(
    path: &Path,
    call: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Pending<T> {
    let path = path.to_owned();
    Box::pin(DISKS.run(move || call(&path)))
}

fn open(path: &Path, mode: OpenMode) -> io::Result<fs::File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(mode.create).truncate(false);
    if !mode.direct {
        return options.open(path);
    }
    match options.custom_flags(libc::O_DIRECT).open(path) {
        Ok(file) if honours_direct(&file) => Ok(file),
        Err(error) if error.raw_os_error() != Some(libc::EINVAL) => Err(error),
        _ => {
            probe::note_direct_refusal(path);
            Err(io::Error::new(ErrorKind::InvalidInput, "the file system refuses O_DIRECT"))
        }
    }
}

/// Some file systems take the flag and then buffer anyway, or need larger sectors than ours.
/// One that does not state its alignment is assumed to honour the flag.
fn honours_direct(file: &fs::File) -> bool {
    match statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(status) if status.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            let needs = [status.stx_dio_mem_align, status.stx_dio_offset_align];
            needs.iter().all(|&bytes| (1..=ALIGNMENT).contains(&(bytes as usize)))
        }
        _ => true,
    }
}

fn open_folder(path: &Path) -> io::Result<fs::File> {
    // The parent of a bare name is the empty path.
    let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
    OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)
}

struct FolderLock(fs::File);

impl Drop for FolderLock {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec shares the descriptor.
        flock(&self.0, FlockOperation::Unlock).or_warn("cannot unlock a folder");
    }
}

impl FileSystem for Folders {
    fn open(&self, path: &Path, mode: OpenMode) -> Pending<Rc<dyn File>> {
        let (opened, ring) = (on_worker(path, move |path| open(path, mode)), self.ring.clone());
        Box::pin(async move {
            let file = Arc::new(opened.await?);
            Ok(Rc::new(RealFile { file, direct: mode.direct, ring }) as Rc<dyn File>)
        })
    }

    fn create_dir(&self, path: &Path) -> Pending<()> {
        on_worker(path, |path| fs::create_dir_all(path))
    }

    fn list(&self, path: &Path) -> Pending<Vec<String>> {
        on_worker(path, |path| {
            let names = fs::read_dir(path)?
                .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
            let mut names = names.collect::<io::Result<Vec<_>>>()?;
            names.sort_unstable();
            Ok(names)
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> Pending<()> {
        let to = to.to_owned();
        on_worker(from, |from| fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> Pending<()> {
        on_worker(path, |path| match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(path),
            outcome => outcome,
        })
    }

    fn sync_dir(&self, path: &Path) -> Pending<()> {
        // Callers try again after a lack of memory, which a failed sync must never invite.
        let final_error = |error: std::io::Error| match error.kind() {
            ErrorKind::OutOfMemory => std::io::Error::other(error),
            _ => error,
        };
        on_worker(path, move |path| open_folder(path)?.sync_all().map_err(final_error))
    }

    fn space(&self, path: &Path) -> Pending<Space> {
        on_worker(path, |path| {
            let status = statvfs(path)?;
            // ramfs and some FUSE file systems state no size. They are not full until a write fails.
            if status.f_blocks == 0 {
                const ASSUMED_BYTES: u64 = 1 << 40;
                return Ok(Space { capacity_bytes: ASSUMED_BYTES, available_bytes: ASSUMED_BYTES });
            }
            Ok(Space {
                capacity_bytes: status.f_blocks.saturating_mul(status.f_frsize),
                available_bytes: status.f_bavail.saturating_mul(status.f_frsize),
            })
        })
    }

    fn lock(&self, path: &Path) -> Pending<Lock> {
        on_worker(path, |path| {
            let folder = open_folder(path)?;
            flock(&folder, FlockOperation::NonBlockingLockExclusive)?;
            Ok(Box::new(FolderLock(folder)) as Lock)
        })
    }
}
