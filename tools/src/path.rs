//! Paths in the cluster, which are bytes.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser, ValueParserFactory};
use gfs_client::ErrorKind;
use gfs_client::blocking::Client;

use crate::escape::Escaped;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GfsPath {
    bytes: Vec<u8>,
    /// It was typed with a final slash, which says that it is a directory.
    pub slash: bool,
}

impl GfsPath {
    /// Drops repeated and final slashes. The master judges the names.
    pub fn parse(text: OsString) -> Result<Self, &'static str> {
        let mut bytes = text.into_vec();
        if !bytes.starts_with(b"/") {
            return Err("a path in the cluster starts with /");
        }
        bytes.dedup_by(|next, previous| (*previous, *next) == (b'/', b'/'));
        let slash = bytes.ends_with(b"/");
        if slash && bytes.len() > 1 {
            bytes.pop();
        }
        Ok(Self { bytes, slash })
    }

    /// One that the master gave.
    pub fn from_cluster(bytes: &[u8]) -> Self {
        Self { bytes: bytes.into(), slash: false }
    }

    pub fn is_root(&self) -> bool {
        self.bytes == b"/"
    }

    /// The last name, which the root lacks.
    pub fn name(&self) -> Option<&[u8]> {
        self.bytes.rsplit(|&byte| byte == b'/').next().filter(|name| !name.is_empty())
    }

    pub fn join(&self, relative: &[u8]) -> Self {
        let separator: &[u8] = if self.is_root() || relative.is_empty() { b"" } else { b"/" };
        Self { bytes: [&self.bytes, separator, relative].concat(), slash: false }
    }

    /// What follows `ancestor`, which this must start with.
    pub fn below(&self, ancestor: &Self) -> &[u8] {
        let rest = &self.bytes[ancestor.bytes.len()..];
        rest.strip_prefix(b"/").unwrap_or(rest)
    }

    /// Where something called `name` goes when this is its destination: inside, if this is a
    /// directory.
    pub fn destination(&self, client: &Client, name: &[u8]) -> Result<Self> {
        let inside = self.slash
            || match client.list_page(self, "", 1) {
                Ok(_) => true,
                Err(error)
                    if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
                {
                    false
                }
                Err(error) => return Err(error.into()),
            };
        Ok(if inside { self.join(name) } else { self.clone() })
    }
}

impl AsRef<[u8]> for GfsPath {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl fmt::Display for GfsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.bytes).fmt(f)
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
        assert_eq!((dir.as_ref(), dir.slash, dir.name()), (&b"/a/b"[..], true, Some(&b"b"[..])));
        assert_eq!(root.name(), None);
        assert_eq!(root.join(b"a/b"), parse("/a/b"));
        assert_eq!(dir.below(&root), b"a/b");
        assert_eq!(dir.join(b"c").below(&dir), b"c");
        assert_eq!(dir.join(b"").below(&dir), b"");
    }
}
