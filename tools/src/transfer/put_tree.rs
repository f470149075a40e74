//! `gfs put -r`.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use gfs_client::blocking::Client;
use gfs_client::{Attributes, ErrorKind, FileId, Metadata, NewNode, RemoveOptions, path_in};
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat, openat, readlinkat, statat};

use super::folder::{Folder, allow_deep_trees, is_mounted_view};
use super::put::Copy;
use super::{FILES_AT_ONCE, Progress, REPLACES_ITS_TARGET, interrupt, partial_name};
use crate::escape::Escaped;
use crate::failure::{AtLocal, cause};
use crate::path::{GfsPath, Place, if_found, if_reachable};
use crate::pool;
use crate::umask::{self, COPIED_OF_DIRECTORY, OWNER_RIGHTS};

/// A local folder and its copy.
struct Pair {
    folder: Folder,
    stat: Stat,
    place: Place,
    copy: Metadata,
    /// This command made the copy, so no name in it is taken.
    is_new: bool,
}

/// Something that is no folder.
struct Job {
    parent: Arc<Pair>,
    name: OsString,
    kind: FileType,
}

/// Goes through a local tree, and makes each directory before it gives the jobs in it.
struct Tree<'a> {
    client: &'a Client,
    follow: bool,
    progress: &'a Progress,
    levels: Vec<(Arc<Pair>, Dir)>,
    /// The modes that would have kept the owner from filling a directory, each after its parent's.
    final_modes: Vec<(FileId, u16)>,
}

pub fn run(
    client: &Client,
    local: &Path,
    top: &GfsPath,
    follow: bool,
    progress: &Progress,
) -> Result<()> {
    allow_deep_trees();
    let folder = Folder::open(local).and_then(|it| it.list().map(|_| it)).at(local)?;
    let top = prepare_top(client, top)?;
    // A symbolic link inside the copy is replaced, and never written through.
    let (resolving, client) = (client, &client.without_resolving());
    let mut tree = Tree { client, follow, progress, levels: Vec::new(), final_modes: Vec::new() };
    tree.enter(folder, top)?;
    let copied = pool::for_each(FILES_AT_ONCE, &mut tree, |job| {
        let place = job.parent.place_of(&job.name);
        let copied = job.run(client, resolving, &place, follow, progress);
        progress.carry_on(copied.map_err(|error| place.explain(error)))
    });
    if copied.as_ref().err().and_then(cause) != Some(ErrorKind::Unavailable) {
        for &(id, mode) in tree.final_modes.iter().rev() {
            let set = client.set_attributes_of(id, Attributes::new().mode(mode));
            progress.carry_on(set.map(drop).map_err(Into::into))?;
        }
    }
    copied
}

/// Makes its missing parents, and follows a symbolic link that is there.
fn prepare_top(client: &Client, top: &GfsPath) -> Result<Place> {
    if if_found(client.look_up(top, true))?.is_none() {
        // In `new/.` the copy is `new`, which must get the folder's mode and not that of a parent.
        if top.tidy().ends_with(b"/.") {
            return prepare_top(client, &top.parent());
        }
        ensure!(if_found(client.look_up(top, false))?.is_none(), "{top}: not a directory");
        let usual = umask::apply(umask::NEW_DIRECTORY) | OWNER_RIGHTS as u16;
        client.create_dir_all_with(
            top.parent(),
            umask::attributes(umask::NEW_DIRECTORY).mode(usual),
        )?;
    }
    Place::resolve(client, top)
}

impl Pair {
    fn place_of(&self, name: &OsStr) -> Place {
        self.place.child(self.copy.id, name.as_bytes())
    }

    /// Whether a link to `target` in the copy would lead to the only name of `file`.
    fn leads_to(&self, resolving: &Client, target: &[u8], file: &Metadata) -> Result<bool> {
        let start = if target.starts_with(b"/") { &[] } else { self.place.path().tidy() };
        let found = if_reachable(resolving.look_up([start, b"/", target].concat(), true))?;
        Ok(found.is_some_and(|it| it.id == file.id && it.links == 1 && !it.is_dir()))
    }
}

impl Tree<'_> {
    fn enter(&mut self, folder: Folder, place: Place) -> Result<()> {
        let (stat, entries) = (folder.stat()?, folder.list().at(folder.path())?);
        let mut above = self.levels.iter().map(|(pair, _)| (pair.stat.st_dev, pair.stat.st_ino));
        let is_loop = above.any(|above| above == (stat.st_dev, stat.st_ino))
            || self.levels.first().is_some_and(|(top, _)| is_mounted_view(&stat, &top.copy));
        ensure!(
            !is_loop,
            "{}: a folder cannot be copied into itself",
            Escaped::local(folder.path())
        );
        let (copy, is_new) =
            self.make_directory(&place, stat.st_mode).map_err(|it| place.explain(it))?;
        let pair = Pair { folder, stat, place, copy, is_new };
        self.levels.push((Arc::new(pair), entries));
        Ok(())
    }

    /// Also tells whether it is new.
    fn make_directory(&mut self, place: &Place, source_mode: u32) -> Result<(Metadata, bool)> {
        let (client, rights) = (self.client, OWNER_RIGHTS as u16);
        let wanted = umask::apply(source_mode & COPIED_OF_DIRECTORY);
        let (copy, is_new) = match client.make(
            place,
            NewNode::Directory,
            umask::attributes(source_mode & COPIED_OF_DIRECTORY),
        ) {
            Ok(copy) => (copy, true),
            Err(error) => {
                let may_exist =
                    matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::PermissionDenied);
                let found = if may_exist { if_found(client.look_up(place, false))? } else { None };
                let found = found.ok_or(error)?;
                ensure!(found.is_dir(), "{}: not a directory", place.path());
                (found, false)
            }
        };
        // A directory that was there is opened up only if an earlier copy may have closed it.
        if [copy.mode, wanted].iter().all(|mode| mode & rights != rights) {
            client.set_attributes_of(copy.id, Attributes::new().mode(copy.mode | rights))?;
            self.final_modes.push((copy.id, copy.mode));
        }
        Ok((copy, is_new))
    }

    fn visit(&mut self, parent: Arc<Pair>, name: &OsStr) -> Result<Option<Job>> {
        let flags = if self.follow { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW };
        let stat = parent.folder.about(name, statat(&parent.folder, name, flags))?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        if !kind.is_dir() {
            return Ok(Some(Job { parent, name: name.into(), kind }));
        }
        self.enter(parent.folder.enter(name, self.follow)?, parent.place_of(name)).map(|()| None)
    }
}

impl Iterator for Tree<'_> {
    type Item = Result<Job>;

    fn next(&mut self) -> Option<Result<Job>> {
        loop {
            let (parent, entries) = self.levels.last_mut()?;
            let parent = parent.clone();
            let visited = match entries.next() {
                Some(Ok(entry)) => match entry.file_name().to_bytes() {
                    b"." | b".." => continue,
                    name => self.visit(parent, OsStr::from_bytes(name)),
                },
                end => {
                    self.levels.pop();
                    end.transpose().map(|_| None).map_err(io::Error::from).at(parent.folder.path())
                }
            };
            let outcome =
                visited.or_else(|error| self.progress.carry_on(Err(error)).map(|()| None));
            if let Some(job) = outcome.transpose() {
                return Some(job);
            }
        }
    }
}

impl Job {
    fn run(
        &self,
        client: &Client,
        resolving: &Client,
        place: &Place,
        follow: bool,
        progress: &Progress,
    ) -> Result<()> {
        let Self { parent, name, kind } = self;
        let (folder, local) = (&parent.folder, parent.folder.path_of(name));
        if !kind.is_file() && !kind.is_symlink() {
            progress.skip(format_args!("{}: skipped a special file", Escaped::local(&local)));
            return Ok(());
        }
        let old = if parent.is_new { None } else { if_found(client.look_up(place, false))? };
        if kind.is_file() {
            let nofollow = if follow { OFlags::empty() } else { OFlags::NOFOLLOW };
            let flags = OFlags::RDONLY | OFlags::CLOEXEC | nofollow;
            let file = folder.about(name, openat(folder, name, flags, Mode::empty()))?;
            return Copy { client, path: place.as_ref(), old, progress }
                .store_file(file.into(), &local);
        }
        let target = folder.about(name, readlinkat(folder, name, Vec::new()))?;
        let link = NewNode::Symlink(target.as_bytes());
        match old {
            None => drop(client.make(place, link, Attributes::new())?),
            Some(old) if old.target == target.as_bytes() => {}
            Some(old) if parent.leads_to(resolving, target.as_bytes(), &old)? => {
                bail!("{}: {REPLACES_ITS_TARGET}", place.path())
            }
            Some(_) => interrupt::step(|| replace(client, parent.copy.id, place, link))?,
        }
        progress.add_file();
        Ok(())
    }
}

/// The master makes a link only under a name that is free.
fn replace(client: &Client, directory: FileId, place: &Place, link: NewNode) -> Result<()> {
    let partial = path_in(directory, partial_name().as_bytes());
    let mut outcome = client.make(&partial, link, Attributes::new()).map(drop);
    if outcome.is_ok() {
        outcome = client.rename(&partial, place);
        if outcome.is_err() {
            if_found(client.remove_with(&partial, RemoveOptions::new().purge(true)))?;
        }
    }
    Ok(outcome.map_err(|error| error.naming(&partial, place.as_ref()))?)
}
