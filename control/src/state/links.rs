//! Hard links, symbolic links and special files.
//!
//! A file's names are equals: each directory above each counts its whole weight, leads to its open
//! chunks and freezes it. The node holds one name's directory, and a value beside it the others'.

use std::collections::BTreeMap;

use gfs_schema::limits::{LINKS_MAX, PATH_BYTES_MAX};
use gfs_schema::master::{Attributes, NodeKind};
use gfs_schema::{ErrorCode, FileId, Result};

use super::expiry::Reason;
use super::packing::{Packer, Unpacker};
use super::path::Path;
use super::{Node, ROOT, Stamp, State, keys};

impl State {
    /// The directory of each name. Only `NONE` for a node that has none.
    pub(super) fn parents(&self, id: FileId, node: &Node) -> impl Iterator<Item = FileId> + use<> {
        std::iter::once(node.parent).chain(self.other_parents(id, node))
    }

    fn other_parents(&self, id: FileId, node: &Node) -> Vec<FileId> {
        if node.other_names == 0 {
            return Vec::new();
        }
        let mut from =
            Unpacker(self.table.get(&keys::other_parents(id)).expect("the node counts them"));
        (0..node.other_names).map(|_| FileId(from.number())).collect()
    }

    /// The caller stores the node.
    fn set_other_parents(&mut self, id: FileId, node: &mut Node, parents: &[FileId]) {
        let mut value = Packer::new();
        parents.iter().for_each(|parent| value.number(parent.0));
        node.other_names = parents.len() as u32;
        match parents {
            [] => self.table.delete(&keys::other_parents(id)),
            _ => self.table.put(&keys::other_parents(id), &value.0),
        }
    }

    /// Each directory above a node, with the number of the node's names below it. Names in the
    /// trash do not count.
    pub(super) fn above(&self, id: FileId, node: &Node) -> Vec<(FileId, Node, u64)> {
        if node.other_names == 0 {
            let all: Vec<_> = self.lineage(node.parent).map(|(id, it)| (id, it, 1)).collect();
            // From level 2, a directory in the trash keeps its quota for the files that are still open.
            let counts = |(id, top, _): &(FileId, Node, u64)| {
                *id == ROOT || (self.level >= 2 && top.detached == Some(Reason::Trashed))
            };
            return if all.last().is_some_and(counts) { all } else { Vec::new() };
        }
        let mut counts = BTreeMap::<FileId, u64>::new();
        let parents = self.parents(id, node).filter(|parent| self.is_under_root(*parent));
        for (above, _) in parents.flat_map(|parent| self.lineage(parent)) {
            *counts.entry(above).or_default() += 1;
        }
        counts.into_iter().map(|(id, names)| (id, self.known(id), names)).collect()
    }

    /// Makes a name in `parent` the one that the node holds.
    pub(super) fn by_name_in(&mut self, id: FileId, parent: FileId) -> Node {
        let mut node = self.known(id);
        if node.parent != parent {
            let mut others = self.other_parents(id, &node);
            let place = others.iter().position(|it| *it == parent).expect("it has a name there");
            std::mem::swap(&mut others[place], &mut node.parent);
            self.set_other_parents(id, &mut node, &others);
            self.put_node(id, &node);
        }
        node
    }

    /// For a node that has lost the name that it held. False if that was its last.
    pub(super) fn fall_back(&mut self, id: FileId, mut node: Node) -> bool {
        let mut others = self.other_parents(id, &node);
        let Some(parent) = others.pop() else { return false };
        self.set_other_parents(id, &mut node, &others);
        self.put_node(id, &Node { parent, ..node });
        self.lead_to_writable(id);
        true
    }

    /// A file whose other names are all being reclaimed would go with them, and never reach the trash.
    pub(super) fn check_outlives_name(&self, id: FileId, node: &Node) -> Result<()> {
        let kept = || self.tops(id).filter(|(_, top)| top.detached != Some(Reason::Purged));
        if node.other_names > 0 && kept().count() == 1 {
            return Err(self.error_about(
                id,
                ErrorCode::Busy,
                "its other names are being reclaimed",
            ));
        }
        Ok(())
    }

    pub(super) fn add_name(&mut self, id: FileId, path: &Path, stamp: Stamp) -> Result<FileId> {
        let mut node = self.usable(id)?;
        let Some(origin) = self.parents(id, &node).find(|it| self.is_under_root(*it)) else {
            return Err(path.error(ErrorCode::NotFound, "the file to be linked has no name"));
        };
        if node.is_directory() {
            return Err(path.error(ErrorCode::IsDirectory, "a directory has only one name"));
        }
        let slot = self.slot_for(node.kind, path, false)?;
        if node.other_names + 1 >= LINKS_MAX {
            let rule = format_args!("a file has at most {LINKS_MAX} names");
            return Err(path.error(ErrorCode::TooLarge, rule));
        }
        self.check_same_quota(origin, slot.parent, path)?;
        self.check_thawed(id)?;
        self.check_occupy(slot, &node)?;
        let parents: Vec<FileId> = self.parents(id, &node).collect();
        self.set_other_parents(id, &mut node, &parents);
        self.occupy(slot, id, Node { changed_ns: stamp.wall_ns, ..node }, path, stamp);
        Ok(id)
    }

    /// Refuses names under two quotas, since whoever writes through one of them could fill the other.
    pub(super) fn check_same_quota(&self, one: FileId, other: FileId, path: &Path) -> Result<()> {
        let root_of =
            |id| self.lineage(id).find(|(_, it)| it.quota != Default::default()).map(|it| it.0);
        if root_of(one) != root_of(other) {
            let rule = "a file's names must all lie under the same quota";
            return Err(path.error(ErrorCode::CrossesQuota, rule));
        }
        Ok(())
    }

    pub(super) fn make_node(
        &mut self,
        path: &Path,
        (kind, device, target): (NodeKind, u32, &[u8]),
        attributes: &Attributes,
        stamp: Stamp,
    ) -> Result<FileId> {
        let is_device = matches!(kind, NodeKind::CharacterDevice | NodeKind::BlockDevice);
        let sizes = if kind == NodeKind::Symlink { 1..PATH_BYTES_MAX } else { 0..1 };
        if matches!(kind, NodeKind::Directory | NodeKind::Other)
            || !sizes.contains(&target.len())
            || target.contains(&0)
        {
            let rule = format_args!(
                "this makes no directory, and only a symbolic link has a target: 1 to {} bytes, none of them zero",
                PATH_BYTES_MAX - 1
            );
            return Err(path.error(ErrorCode::Invalid, rule));
        }
        let slot = self.slot_for(kind, path, false)?;
        let node = self.new_node(&self.known(slot.parent), kind, attributes, stamp)?;
        let node =
            Node { size: target.len() as u64, device: if is_device { device } else { 0 }, ..node };
        self.check_occupy(slot, &node)?;
        let id = self.fresh_id();
        self.set_tiny_bytes(id, target);
        self.occupy(slot, id, node, path, stamp);
        Ok(id)
    }
}
