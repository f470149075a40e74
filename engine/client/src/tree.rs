//! The calls about trees: making their directories, snapshots and searches.

use bytes::Bytes;
use gfs_schema::limits::LIST_ENTRIES_MAX;
use gfs_schema::master::{Change, FindCall};

use crate::client::{checked, named};
use crate::{Attributes, Client, DirEntry, Error, ErrorKind, Matches, NewNode, Result};

const GLOB_SPECIALS: [char; 7] = ['*', '?', '[', ']', '{', '}', '\\'];
/// What the master gives the missing parents that it makes.
const PARENT_MODE: u16 = 0o755;
/// A parent's owner must be able to make the next directory in it.
const WRITE_AND_SEARCH: u16 = 0o300;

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
        let usual = Attributes::new().mode(0o777).umask(!PARENT_MODE);
        let is_one_step =
            [Attributes::new(), Attributes::new().mode(PARENT_MODE), usual].contains(&attributes);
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

    /// Copies a file or a tree as it is at one instant, without copying its chunks. `to` must not
    /// exist, and may lie inside `from`.
    ///
    /// The copy holds all that was acknowledged before the call, and no part of a record. Changes
    /// to `from` wait meanwhile. Afterwards either side can be changed without the other.
    pub async fn snapshot(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let subject = from.as_ref();
        let (from, to) = (self.resolve(subject).await?, self.resolve_parent(to).await?);
        let taken = self.remote.command(|session| async move {
            session.master.snapshot(from, to, session.deadline()).await
        });
        taken.await.map_err(|error| named(error, subject))
    }

    /// Everything whose path matches `glob`, each with its whole path as its name.
    ///
    /// `*` and `?` match within a name, `**` across names, `[a-z]` one byte, and `{a,b}` either.
    /// Symbolic links are followed only in the directories before the first wildcard.
    pub async fn find(&self, glob: &str) -> Result<Vec<DirEntry>> {
        let (mut all, mut next) = (Vec::new(), Some(Default::default()));
        while let Some(after) = next {
            let page = self.find_page(glob, after, LIST_ENTRIES_MAX).await?;
            all.extend(page.entries);
            next = page.next;
        }
        Ok(all)
    }

    /// One step of [`Self::find`]: at most `limit` matches, and at most 1,000. `after` is empty at
    /// first, and then the last [`Matches::next`].
    pub async fn find_page(
        &self,
        glob: &str,
        after: impl AsRef<[u8]>,
        limit: u32,
    ) -> Result<Matches> {
        let page = self.search(glob, after.as_ref(), limit).await;
        page.map_err(|error| named(error, glob.as_bytes()))
    }

    async fn search(&self, glob: &str, after: &[u8], limit: u32) -> Result<Matches> {
        let literal = &glob[..glob.find(['*', '?', '[', '{', '\\']).unwrap_or(glob.len())];
        let (directory, rest) = glob.split_at(literal.rfind('/').map_or(0, |slash| slash + 1));
        let nothing = Matches { entries: Vec::new(), next: None };
        if after.is_empty() || after.starts_with(directory.as_bytes()) {
            // The master finds nothing behind a symbolic link.
            let page = self.ask_find(glob, after, limit).await?;
            if page != nothing || !after.is_empty() {
                return Ok(page);
            }
        }
        let real = match self.resolve(directory).await {
            Ok(real) => [real.strip_suffix(b"/").unwrap_or(&real), b"/"].concat(),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::PermissionDenied
                ) =>
            {
                return Ok(nothing);
            }
            Err(error) => return Err(error),
        };
        if real == directory.as_bytes() && after.is_empty() {
            return Ok(nothing);
        }
        let mut page = self.ask_find(&(escape(&real)? + rest), after, limit).await?;
        for entry in &mut page.entries {
            let below = entry.name.strip_prefix(&real[..]).unwrap_or(&entry.name);
            entry.name = [directory.as_bytes(), below].concat().into();
        }
        Ok(page)
    }

    async fn ask_find(&self, glob: &str, after: &[u8], limit: u32) -> Result<Matches> {
        let call = FindCall { glob: checked(glob)?, after: Bytes::copy_from_slice(after), limit };
        let reply = self.ask(call).await?;
        let entries = reply.entries.into_iter().map(DirEntry::new).collect();
        Ok(Matches { entries, next: Some(reply.next).filter(|next| !next.is_empty()) })
    }
}

/// The glob that matches just this path.
fn escape(path: &[u8]) -> Result<String> {
    let Some(text) = str::from_utf8(path).ok().filter(|text| text.starts_with('/')) else {
        let why = "it leads to a directory whose path no glob can hold";
        return Err(Error::new(ErrorKind::InvalidInput, why));
    };
    let escaped =
        |letter| GLOB_SPECIALS.contains(&letter).then_some('\\').into_iter().chain([letter]);
    Ok(text.chars().flat_map(escaped).collect())
}

/// The path of each name in `path`, the longest first.
fn prefixes(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends_name =
        |&end: &usize| path[end - 1] != b'/' && path.get(end).is_none_or(|&it| it == b'/');
    (1..=path.len()).rev().filter(ends_name).map(|end| &path[..end])
}
