//! A local file or link that gets its name only when it is whole and durable.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::Result;
use rustix::fs::{AtFlags, CWD, FileType, Gid, Mode, OFlags, Stat, Uid};
use rustix::fs::{fchmod, fchown, linkat, openat, renameat, statat, symlinkat, unlinkat};

use super::folder::Folder;
use super::interrupt::{self, Cleanup};
use super::{REPLACES_ITS_TARGET, partial_name};
use crate::output::warn;
use crate::umask::COPIED_OF_FILE;

pub struct LocalDraft<'a> {
    file: File,
    folder: &'a Arc<Folder>,
    name: &'a OsStr,
    /// Only on a file system without nameless files, where SIGKILL leaves it behind.
    partial: Option<Partial>,
}

/// A name that is removed again, also after a signal, unless what it names is moved into its place.
struct Partial {
    folder: Arc<Folder>,
    name: OsString,
    cleanup: Option<Cleanup>,
}

impl Partial {
    fn make<T>(
        folder: &Arc<Folder>,
        make: impl FnOnce(&OsStr) -> rustix::io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let (folder, name) = (folder.clone(), OsString::from(partial_name()));
        interrupt::step(|| {
            let (made, place) = (make(&name)?, (folder.clone(), name.clone()));
            let cleanup = Some(Cleanup::new(move || remove(&place.0, &place.1)));
            Ok((Self { folder, name, cleanup }, made))
        })
    }

    fn move_to(mut self, name: &OsStr) -> io::Result<()> {
        interrupt::step(|| {
            renameat(&self.folder, &self.name, &self.folder, name).map(|()| self.cleanup = None)
        })?;
        self.folder.sync()
    }
}

fn remove(folder: &Folder, name: &OsStr) -> Result<()> {
    folder.about(name, unlinkat(folder, name, AtFlags::empty()))
}

impl Drop for Partial {
    fn drop(&mut self) {
        if let Some(Err(error)) =
            interrupt::step(|| self.cleanup.take().map(|_| remove(&self.folder, &self.name)))
        {
            warn(format_args!("{error:#}"));
        }
    }
}

impl<'a> LocalDraft<'a> {
    /// It takes after a file that has the name. Otherwise it gets `mode`, less the umask.
    pub fn new(folder: &'a Arc<Folder>, name: &'a OsStr, mode: u16) -> io::Result<Self> {
        let old = match statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(rustix::io::Errno::NOENT) => None,
            old => Some(old?).filter(|old| FileType::from_raw_mode(old.st_mode).is_file()),
        };
        let mode = Mode::from(if old.is_some() { 0o600 } else { u32::from(mode) & COPIED_OF_FILE });
        let flags = OFlags::WRONLY | OFlags::CLOEXEC;
        let (partial, file) =
            match openat(folder, ".", flags | OFlags::TMPFILE, mode).map(File::from) {
                Ok(file) if fs::exists(proc_path(&file)).unwrap_or(false) => (None, file),
                _ => {
                    let flags = flags | OFlags::CREATE | OFlags::EXCL;
                    let (partial, file) =
                        Partial::make(folder, |name| openat(folder, name, flags, mode))?;
                    (Some(partial), file.into())
                }
            };
        if let Some(old) = old {
            take_after(&file, &old);
        }
        Ok(Self { file, folder, name, partial })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.folder.about(self.name, self.file.write_all(bytes))
    }

    pub fn publish(self) -> io::Result<()> {
        self.file.sync_all()?;
        let source = proc_path(&self.file);
        let link = |name: &OsStr| linkat(CWD, &source, self.folder, name, AtFlags::SYMLINK_FOLLOW);
        let partial = match self.partial {
            Some(partial) => partial,
            None => Partial::make(self.folder, link)?.0,
        };
        partial.move_to(self.name)
    }
}

/// Makes a symbolic link, in the place of anything but a folder or the only name of its own target.
pub fn publish_link(folder: &Arc<Folder>, name: &OsStr, target: &[u8]) -> io::Result<()> {
    if let Ok(old) = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)
        && let Ok(reached) = statat(folder, target, AtFlags::empty())
        && (old.st_dev, old.st_ino, 1) == (reached.st_dev, reached.st_ino, old.st_nlink)
        && !FileType::from_raw_mode(old.st_mode).is_dir()
    {
        return Err(io::Error::other(REPLACES_ITS_TARGET));
    }
    Partial::make(folder, |partial| symlinkat(target, folder, partial))?.0.move_to(name)
}

/// Keeps as much of the owner, the group and the mode as the user and the file system allow. What
/// they refuse leaves the new file more private than the old one. New bytes get no set-id bit.
fn take_after(file: &File, old: &Stat) {
    let (owner, group) = (Some(Uid::from_raw(old.st_uid)), Some(Gid::from_raw(old.st_gid)));
    let has_group = fchown(file, owner, group).or_else(|_| fchown(file, None, group)).is_ok();
    // Another group gets only what everybody had.
    let allowed = if has_group { 0o1777 } else { 0o1707 | (old.st_mode & 0o7) << 3 };
    if let Err(error) = fchmod(file, Mode::from(old.st_mode & allowed)) {
        tracing::debug!(event = "mode_not_kept", %error);
    }
}

fn proc_path(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}
