//! `gfs get -r`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Result, anyhow, ensure};
use gfs_client::Metadata;
use gfs_client::blocking::Client;
use rustix::fs::{AtFlags, Mode, chmodat, mkdirat};
use rustix::io::Errno;

use super::folder::{Folder, allow_deep_trees, is_mounted_view};
use super::local_draft::publish_link;
use super::{FILES_AT_ONCE, Progress, get};
use crate::escape::Escaped;
use crate::failure::AtLocal;
use crate::path::GfsPath;
use crate::pool;
use crate::umask::{COPIED_OF_DIRECTORY, OWNER_RIGHTS};
use crate::walk::{Entry, Walk};

/// The copy of a directory. It gets its final mode when the last file in it is done.
struct Filling<'a> {
    folder: Arc<Folder>,
    /// If that would keep its owner from filling it.
    final_mode: Option<u32>,
    progress: &'a Progress,
}

impl<'a> Filling<'a> {
    /// Makes the folder, unless it is there.
    fn new(
        (parent, name): (&Folder, &OsStr),
        source: &Metadata,
        follow: bool,
        progress: &'a Progress,
    ) -> Result<Arc<Self>> {
        let wanted = u32::from(source.mode) & COPIED_OF_DIRECTORY;
        let is_new = match mkdirat(parent, name, Mode::from(wanted)) {
            Err(Errno::EXIST) => false,
            made => parent.about(name, made).map(|()| true)?,
        };
        let folder = Arc::new(parent.enter(name, follow)?);
        let mode = folder.stat()?.st_mode;
        // A folder that was there is opened up only if an earlier copy may have closed it.
        let is_closed = |mode| mode & OWNER_RIGHTS != OWNER_RIGHTS;
        let final_mode = (is_closed(mode) && (is_new || is_closed(wanted))).then_some(mode);
        if final_mode.is_some() {
            let open = Mode::from(mode | OWNER_RIGHTS);
            parent.about(name, chmodat(parent, name, open, AtFlags::empty()))?;
        }
        if is_new {
            // At the top, `name` is a whole path, and so `parent` is not the folder that holds it.
            parent.about(name, folder.enter(OsStr::new(".."), true)?.sync())?;
        }
        Ok(Arc::new(Self { folder, final_mode, progress }))
    }
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        let Some(mode) = self.final_mode else { return };
        let set = chmodat(&self.folder, ".", Mode::from(mode), AtFlags::empty());
        if let Err(error) = set.map_err(io::Error::from).at(self.folder.path()) {
            self.progress.fail(&error);
        }
    }
}

pub fn run(
    client: &Client,
    path: &GfsPath,
    metadata: &Metadata,
    local: &Path,
    progress: &Progress,
) -> Result<()> {
    allow_deep_trees();
    // This drops a final `/.`, with which no folder can be made.
    let local = &PathBuf::from_iter(local.components());
    // An absolute path needs no right to the current folder.
    let here = Folder::open(Path::new("")).or_else(|_| Folder::open(Path::new("/")))?;
    if let Some(parent) = local.parent().filter(|it| fs::exists(it).is_ok_and(|exists| !exists)) {
        fs::create_dir_all(parent).at(parent)?;
    }
    ensure!(local.exists() || !local.is_symlink(), "{}: not a directory", Escaped::local(local));
    let top = Filling::new((&here, local.as_os_str()), metadata, true, progress)?;
    let (top_stat, mut fillings) = (top.folder.stat()?, vec![top]);
    let mut walk = Walk::new(client, path, metadata, true);
    // A folder is made before the next entry is taken, so that it is there for its files.
    let mut next_file = || loop {
        let entry = match walk.next() {
            Some(Ok(entry)) => entry,
            Some(Err(error)) => match progress.carry_on(Err(error)) {
                Ok(()) => continue,
                Err(error) => return Some(Err(error)),
            },
            None => return None,
        };
        fillings.truncate(entry.depth + 1);
        let parent = fillings[entry.depth].clone();
        if !entry.metadata.is_dir() {
            return Some(Ok((parent, entry)));
        }
        let made = match is_mounted_view(&top_stat, &entry.metadata) {
            true => {
                Err(anyhow!("{}: a directory cannot be copied into itself", entry.place.path()))
            }
            false => local_name(&entry).and_then(|name| {
                Filling::new((&parent.folder, name), &entry.metadata, false, progress)
            }),
        };
        match made {
            Ok(filling) => fillings.push(filling),
            Err(error) => {
                walk.skip_directory();
                progress.fail(&error);
            }
        }
    };
    pool::for_each(FILES_AT_ONCE, std::iter::from_fn(&mut next_file), |(parent, entry)| {
        let copied = copy(client, &entry, &parent.folder, progress);
        progress.carry_on(copied.map_err(|error| entry.place.explain(error)))
    })
}

/// The master refuses other names, but a local tree must not depend on that.
fn local_name(entry: &Entry) -> Result<&OsStr> {
    let name = &entry.name[..];
    let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
    ensure!(is_plain, "{}: no local file can have this name", entry.place.path());
    Ok(OsStr::from_bytes(name))
}

fn copy(client: &Client, entry: &Entry, folder: &Arc<Folder>, progress: &Progress) -> Result<()> {
    let (Entry { place, metadata, .. }, name) = (entry, local_name(entry)?);
    if metadata.is_file() {
        return get::save(client, client.open(place)?, metadata, (folder, name), progress);
    }
    if metadata.is_symlink() {
        folder.about(name, publish_link(folder, name, &client.stat(place)?.target))?;
        progress.add_file();
    } else {
        progress.skip(format_args!("{}: skipped a special file", place.path()));
    }
    Ok(())
}
