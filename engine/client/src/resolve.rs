//! Turns a path into one that the master takes.
//!
//! The master follows no symbolic link, refuses `.` and `..`, and bounds a path's length. It says
//! "not a directory" where a link is in the way, so most calls try the path as it is, and only then
//! resolve it. A path that starts at a directory's id is always sent as it is.

use std::collections::VecDeque;

use bytes::Bytes;
use gfs_schema::FileId;
use gfs_schema::limits::{NAME_BYTES_MAX, PATH_BYTES_MAX};
use gfs_schema::master::{NodeKind, NodeRef, StatCall};

use crate::client::{checked, named};
use crate::{Client, Error, ErrorKind, Metadata, Result};

/// This is the limit that Linux has.
const LINKS_FOLLOWED_MAX: usize = 40;
/// The most bytes of names that one look-up adds. Twice as many fit into a path behind an id.
const STRETCH_BYTES_MAX: usize = PATH_BYTES_MAX / 2 - 32;

/// What a call does about a symbolic link that its path ends in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LastLink {
    Follow,
    Keep,
}

pub(crate) fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

pub(crate) fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

fn is_ordinary(name: &[u8]) -> bool {
    !is_dots(name) && name.len() <= NAME_BYTES_MAX
}

/// The directories from the root to where a resolution has got.
#[derive(Default)]
struct Ancestors {
    names: Vec<Bytes>,
    /// Some of them, each as its depth and its id, for paths that would be too long from the root.
    anchors: Vec<(usize, FileId)>,
}

impl Ancestors {
    fn go_up(&mut self) {
        self.names.pop();
        self.anchors.retain(|(depth, _)| *depth <= self.names.len());
    }

    fn needs_anchor(&self) -> bool {
        let depth = self.anchors.last().map_or(0, |(depth, _)| *depth);
        self.names[depth..].iter().map(|name| name.len() + 1).sum::<usize>() > STRETCH_BYTES_MAX
    }

    /// The path of `more` below the last directory. It starts at the root if that fits.
    fn path_of(&self, more: &[Bytes]) -> Bytes {
        let join = |start: String, depth: usize| {
            let mut path = start.into_bytes();
            for name in self.names[depth..].iter().chain(more) {
                path.push(b'/');
                path.extend_from_slice(name);
            }
            path
        };
        match (join(String::new(), 0), self.anchors.last()) {
            (path, _) if path.is_empty() => Bytes::from_static(b"/"),
            (path, Some(&(depth, id))) if path.len() > PATH_BYTES_MAX => {
                join(format!("#{id}"), depth).into()
            }
            (path, _) => path.into(),
        }
    }
}

/// One path on its way to being resolved.
struct Resolution {
    ancestors: Ancestors,
    ahead: VecDeque<Bytes>,
    last: LastLink,
    /// The path ends with a slash.
    wants_directory: bool,
    links_followed: usize,
    /// The most names for one look-up. It is halved to find the one that is no directory.
    stride: usize,
}

impl Resolution {
    fn new(path: &[u8], last: LastLink) -> Self {
        Self {
            ancestors: Ancestors::default(),
            ahead: names(path).map(Bytes::copy_from_slice).collect(),
            last,
            wants_directory: path.ends_with(b"/"),
            links_followed: 0,
            stride: usize::MAX,
        }
    }

    async fn run(mut self, client: &Client) -> Result<Bytes> {
        let look_up = |path| client.ask(StatCall { node: NodeRef::Path(path) });
        loop {
            self.pass_dots()?;
            if self.ancestors.needs_anchor() {
                let id = look_up(self.ancestors.path_of(&[])).await?.info.id;
                self.ancestors.anchors.push((self.ancestors.names.len(), id));
            }
            let count = self.stretch();
            let (is_end, ahead) = (count == self.ahead.len(), self.ahead.make_contiguous());
            if count == 0 {
                return Ok(self.ancestors.path_of(ahead));
            }
            let path = self.ancestors.path_of(&ahead[..count]);
            let info = match look_up(path.clone()).await {
                Ok(reply) => reply.info,
                Err(error) if error.kind() == ErrorKind::NotADirectory && count > 1 => {
                    self.stride = count / 2;
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::NotFound => return self.stop_at(error),
                Err(error) => return Err(error),
            };
            let not_directory =
                || Error::new(ErrorKind::NotADirectory, "not a directory").at(&path);
            match info.kind {
                NodeKind::Symlink if !is_end || self.last == LastLink::Follow => {
                    self.ancestors.names.extend(self.ahead.drain(..count - 1));
                    self.follow(&info.target)?;
                }
                NodeKind::Directory if !is_end => {
                    self.ancestors.names.extend(self.ahead.drain(..count))
                }
                kind if is_end && (kind == NodeKind::Directory || !self.wants_directory) => {
                    return Ok(path);
                }
                _ if is_end => return Err(not_directory()),
                _ => return self.stop_at(not_directory()),
            }
        }
    }

    fn pass_dots(&mut self) -> Result<()> {
        while let Some(name) = self.ahead.pop_front_if(|name| !is_ordinary(name)) {
            match &name[..] {
                b"." => {}
                b".." => self.ancestors.go_up(),
                _ => {
                    let rule = format!("a name is at most {NAME_BYTES_MAX} bytes long");
                    return Err(Error::new(ErrorKind::InvalidInput, rule));
                }
            }
        }
        Ok(())
    }

    /// How many of the next names are looked up together. It is 0 if none needs it.
    fn stretch(&self) -> usize {
        let spared = usize::from(self.last == LastLink::Keep && !self.wants_directory);
        let candidates = self.ahead.len().saturating_sub(spared).min(self.stride);
        let mut bytes = 0;
        let fits = |name: &&Bytes| {
            bytes += name.len() + 1;
            is_ordinary(name) && bytes <= STRETCH_BYTES_MAX
        };
        self.ahead.iter().take(candidates).take_while(fits).count()
    }

    /// Puts `target` in the place of the next name.
    fn follow(&mut self, target: &[u8]) -> Result<()> {
        self.links_followed += 1;
        if self.links_followed > LINKS_FOLLOWED_MAX {
            return Err(Error::new(ErrorKind::LinkLoop, "too many levels of symbolic links"));
        }
        self.ahead.pop_front();
        self.wants_directory |= self.ahead.is_empty() && target.ends_with(b"/");
        if target.starts_with(b"/") {
            self.ancestors = Ancestors::default();
        }
        names(target).rev().for_each(|name| self.ahead.push_front(Bytes::copy_from_slice(name)));
        self.stride = usize::MAX;
        Ok(())
    }

    /// The path leads no further. The call may be meant to make what is missing, so the master gets
    /// the rest to judge, unless it would misread it.
    fn stop_at(mut self, error: Error) -> Result<Bytes> {
        let path = self.ancestors.path_of(self.ahead.make_contiguous());
        let is_plain = path.len() <= PATH_BYTES_MAX
            && self.ahead.iter().all(|name| is_ordinary(name))
            && !(self.wants_directory && self.last == LastLink::Follow);
        if is_plain { Ok(path) } else { Err(error) }
    }
}

impl Client {
    /// A handle to the same connection that sends every path as it is. Its calls follow no symbolic
    /// link and refuse `.` and `..`, and none of them needs a look-up first.
    #[must_use]
    pub fn without_resolving(&self) -> Self {
        let mut client = self.clone();
        client.resolves = false;
        client
    }

    pub(crate) fn follows_links(&self, path: &[u8]) -> bool {
        self.resolves && path.starts_with(b"/")
    }

    /// Whether the master reads the path as is meant, if there is no link in it.
    pub(crate) fn is_direct(&self, path: &[u8]) -> bool {
        !self.follows_links(path)
            || path == b"/"
            || (path.len() <= PATH_BYTES_MAX
                && !path.ends_with(b"/")
                && names(path).all(is_ordinary))
    }

    /// The path of what `path` leads to, with no symbolic link, `.` or `..` in it. That need not
    /// exist. If it is too deep for [`PATH_BYTES_MAX`], the result starts at a directory's id.
    pub async fn resolve(&self, path: impl AsRef<[u8]>) -> Result<Bytes> {
        self.resolve_as(path.as_ref(), LastLink::Follow).await
    }

    /// As [`Self::resolve`], but a symbolic link that the path ends in is not followed.
    pub async fn resolve_parent(&self, path: impl AsRef<[u8]>) -> Result<Bytes> {
        self.resolve_as(path.as_ref(), LastLink::Keep).await
    }

    /// As [`Self::stat`] or [`Self::stat_link`], but the size is as in a listing, so it works while
    /// chunkservers are down.
    #[doc(hidden)]
    pub async fn look_up(&self, path: impl AsRef<[u8]>, follow: bool) -> Result<Metadata> {
        let call = |path| async {
            Ok(Metadata::new(&self.ask(StatCall { node: NodeRef::Path(path) }).await?.info))
        };
        self.describe(path.as_ref(), follow, call).await
    }

    /// Makes a call that describes a symbolic link like anything else.
    pub(crate) async fn describe<F: Future<Output = Result<Metadata>>>(
        &self,
        path: &[u8],
        follow: bool,
        call: impl Fn(Bytes) -> F,
    ) -> Result<Metadata> {
        let last = if follow || path.ends_with(b"/") { LastLink::Follow } else { LastLink::Keep };
        let call = &call;
        let refusing_links = |sent| async move {
            let found: Metadata = call(sent).await?;
            if found.is_symlink() && last == LastLink::Follow && self.follows_links(path) {
                return Err(Error::new(ErrorKind::InvalidInput, "is a symbolic link"));
            }
            Ok(found)
        };
        self.at_path(path, last, refusing_links).await
    }

    pub(crate) async fn resolve_as(&self, path: &[u8], last: LastLink) -> Result<Bytes> {
        if !self.follows_links(path) {
            return checked(path);
        }
        Box::pin(Resolution::new(path, last).run(self)).await.map_err(|error| named(error, path))
    }

    /// Makes a call with what `path` leads to. To have a last link followed, the call must fail on it.
    pub(crate) async fn at_path<T, F: Future<Output = Result<T>>>(
        &self,
        path: &[u8],
        last: LastLink,
        call: impl Fn(Bytes) -> F,
    ) -> Result<T> {
        if self.is_direct(path) {
            match call(checked(path)?).await {
                Err(error) if self.follows_links(path) && may_come_from_link(&error, last) => {}
                outcome => return outcome.map_err(|error| named(error, path)),
            }
        }
        call(self.resolve_as(path, last).await?).await.map_err(|error| named(error, path))
    }
}

fn may_come_from_link(error: &Error, last: LastLink) -> bool {
    error.kind() == ErrorKind::NotADirectory
        || (error.kind() == ErrorKind::InvalidInput && last == LastLink::Follow)
}
