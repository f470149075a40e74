//! Checking paths, and naming them in errors.

use std::fmt::{self, Write};

use bytes::Bytes;
use gfs_schema::limits::{NAME_BYTES_MAX, PATH_BYTES_MAX};
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::ROOT;

/// Errors are remembered with their requests, so the middle of a longer path is left out of them.
const SHOWN_BYTES_MAX: usize = 512;

/// A well-formed path.
pub(super) struct Path<'a> {
    given: &'a [u8],
    /// The directory that it starts at.
    pub base: FileId,
    pub names: Vec<&'a [u8]>,
}

impl<'a> Path<'a> {
    /// Repeated and trailing slashes mean nothing.
    pub fn parse(given: &'a [u8]) -> Result<Self> {
        let invalid = |why: &str| Err(ErrorCode::Invalid.because(why).about(Shown(given)));
        if given.len() > PATH_BYTES_MAX {
            return invalid(&format!("a path is at most {PATH_BYTES_MAX} bytes long"));
        }
        let Some((base, rest)) = split_base(given) else {
            return invalid("a path must begin with /");
        };
        if given.contains(&0) {
            return invalid("a path cannot hold a zero byte");
        }
        let names: Vec<_> =
            rest.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).collect();
        if names.iter().any(|name| name.len() > NAME_BYTES_MAX) {
            return invalid(&format!("a name is at most {NAME_BYTES_MAX} bytes long"));
        }
        if names.iter().any(|name| matches!(*name, b"." | b"..")) {
            return invalid("a path cannot hold . or ..");
        }
        Ok(Self { given, base, names })
    }

    /// The one spelling of the first `depth` names.
    pub fn prefix(&self, depth: usize) -> Bytes {
        let names = join(self.names[..depth].iter().copied());
        match self.base {
            ROOT => names,
            base => [format!("#{base}").as_bytes(), &names].concat().into(),
        }
    }

    /// Whether it starts at a directory's id, as every path from a mount does.
    pub fn is_by_id(&self) -> bool {
        self.given.starts_with(b"#")
    }

    /// Empty for the root.
    pub fn last(&self) -> &'a [u8] {
        self.names.last().copied().unwrap_or_default()
    }

    pub fn canonical(&self) -> Bytes {
        self.prefix(self.names.len())
    }

    pub fn error(&self, code: ErrorCode, why: impl fmt::Display) -> Error {
        code.because(why).about(Shown(self.given))
    }

    pub fn exists(&self) -> Error {
        self.error(ErrorCode::Exists, "already exists")
    }

    pub fn is_directory(&self) -> Error {
        self.error(ErrorCode::IsDirectory, "is a directory")
    }

    pub fn not_empty(&self) -> Error {
        self.error(ErrorCode::NotEmpty, "directory not empty")
    }

    pub fn not_found(&self) -> Error {
        self.error(ErrorCode::NotFound, "no such file or directory")
    }

    pub fn not_in_trash(&self) -> Error {
        self.error(ErrorCode::NotFound, "not in the trash")
    }

    /// The first `depth` names lead to a file.
    pub fn not_directory(&self, depth: usize) -> Error {
        if depth == self.names.len() {
            return self.error(ErrorCode::NotDirectory, "not a directory");
        }
        let file = self.prefix(depth);
        self.error(ErrorCode::NotDirectory, format_args!("{} is not a directory", Shown(&file)))
    }
}

/// The directory that a path starts at, and the rest of it.
pub fn split_base(path: &[u8]) -> Option<(FileId, &[u8])> {
    let Some(rest) = path.strip_prefix(b"#") else {
        return path.starts_with(b"/").then_some((ROOT, path));
    };
    let (id, rest) = rest.split_at(rest.iter().position(|it| *it == b'/').unwrap_or(rest.len()));
    Some((std::str::from_utf8(id).ok()?.parse().ok()?, rest))
}

pub(super) fn join<'a>(names: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let mut path = Vec::new();
    for name in names {
        path.push(b'/');
        path.extend_from_slice(name);
    }
    if path.is_empty() { Bytes::from_static(b"/") } else { path.into() }
}

/// A path as text that is safe to print.
pub(super) struct Shown<'a>(pub &'a [u8]);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(path) = self;
        if path.is_empty() {
            return f.write_str("\"\"");
        }
        if path.len() > SHOWN_BYTES_MAX {
            let half = SHOWN_BYTES_MAX / 2;
            return write!(f, "{}...{}", Shown(&path[..half]), Shown(&path[path.len() - half..]));
        }
        String::from_utf8_lossy(path).chars().try_for_each(|letter| {
            f.write_char(if letter.is_control() { char::REPLACEMENT_CHARACTER } else { letter })
        })
    }
}
