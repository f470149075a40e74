//! Visiting a directory, or a whole tree, in memory that does not grow with its size.

use std::vec;

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::{Bytes, DirEntry, ErrorKind, Metadata};
use gfs_schema::limits::LIST_ENTRIES_MAX;

use crate::path::GfsPath;

/// The entries below a directory, in order, each directory before what it holds. A directory that
/// cannot be listed gives one error.
pub struct Walk<'a> {
    client: &'a Client,
    recursive: bool,
    levels: Vec<Level>,
}

struct Level {
    dir: GfsPath,
    page: vec::IntoIter<DirEntry>,
    /// The name after which the next page starts, if there is one.
    resume: Option<Bytes>,
}

impl Level {
    fn new(dir: GfsPath) -> Self {
        Self { dir, page: Vec::new().into_iter(), resume: Some(Bytes::new()) }
    }
}

impl<'a> Walk<'a> {
    pub fn new(client: &'a Client, dir: &GfsPath, recursive: bool) -> Self {
        Self { client, recursive, levels: vec![Level::new(dir.clone())] }
    }
}

/// `top` itself, then all that is below it.
pub fn tree<'a>(
    client: &'a Client,
    top: &GfsPath,
    metadata: Metadata,
) -> impl Iterator<Item = Result<(GfsPath, Metadata)>> + use<'a> {
    let below = metadata.is_dir().then(|| Walk::new(client, top, true));
    [Ok((top.clone(), metadata))].into_iter().chain(below.into_iter().flatten())
}

/// Like `stat`, but the size may be a lower bound, so that it works while chunkservers are down.
pub fn look_up(client: &Client, path: &GfsPath) -> Result<Metadata> {
    match client.list_page(path, "", 1) {
        Err(error) if error.kind() == ErrorKind::NotADirectory => match client.check(path, false) {
            // A symbolic link or a special file.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(client.stat(path)?),
            file => Ok(file?.metadata),
        },
        _ => Ok(client.stat(path)?),
    }
}

/// Whether the error only says that someone removed or replaced what was listed a moment ago.
pub fn has_vanished(error: &gfs_client::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory)
}

/// Filters out the error of a directory that was removed during the walk.
pub fn is_still_there<T>(entry: &Result<T>) -> bool {
    !entry.as_ref().is_err_and(|error| error.downcast_ref().is_some_and(has_vanished))
}

impl Iterator for Walk<'_> {
    type Item = Result<(GfsPath, Metadata)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let level = self.levels.last_mut()?;
            if let Some(entry) = level.page.next() {
                let path = level.dir.join(&entry.name);
                if self.recursive && entry.metadata.is_dir() {
                    self.levels.push(Level::new(path.clone()));
                }
                return Some(Ok((path, entry.metadata)));
            }
            let Some(after) = level.resume.take() else {
                self.levels.pop();
                continue;
            };
            match self.client.list_page(&level.dir, after, LIST_ENTRIES_MAX) {
                Ok(page) => {
                    level.resume =
                        page.entries.last().filter(|_| page.more).map(|last| last.name.clone());
                    level.page = page.entries.into_iter();
                }
                Err(error) => return Some(Err(error.into())),
            }
        }
    }
}
