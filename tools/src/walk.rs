//! Visiting a directory, or a whole tree, in memory that does not grow with its size.
//!
//! Directories are listed by their ids. So a tree may be of any depth, and a symbolic link that takes
//! the place of a directory does not lead the walk elsewhere.

use std::vec;

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::{Bytes, DirEntry, ErrorKind, FileId, Metadata, path_in};
use gfs_schema::limits::LIST_ENTRIES_MAX;

use crate::path::{GfsPath, Place};

/// The entries below a directory, in order, each directory before what it holds. A directory that
/// cannot be listed gives one error.
pub struct Walk<'a> {
    client: &'a Client,
    recursive: bool,
    /// The path of the deepest level.
    path: GfsPath,
    levels: Vec<Level>,
}

pub struct Entry {
    pub name: Bytes,
    pub place: Place,
    pub metadata: Metadata,
    /// The number of directories between the top of the walk and this.
    pub depth: usize,
}

struct Level {
    id: FileId,
    page: vec::IntoIter<DirEntry>,
    /// The name after which the next page starts, if there is one.
    resume: Option<Bytes>,
}

impl Level {
    fn new(id: FileId) -> Self {
        Self { id, page: Vec::new().into_iter(), resume: Some(Bytes::new()) }
    }
}

impl<'a> Walk<'a> {
    /// It is empty unless `top`, which is at `path`, is a directory.
    pub fn new(client: &'a Client, path: &GfsPath, top: &Metadata, recursive: bool) -> Self {
        let levels = Vec::from_iter(top.is_dir().then(|| Level::new(top.id)));
        Self { client, recursive, path: path.clone(), levels }
    }

    /// Leaves out what is in the directory that was given last.
    pub fn skip_directory(&mut self) {
        self.levels.pop();
        self.path = self.path.parent();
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
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let level = self.levels.last_mut()?;
            if let Some(DirEntry { name, metadata, .. }) = level.page.next() {
                let place = Place::inside(level.id, &self.path, &name);
                let depth = self.levels.len() - 1;
                if self.recursive && metadata.is_dir() {
                    self.levels.push(Level::new(metadata.id));
                    self.path = place.path().clone();
                }
                return Some(Ok(Entry { name, place, metadata, depth }));
            }
            let Some(after) = level.resume.take() else {
                self.skip_directory();
                continue;
            };
            let directory = path_in(level.id, b"");
            match self.client.list_page(&directory, after, LIST_ENTRIES_MAX) {
                Ok(page) => {
                    level.resume =
                        page.entries.last().filter(|_| page.more).map(|last| last.name.clone());
                    level.page = page.entries.into_iter();
                }
                Err(error) => return Some(Err(error.naming(&directory, self.path.tidy()).into())),
            }
        }
    }
}
