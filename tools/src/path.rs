//! Paths in the cluster, which are bytes.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser, ValueParserFactory};
use gfs_client::blocking::Client;
use gfs_client::limits::PATH_BYTES_MAX;
use gfs_client::{ErrorKind, FileId, path_in};

use crate::escape::Escaped;
use crate::failure::of_client;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GfsPath {
    bytes: Vec<u8>,
    /// It was typed with a final slash, `.` or `..`, which says that it is a directory.
    pub slash: bool,
}

impl GfsPath {
    /// Drops repeated slashes. The master judges the names.
    pub fn parse(text: OsString) -> Result<Self, &'static str> {
        let mut bytes = text.into_vec();
        if !bytes.starts_with(b"/") {
            return Err("a path in the cluster starts with /");
        }
        bytes.dedup_by(|next, previous| (*previous, *next) == (b'/', b'/'));
        let slash = bytes.ends_with(b"/") || last_name(&bytes).is_none();
        Ok(Self { bytes, slash })
    }

    /// A path that the master gave.
    pub fn from_cluster(bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), slash: false }
    }

    pub fn is_root(&self) -> bool {
        self.bytes == b"/"
    }

    /// The path without a final slash, as reports show it.
    pub fn tidy(&self) -> &[u8] {
        self.bytes.strip_suffix(b"/").filter(|_| !self.is_root()).unwrap_or(&self.bytes)
    }

    pub fn name(&self) -> Option<&[u8]> {
        last_name(&self.bytes)
    }

    pub fn join(&self, relative: &[u8]) -> Self {
        let separator: &[u8] = if self.is_root() || relative.is_empty() { b"" } else { b"/" };
        Self { bytes: [self.tidy(), separator, relative].concat(), slash: false }
    }

    /// All before the last slash, or the root.
    pub fn parent(&self) -> Self {
        let slash = self.tidy().iter().rposition(|&byte| byte == b'/').unwrap_or_default();
        Self::from_cluster(&self.bytes[..slash.max(1)])
    }

    /// Where something called `name` goes when this is its destination: inside, if this leads to a
    /// directory.
    pub fn destination(&self, client: &Client, name: &[u8]) -> Result<Self> {
        let leads_nowhere = [
            ErrorKind::NotFound,
            ErrorKind::NotADirectory,
            ErrorKind::LinkLoop,
            ErrorKind::InvalidInput,
        ];
        let inside = self.slash
            || match client.look_up(self, true) {
                Err(error) if leads_nowhere.contains(&error.kind()) => false,
                found => found?.is_dir(),
            };
        Ok(if inside { self.join(name) } else { self.clone() })
    }
}

/// The last name of a path, local or not, unless that is the root or ends in `.` or `..`.
pub fn last_name(path: &[u8]) -> Option<&[u8]> {
    let last = path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty());
    last.filter(|name| !matches!(*name, b"." | b".."))
}

pub fn if_found<T>(outcome: gfs_client::Result<T>) -> gfs_client::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// For following a link: one that cannot be followed points to no file, so only an outage is an error.
pub fn if_reachable<T>(outcome: gfs_client::Result<T>) -> gfs_client::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::Unavailable => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// A name in a tree: its whole path for people, and a path that is never too long for the master.
pub struct Place {
    path: GfsPath,
    sent: Vec<u8>,
}

impl Place {
    /// The top of a tree, or a file by itself.
    pub fn resolve(client: &Client, path: &GfsPath) -> Result<Self> {
        Ok(Self { path: path.clone(), sent: client.resolve(path)?.into() })
    }

    /// An entry of this directory, which has this id. Unlike [`Self::inside`] it starts at the root
    /// while that fits, so that the trash and the request log get whole paths.
    pub fn child(&self, id: FileId, name: &[u8]) -> Self {
        let sent = GfsPath::from_cluster(&self.sent).join(name).bytes;
        match sent.len() {
            ..=PATH_BYTES_MAX => Self { path: self.path.join(name), sent },
            _ => Self::inside(id, &self.path, name),
        }
    }

    /// The client follows no symbolic link at such a place.
    pub fn inside(directory: FileId, path: &GfsPath, name: &[u8]) -> Self {
        Self { path: path.join(name), sent: path_in(directory, name) }
    }

    pub fn path(&self) -> &GfsPath {
        &self.path
    }

    /// Has an error of the client's name the whole path.
    pub fn explain(&self, error: impl Into<anyhow::Error>) -> anyhow::Error {
        let error = error.into();
        of_client(&error)
            .map(|it| it.clone().naming(&self.sent, self.path.as_ref()).into())
            .unwrap_or(error)
    }
}

impl AsRef<[u8]> for Place {
    fn as_ref(&self) -> &[u8] {
        &self.sent
    }
}

/// With its final slash, by which the client refuses anything but a directory.
impl AsRef<[u8]> for GfsPath {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl fmt::Display for GfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(self.tidy()).fmt(f)
    }
}

impl ValueParserFactory for GfsPath {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new().try_map(Self::parse).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slashes_are_tidied_and_the_root_is_no_special_case() {
        let parse = |text: &str| GfsPath::parse(text.into()).unwrap();
        let (root, dir) = (parse("//"), parse("/a//b/"));
        assert_eq!((dir.tidy(), dir.slash, dir.name()), (&b"/a/b"[..], true, Some(&b"b"[..])));
        assert_eq!(root.name(), None);
        assert_eq!(root.join(b"a/b"), parse("/a/b"));
        assert_eq!(dir.join(b"c").parent(), parse("/a/b"));
        assert_eq!(dir.parent().parent().tidy(), b"/");
        assert_eq!((parse("/a/..").slash, parse("/a/..").name()), (true, None));
    }
}
