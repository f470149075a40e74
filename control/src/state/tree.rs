//! The tree of names: looking things up, and the steps that changes are made of.

use bytes::Bytes;
use gfs_schema::limits::PATH_BYTES_MAX;
use gfs_schema::master::{NodeKind, NodeRef};
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::expiry::Reason;
use super::packing::{Packer, Unpacker};
use super::path::{Path, Shown, join};
use super::usage::Sums;
use super::{Node, ROOT, Stamp, State, keys};

/// A name is stored only in its entry, so finding it from an id takes a search. One path takes at
/// most this many entries.
const NAME_SEARCH_MAX: usize = 2048;

/// How far a path leads.
#[derive(Clone, Copy)]
pub(super) struct Reached {
    pub node: FileId,
    /// The names that it took to get there. If more are left, `node` is a directory.
    pub depth: usize,
    /// `NONE` for the start of the path.
    pub parent: FileId,
}

/// The place in a directory that a path names.
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    pub parent: FileId,
    pub name: &'a [u8],
    pub occupant: Option<FileId>,
}

impl State {
    pub fn resolve(&self, path: &[u8]) -> Result<FileId> {
        self.find(&Path::parse(path)?)
    }

    /// An id also finds a draft and what is in the trash, but not what was purged.
    pub fn resolve_ref(&self, node: &NodeRef) -> Result<FileId> {
        match node {
            NodeRef::Path(path) => self.resolve(path),
            NodeRef::Id(id) => self.usable(*id).map(|_| *id),
        }
    }

    /// As [`Self::resolve_ref`], with the node.
    pub fn look_up(&self, node: &NodeRef) -> Result<(FileId, Node)> {
        match node {
            NodeRef::Path(path) => self.resolve(path).map(|id| (id, self.known(id))),
            NodeRef::Id(id) => self.usable(*id).map(|node| (*id, node)),
        }
    }

    pub fn child(&self, parent: FileId, name: &[u8]) -> Option<FileId> {
        self.table.get(&keys::entry(parent, name)).map(|value| FileId(Unpacker(value).number()))
    }

    /// The entries of a directory whose names sort after `after`, in order.
    pub fn children<'a>(
        &'a self,
        id: FileId,
        after: &[u8],
    ) -> impl Iterator<Item = (Bytes, FileId)> + use<'a> {
        let (prefix, mut start) = (keys::entry(id, b""), keys::entry(id, after));
        start.push(0);
        self.table.from(&start).map_while(move |(key, value)| {
            let name = Bytes::copy_from_slice(key.strip_prefix(&prefix[..])?);
            Some((name, FileId(Unpacker(value).number())))
        })
    }

    /// For messages: where a node is or, if it has no path now, where it was or is meant to go. A
    /// name that lies far into a large directory shows as `<id>`.
    pub fn path_of(&self, id: FileId) -> Option<Bytes> {
        let (mut names, mut budget, mut top) = (Vec::new(), NAME_SEARCH_MAX, None);
        for (id, node) in self.lineage(id).collect::<Vec<_>>().into_iter().rev() {
            if top.is_none() {
                top = Some(node.detached.map(|reason| self.detached(id, reason).path));
                continue;
            }
            let mut entries = self.children(node.parent, b"").take(budget).enumerate();
            let found = entries.find(|(_, (_, child))| *child == id);
            budget -= found.as_ref().map_or(budget, |(passed, _)| *passed);
            names.push(found.map_or_else(|| format!("<{id}>").into(), |(_, (name, _))| name));
        }
        let above = match top? {
            Some(path) if path.is_empty() => return None,
            path => path.unwrap_or_default(),
        };
        let names = above.split(|byte| *byte == b'/').chain(names.iter().map(|name| &name[..]));
        Some(join(names.filter(|name| !name.is_empty())))
    }

    /// The path from the root, as far as that can be found.
    pub(super) fn absolute(&self, path: &Path) -> Bytes {
        if path.base == ROOT {
            return path.canonical();
        }
        let names = join(path.names.iter().copied());
        let above = self.path_of(path.base).filter(|it| it.len() + names.len() <= PATH_BYTES_MAX);
        let above = above.unwrap_or_else(|| format!("/<{}>", path.base).into());
        [above, names].concat().into()
    }

    pub fn has_path(&self, id: FileId) -> bool {
        self.tops(id).any(|(top, _)| top == ROOT)
    }

    /// Whether a node has a path, or is a draft or a snapshot that is about to get one.
    pub fn is_live(&self, id: FileId) -> bool {
        self.tops(id)
            .any(|(_, top)| matches!(top.detached, None | Some(Reason::Draft | Reason::Copy)))
    }

    /// The node, and for each of its names the directories up to the root or a detached node.
    pub fn ancestry(&self, id: FileId) -> impl Iterator<Item = FileId> {
        self.node(id).into_iter().flat_map(move |node| {
            let above = self.parents(id, &node).flat_map(|parent| self.lineage(parent));
            std::iter::once(id).chain(above.map(|(id, _)| id))
        })
    }

    /// For each of a node's names, the root or the detached node that it is under.
    pub(super) fn tops(&self, id: FileId) -> impl Iterator<Item = (FileId, Node)> {
        self.node(id).into_iter().flat_map(move |node| self.tops_of(id, node))
    }

    fn tops_of(&self, id: FileId, node: Node) -> impl Iterator<Item = (FileId, Node)> {
        self.parents(id, &node).map(move |parent| self.lineage(parent).last().unwrap_or((id, node)))
    }

    /// The node and the directories above one of its names.
    pub(super) fn lineage(&self, mut next: FileId) -> impl Iterator<Item = (FileId, Node)> {
        std::iter::from_fn(move || {
            let id = Some(next).filter(|id| *id != FileId::NONE)?;
            let node = self.node(id)?;
            next = node.parent;
            Some((id, node))
        })
    }

    pub(super) fn is_under_root(&self, directory: FileId) -> bool {
        self.lineage(directory).last().is_some_and(|(top, _)| top == ROOT)
    }

    /// A node that clients may still read and write by its id.
    pub(super) fn usable(&self, id: FileId) -> Result<Node> {
        let is_kept = |(_, top): (FileId, Node)| {
            matches!(top.detached, None | Some(Reason::Draft | Reason::Trashed))
        };
        let node = self.node(id).filter(|node| self.tops_of(id, *node).any(is_kept));
        node.ok_or_else(|| {
            self.error_about(id, ErrorCode::NotFound, "no such file: it was removed")
        })
    }

    /// A file that clients may read and write by its id.
    pub fn file(&self, id: FileId) -> Result<Node> {
        let node = self.usable(id)?;
        self.check_file(id, &node).map(|()| node)
    }

    pub fn check_file(&self, id: FileId, node: &Node) -> Result<()> {
        match node.kind {
            NodeKind::File => Ok(()),
            NodeKind::Directory => {
                Err(self.error_about(id, ErrorCode::IsDirectory, "is a directory"))
            }
            NodeKind::Symlink => {
                Err(self.error_about(id, ErrorCode::Invalid, "is a symbolic link"))
            }
            _ => Err(self.error_about(id, ErrorCode::Invalid, "is a special file")),
        }
    }

    pub fn error_about(&self, id: FileId, code: ErrorCode, why: &str) -> Error {
        match self.path_of(id) {
            Some(path) => code.because(why).about(Shown(&path)),
            None => code.because(why).about(format_args!("file {id}")),
        }
    }

    /// Follows a path for as long as its names exist.
    pub(super) fn walk(&self, path: &Path) -> Result<Reached> {
        if path.base != ROOT {
            match self.node(path.base) {
                Some(base) if !base.is_directory() => return Err(path.not_directory(0)),
                _ if !self.is_under_root(path.base) => return Err(path.not_found()),
                _ => {}
            }
        }
        let mut at = Reached { node: path.base, depth: 0, parent: FileId::NONE };
        for name in &path.names {
            let look_up = || self.child(at.node, name);
            let child = match at.depth + 1 < path.names.len() {
                true => self.shortcuts.get_or(&keys::entry(at.node, name), look_up),
                false => look_up(),
            };
            match child {
                Some(node) => at = Reached { node, depth: at.depth + 1, parent: at.node },
                None if self.known(at.node).is_directory() => break,
                None => return Err(path.not_directory(at.depth)),
            }
        }
        Ok(at)
    }

    pub(super) fn find(&self, path: &Path) -> Result<FileId> {
        self.reach(path).map(|at| at.node)
    }

    /// Follows a path that must exist.
    pub(super) fn reach(&self, path: &Path) -> Result<Reached> {
        Some(self.walk(path)?)
            .filter(|at| at.depth == path.names.len())
            .ok_or_else(|| path.not_found())
    }

    /// The directory must exist. The start of the path occupies a slot that has none.
    pub(super) fn slot<'a>(&self, path: &Path<'a>) -> Result<Slot<'a>> {
        let Reached { node, depth, parent } = self.walk(path)?;
        let name = path.last();
        match path.names.len() - depth {
            0 => Ok(Slot { parent, name, occupant: Some(node) }),
            1 => Ok(Slot { parent: node, name, occupant: None }),
            _ => {
                let missing = path.prefix(depth + 1);
                let why = format_args!("no such directory as {}", Shown(&missing));
                Err(path.error(ErrorCode::NotFound, why))
            }
        }
    }

    pub(super) fn put_entry(&mut self, parent: FileId, name: &[u8], id: FileId) {
        let mut value = Packer::new();
        value.number(id.0);
        let key = keys::entry(parent, name);
        self.shortcuts.forget(&key);
        self.table.put(&key, &value.0);
    }

    pub(super) fn delete_entry(&mut self, parent: FileId, name: &[u8]) {
        let key = keys::entry(parent, name);
        self.shortcuts.forget(&key);
        self.table.delete(&key);
    }

    /// Stores a node under a name that is free.
    pub(super) fn link(&mut self, id: FileId, node: Node, at: (FileId, &[u8]), stamp: Stamp) {
        self.end_run(at.0);
        self.attach(id, node, at, stamp);
    }

    /// As [`Self::link`], but the directory's run of removals goes on.
    pub(super) fn attach(&mut self, id: FileId, node: Node, at: (FileId, &[u8]), stamp: Stamp) {
        let (parent, name) = at;
        self.put_entry(parent, name, id);
        self.put_node(id, &Node { parent, detached: None, ..node });
        self.change_entries(parent, &node, true, stamp);
        self.lead_to_writable(id);
    }

    /// The caller must link or detach the node that this returns, or have it fall back on another name.
    pub(super) fn unlink(
        &mut self,
        id: FileId,
        (parent, name): (FileId, &[u8]),
        stamp: Stamp,
    ) -> Node {
        let node = self.by_name_in(id, parent);
        self.delete_entry(node.parent, name);
        self.change_entries(node.parent, &node, false, stamp);
        self.stop_leading(node.parent, id);
        node
    }

    fn change_entries(&mut self, directory: FileId, child: &Node, comes: bool, stamp: Stamp) {
        let (gain, loss) =
            if comes { (child.weight(), Sums::NONE) } else { (Sums::NONE, child.weight()) };
        let mut node = self.known(directory);
        let more = i32::from(child.is_directory()) * if comes { 1 } else { -1 };
        node.subdirectories = node.subdirectories.saturating_add_signed(more);
        node.below = node.below.changed(gain, loss);
        node.modify(stamp.wall_ns);
        self.put_node(directory, &node);
        self.charge(node.parent, gain, loss);
    }
}
