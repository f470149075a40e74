//! Finds the paths that match a glob, a bounded part of the namespace in each call.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use gfs_schema::common::User;
use gfs_schema::limits::{
    GLOB_BYTES_MAX, HEADER_BYTES_MAX, LIST_ENTRIES_MAX, NAME_BYTES_MAX, PATH_BYTES_MAX,
};
use gfs_schema::master::{Entry, FindCall, FindReply, NodeRef};
use gfs_schema::{Error, ErrorCode, FileId, Result};
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::View;
use crate::state::{Node, READ, ROOT, SEARCH, State};
use crate::visitor::Visitor;

/// The work of one call. Visiting a node costs one, and one more for each 64 bytes of its path,
/// which also bounds the reply.
const WORK_MAX: usize = 4096;

/// A client may cut `next` to this length, and would then go round in circles. So a `next` that is
/// as long ends with a zero byte, which shows that it came back whole.
const NEXT_CUT_BYTES: usize = PATH_BYTES_MAX + NAME_BYTES_MAX;
/// A path comes back as `after`, so it must fit into a call.
const FOUND_PATH_BYTES_MAX: usize = HEADER_BYTES_MAX / 4;

struct Pattern<'a> {
    glob: GlobSet,
    /// Every match lies below this directory. It ends with a slash.
    directory: &'a [u8],
    /// The next name of every match starts with this.
    stem: &'a [u8],
    /// No match lies more levels than this below `directory`.
    depth_max: usize,
}

impl<'a> Pattern<'a> {
    fn new(glob: &'a [u8]) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| ErrorCode::Invalid.because(cause);
        let text = str::from_utf8(glob).ok();
        let text = text.filter(|text| text.starts_with('/') && text.len() <= GLOB_BYTES_MAX);
        let rule = format!("a glob starts with /, and has at most {GLOB_BYTES_MAX} bytes of UTF-8");
        let text = text.ok_or_else(|| invalid(&rule))?;
        let parsed = GlobBuilder::new(text).literal_separator(true).empty_alternates(true).build();
        let set = parsed.and_then(|parsed| GlobSetBuilder::new().add(parsed).build());
        let literal = &text[..text.find(['*', '?', '[', '{', '\\']).unwrap_or(text.len())];
        let (directory, stem) = literal.split_at(literal.rfind('/').map_or(0, |slash| slash + 1));
        let rest = &text[directory.len()..];
        Ok(Self {
            glob: set.map_err(|error| invalid(error.kind()))?,
            directory: directory.as_bytes(),
            stem: stem.as_bytes(),
            depth_max: if rest.contains("**") { usize::MAX } else { rest.split('/').count() },
        })
    }
}

/// A directory that is being gone through.
struct Level {
    id: FileId,
    /// The length of its path, with a final slash.
    path_bytes: usize,
    /// The name that was visited last.
    after: Bytes,
}

/// Depth first, in order of name.
struct Walk<'a> {
    state: &'a State,
    user: Option<&'a User>,
    pattern: &'a Pattern<'a>,
    levels: Vec<Level>,
    /// Of the node that was visited last.
    path: Vec<u8>,
}

impl<'a> Walk<'a> {
    /// Goes on behind the path `after`, whether or not that still exists.
    fn new(
        state: &'a State,
        user: Option<&'a User>,
        pattern: &'a Pattern<'a>,
        after: &[u8],
    ) -> Result<Self> {
        let rest = after.strip_prefix(pattern.directory).or(after.is_empty().then_some(after));
        let foreign = || ErrorCode::Invalid.because("`after` is not from a search for this glob");
        let (rest, path) = (rest.ok_or_else(foreign)?, pattern.directory.to_vec());
        let mut walk = Self { state, user, pattern, levels: Vec::new(), path };
        if let Some(id) = names(pattern.directory).try_fold(ROOT, |id, name| state.child(id, name))
            && state.check(user, &NodeRef::Id(id), READ | SEARCH).is_ok()
        {
            walk.levels.push(Level { id, path_bytes: walk.path.len(), after: Bytes::new() });
        }
        for (depth, name) in names(rest).enumerate() {
            let Some(level) = walk.levels.get(depth) else { break };
            walk.visit(Bytes::copy_from_slice(name), state.child(level.id, name));
        }
        Ok(walk)
    }

    /// Moves to an entry of the deepest level, and into it if it may hold a match.
    fn visit(&mut self, name: Bytes, id: Option<FileId>) {
        let level = self.levels.last_mut().expect("an entry has a level");
        self.path.resize(level.path_bytes - 1, 0);
        self.path.push(b'/');
        self.path.extend_from_slice(&name);
        level.after = name;
        let path_bytes = self.path.len() + 1;
        let may_hold = self.levels.len() < self.pattern.depth_max;
        let is_open = |node: Node| {
            node.is_directory()
                && self.user.is_none_or(|user| self.state.allows(&node, user, READ | SEARCH))
        };
        let below = id.filter(|id| may_hold && self.state.node(*id).is_some_and(is_open));
        self.levels.extend(below.map(|id| Level { id, path_bytes, after: Bytes::new() }));
    }

    fn next_entry(&self, level: &Level) -> Option<(Bytes, FileId)> {
        let stem = if self.levels.len() == 1 { self.pattern.stem } else { b"" };
        if level.after[..] < *stem
            && let Some(id) = self.state.child(level.id, stem)
        {
            return Some((Bytes::copy_from_slice(stem), id));
        }
        let next = self.state.children(level.id, stem.max(&level.after)).next();
        next.filter(|(name, _)| name.starts_with(stem))
    }

    fn next(&mut self) -> Option<FileId> {
        loop {
            match self.next_entry(self.levels.last()?) {
                Some((name, id)) => {
                    self.visit(name, Some(id));
                    return Some(id);
                }
                None => drop(self.levels.pop()),
            }
        }
    }
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

fn next_from(mut path: Vec<u8>) -> Bytes {
    path.extend((path.len() >= NEXT_CUT_BYTES).then_some(0));
    path.into()
}

fn path_from(after: &[u8]) -> Result<&[u8]> {
    let whole = after.strip_suffix(&[0]).or((after.len() < NEXT_CUT_BYTES).then_some(after));
    whole.ok_or_else(|| {
        ErrorCode::Invalid.because("the tree is too deep for this client: upgrade it")
    })
}

impl View {
    pub async fn find(&self, visitor: &Visitor, call: FindCall) -> Result<FindReply> {
        let pattern = Pattern::new(&call.glob)?;
        self.log.confirm().await?;
        let mut reply = self.find_now(visitor, &pattern, &call)?;
        self.update_times(reply.entries.iter_mut().map(|it| &mut it.info)).await;
        Ok(reply)
    }

    fn find_now(&self, visitor: &Visitor, pattern: &Pattern, call: &FindCall) -> Result<FindReply> {
        let state = self.log.state();
        let mut walk = Walk::new(&state, visitor.user()?, pattern, path_from(&call.after)?)?;
        let (mut entries, mut work) = (Vec::new(), 0);
        let entry = |path: &[u8], id| {
            Ok::<_, Error>(Entry { name: path.to_vec().into(), info: self.node_info(visitor, id)? })
        };
        if call.glob == "/" {
            return Ok(FindReply { entries: vec![entry(b"/", ROOT)?], next: Bytes::new() });
        }
        while entries.len() < call.limit.clamp(1, LIST_ENTRIES_MAX) as usize && work < WORK_MAX {
            let Some(id) = walk.next() else {
                return Ok(FindReply { entries, next: Bytes::new() });
            };
            if walk.path.len() > FOUND_PATH_BYTES_MAX {
                let why =
                    format!("a search cannot go into paths of over {FOUND_PATH_BYTES_MAX} bytes");
                return Err(ErrorCode::TooLarge.because(why));
            }
            work += 1 + walk.path.len() / 64;
            if pattern.glob.is_match(OsStr::from_bytes(&walk.path)) {
                entries.push(entry(&walk.path, id)?);
            }
        }
        Ok(FindReply { entries, next: next_from(walk.path) })
    }
}
