//! The tree of names: looking things up, and the steps that changes are made of.

use std::ops::Bound;

use bytes::Bytes;
use gfs_schema::checkpoint::Reason;
use gfs_schema::master::{NodeKind, NodeRef};
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::path::{Path, Shown, join};
use super::{Node, ROOT, Stamp, State};

/// How far a path leads.
#[derive(Clone, Copy)]
pub(super) struct Reached {
    pub node: FileId,
    /// The names that it took to get there. If more are left, `node` is a directory.
    pub depth: usize,
}

/// The place in a directory that a path names.
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    pub parent: FileId,
    pub name: &'a [u8],
    pub occupant: Option<FileId>,
}

impl State {
    pub fn node(&self, id: FileId) -> Option<&Node> {
        self.nodes.get(&id)
    }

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

    /// The entries of a directory whose names sort after `after`, in order.
    pub fn children<'a>(
        &'a self,
        id: FileId,
        after: &[u8],
    ) -> impl Iterator<Item = (&'a Bytes, FileId)> + use<'a> {
        self.entries
            .range((Bound::Excluded((id, Bytes::copy_from_slice(after))), Bound::Unbounded))
            .take_while(move |((parent, _), _)| *parent == id)
            .map(|((_, name), child)| (name, *child))
    }

    /// Where a node is. If it has no path now, where it was or, for a draft, is meant to go.
    pub fn path_of(&self, id: FileId) -> Option<Bytes> {
        let top = self.ancestry(id).last()?;
        let below: Vec<_> = self.ancestry(id).map(|id| &self.nodes[&id].name[..]).collect();
        let above = self.detached.get(&top).map_or(&[][..], |detached| &detached.path);
        let names = above.split(|byte| *byte == b'/').chain(below.into_iter().rev());
        Some(join(names.filter(|name| !name.is_empty())))
    }

    /// Whether a node has a path or is a draft.
    pub fn is_live(&self, id: FileId) -> bool {
        self.nodes.contains_key(&id) && matches!(self.fate(id), None | Some(Reason::Draft))
    }

    /// The node, its parent, and so on up to the root or a detached node.
    pub(super) fn ancestry(&self, id: FileId) -> impl Iterator<Item = FileId> {
        let first = self.nodes.contains_key(&id).then_some(id);
        std::iter::successors(first, |id| {
            Some(self.nodes[id].parent).filter(|parent| *parent != FileId::NONE)
        })
    }

    /// Why a node has no path.
    fn fate(&self, id: FileId) -> Option<Reason> {
        Some(self.detached.get(&self.ancestry(id).last()?)?.reason)
    }

    /// A node that clients may still read and write by its id.
    pub(super) fn usable(&self, id: FileId) -> Result<&Node> {
        match (self.nodes.get(&id), self.fate(id)) {
            (Some(node), None | Some(Reason::Draft | Reason::Trashed)) => Ok(node),
            _ => Err(self.error_about(id, ErrorCode::NotFound, "no such file: it was removed")),
        }
    }

    pub fn error_about(&self, id: FileId, code: ErrorCode, why: &str) -> Error {
        match self.path_of(id) {
            Some(path) => code.because(why).about(Shown(&path)),
            None => code.because(why).about(format_args!("file {id}")),
        }
    }

    pub(super) fn node_mut(&mut self, id: FileId) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node was looked up before")
    }

    pub(super) fn child(&self, parent: FileId, name: &[u8]) -> Option<FileId> {
        self.entries.get(&(parent, Bytes::copy_from_slice(name))).copied()
    }

    pub(super) fn has_children(&self, id: FileId) -> bool {
        self.children(id, b"").next().is_some()
    }

    /// Follows a path for as long as its names exist.
    pub(super) fn walk(&self, path: &Path) -> Result<Reached> {
        let mut node = ROOT;
        for (depth, name) in path.names.iter().enumerate() {
            match self.child(node, name) {
                Some(child) => node = child,
                None if self.nodes[&node].is_directory() => return Ok(Reached { node, depth }),
                None => return Err(path.not_directory(depth)),
            }
        }
        Ok(Reached { node, depth: path.names.len() })
    }

    pub(super) fn find(&self, path: &Path) -> Result<FileId> {
        let Reached { node, depth } = self.walk(path)?;
        if depth == path.names.len() { Ok(node) } else { Err(path.not_found()) }
    }

    /// The directory must exist. The root occupies a slot that has none.
    pub(super) fn slot<'a>(&self, path: &Path<'a>) -> Result<Slot<'a>> {
        let Reached { node, depth } = self.walk(path)?;
        let name = path.names.last().copied().unwrap_or_default();
        match path.names.len() - depth {
            0 => Ok(Slot { parent: self.nodes[&node].parent, name, occupant: Some(node) }),
            1 => Ok(Slot { parent: node, name, occupant: None }),
            _ => {
                let missing = path.prefix(depth + 1);
                let why = format_args!("no such directory as {}", Shown(&missing));
                Err(path.error(ErrorCode::NotFound, why))
            }
        }
    }

    /// A node that the caller must link or detach.
    pub(super) fn make_node(&mut self, kind: NodeKind, goal: u8, stamp: Stamp) -> FileId {
        let id = self.next_file;
        self.next_file = FileId(id.0 + 1);
        self.nodes.insert(id, Node::new(kind, goal, stamp.wall_ns));
        id
    }

    /// Makes a node in a directory, with that directory's goal.
    pub(super) fn make_child(
        &mut self,
        parent: FileId,
        name: &[u8],
        kind: NodeKind,
        stamp: Stamp,
    ) -> FileId {
        let id = self.make_node(kind, self.nodes[&parent].goal, stamp);
        self.link(id, parent, name, stamp);
        self.count_in(id);
        id
    }

    /// Makes a chain of directories, and returns the last.
    pub(super) fn make_directories(
        &mut self,
        top: FileId,
        names: &[&[u8]],
        stamp: Stamp,
    ) -> FileId {
        let kind = NodeKind::Directory;
        names.iter().fold(top, |parent, name| self.make_child(parent, name, kind, stamp))
    }

    pub(super) fn link(&mut self, id: FileId, parent: FileId, name: &[u8], stamp: Stamp) {
        let name = Bytes::copy_from_slice(name);
        let replaced = self.entries.insert((parent, name.clone()), id);
        assert!(replaced.is_none(), "a name is linked only where it is free");
        let node = self.node_mut(id);
        (node.parent, node.name) = (parent, name);
        self.node_mut(parent).modified_ns = stamp.wall_ns;
    }

    pub(super) fn unlink(&mut self, id: FileId, stamp: Stamp) {
        let node = self.node_mut(id);
        let key = (std::mem::take(&mut node.parent), std::mem::take(&mut node.name));
        self.entries.remove(&key);
        self.node_mut(key.0).modified_ns = stamp.wall_ns;
    }

    /// Accounts for a tree that has gained a path.
    pub(super) fn count_in(&mut self, top: FileId) {
        let (files, directories) = self.touch_tree(top);
        self.files += files;
        self.directories += directories;
    }

    /// Accounts for a tree that has lost its path.
    pub(super) fn count_out(&mut self, top: FileId) {
        let (files, directories) = self.touch_tree(top);
        self.files -= files;
        self.directories -= directories;
    }

    /// Marks the chunks of a tree as touched, and counts its files and directories.
    pub(super) fn touch_tree(&mut self, top: FileId) -> (u64, u64) {
        let mut touched = std::mem::take(&mut self.touched);
        let counts = self.visit_tree(top, |file| {
            touched.extend(file.extents.iter().map(|extent| extent.handle));
        });
        self.touched = touched;
        counts
    }

    /// Visits the files of a tree, and counts them and its directories.
    pub(super) fn visit_tree(&self, top: FileId, mut visit: impl FnMut(&Node)) -> (u64, u64) {
        let (mut files, mut directories) = (0, 0);
        let mut pending = vec![top];
        while let Some(id) = pending.pop() {
            let node = &self.nodes[&id];
            if node.is_directory() {
                directories += 1;
                pending.extend(self.children(id, b"").map(|(_, child)| child));
            } else {
                files += 1;
                visit(node);
            }
        }
        (files, directories)
    }
}
