//! Making directories.

use gfs_schema::master::Change;

use crate::client::{checked, named};
use crate::{Attributes, Client, ErrorKind, NewNode, Result};

/// What the master gives the missing parents that it makes.
const PARENT_MODE: u16 = 0o755;
/// A parent's owner must be able to make the next directory in it.
const WRITE_AND_SEARCH: u16 = 0o300;

/// The path of each name in `path`, the longest first.
fn prefixes(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends_name =
        |&end: &usize| path[end - 1] != b'/' && path.get(end).is_none_or(|&it| it == b'/');
    (1..=path.len()).rev().filter(ends_name).map(|end| &path[..end])
}

impl Client {
    /// Makes a directory in one that exists.
    pub async fn create_dir(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.make(path, NewNode::Directory, Attributes::new()).await.map(drop)
    }

    /// Makes a directory and its missing parents. It may exist already.
    pub async fn create_dir_all(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.create_dir_all_with(path, Attributes::new()).await
    }

    /// As [`Self::create_dir_all`], and what it makes gets these attributes. The parents' owner may
    /// always write to them and search them.
    pub async fn create_dir_all_with(
        &self,
        path: impl AsRef<[u8]>,
        attributes: Attributes,
    ) -> Result<()> {
        let path = path.as_ref();
        let is_one_step =
            [Attributes::new(), Attributes::new().mode(PARENT_MODE)].contains(&attributes);
        if !self.follows_links(path) || (is_one_step && self.is_direct(path)) {
            let change = Change::MakeDirectory {
                path: checked(path)?,
                parents: true,
                attributes: attributes.0,
            };
            // The master gives these two errors for a symbolic link too.
            let kinds = [ErrorKind::NotADirectory, ErrorKind::AlreadyExists];
            match self.change(path, change).await {
                Err(error) if self.follows_links(path) && kinds.contains(&error.kind()) => {}
                outcome => return outcome.map(drop),
            }
        }
        self.create_dirs_singly(path, attributes).await.map_err(|error| named(error, path))
    }

    async fn create_dirs_singly(&self, path: &[u8], attributes: Attributes) -> Result<()> {
        let mut missing = Vec::new();
        for prefix in prefixes(path) {
            match self.look_up(prefix, true).await {
                Ok(found) if found.is_dir() => break,
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => missing.push(prefix),
            }
        }
        let of_parents = match attributes.0.has_mode {
            true => attributes.mode(attributes.0.mode | WRITE_AND_SEARCH),
            false => attributes,
        };
        while let Some(prefix) = missing.pop() {
            let attributes = if missing.is_empty() { attributes } else { of_parents };
            if let Err(error) = self.make(prefix, NewNode::Directory, attributes).await {
                let is_there = error.kind() == ErrorKind::AlreadyExists
                    && self.look_up(prefix, true).await.is_ok_and(|found| found.is_dir());
                if !is_there {
                    return Err(error);
                }
            }
        }
        Ok(())
    }
}
