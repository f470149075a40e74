//! Open local folders. Working through descriptors lets a tree be of any depth, and keeps a symbolic
//! link inside it from leading a copy elsewhere.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use gfs_client::Metadata;
use rustix::fs::{CWD, Mode, OFlags, Stat, openat};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::failure::AtLocal;

/// It needs no right to read the folder.
const TO_REACH: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const TO_READ: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Folder {
    descriptor: OwnedFd,
    /// Only for messages. It is empty for the current folder.
    path: PathBuf,
}

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let name = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        Ok(Self { descriptor: openat(CWD, name, TO_REACH, Mode::empty())?, path: path.into() })
    }

    pub fn enter(&self, name: &OsStr, follow: bool) -> Result<Self> {
        let flags = if follow { TO_REACH } else { TO_REACH | OFlags::NOFOLLOW };
        let descriptor = self.about(name, openat(self, name, flags, Mode::empty()))?;
        Ok(Self { descriptor, path: self.path_of(name) })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn path_of(&self, name: &OsStr) -> PathBuf {
        self.path.join(name)
    }

    /// Names an entry in the error of a call about it.
    pub fn about<T>(&self, name: &OsStr, outcome: Result<T, impl Into<io::Error>>) -> Result<T> {
        outcome.or_else(|error| Err(error.into()).at(&self.path_of(name)))
    }

    pub fn stat(&self) -> Result<Stat> {
        rustix::fs::fstat(self).map_err(io::Error::from).at(&self.path)
    }

    pub fn list(&self) -> io::Result<rustix::fs::Dir> {
        Ok(rustix::fs::Dir::new(openat(self, ".", TO_READ, Mode::empty())?)?)
    }

    /// Makes its names durable, if it may be read.
    pub fn sync(&self) -> io::Result<()> {
        match openat(self, ".", TO_READ, Mode::empty()) {
            Err(Errno::ACCESS) => Ok(()),
            opened => Ok(rustix::fs::fsync(opened?)?),
        }
    }
}

impl AsFd for Folder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

/// Each level of a tree takes descriptors.
pub fn allow_deep_trees() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(event = "descriptor_limit_kept", %error);
    }
}

/// Whether a local folder is this directory of the cluster, seen through a mount. Copying a tree into
/// itself would never end.
pub fn is_mounted_view(folder: &Stat, directory: &Metadata) -> bool {
    let accessed = u64::try_from(folder.st_atime).ok().and_then(|seconds| {
        SystemTime::UNIX_EPOCH.checked_add(Duration::new(seconds, folder.st_atime_nsec as u32))
    });
    folder.st_ino == directory.id.0 && accessed == Some(directory.accessed)
}
