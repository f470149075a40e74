//! Giving another place to a node that exists.

use gfs_schema::master::Change;
use gfs_schema::{ErrorCode, FileId, Result};

use super::path::Path;
use super::tree::Reached;
use super::{Node, Stamp, State};

impl State {
    pub(super) fn rename(
        &mut self,
        from: &Path,
        to: &Path,
        replace: bool,
        stamp: Stamp,
    ) -> Result<FileId> {
        let Reached { node: id, parent: origin, .. } = self.reach(from)?;
        if from.names.is_empty() {
            return Err(from.error(ErrorCode::Invalid, "the root cannot be moved"));
        }
        let target = self.slot(to)?;
        if replace && target.occupant == Some(id) {
            return Ok(id);
        }
        if self.ancestry(target.parent).any(|above| above == id) {
            return Err(to.error(ErrorCode::Invalid, "a directory cannot be moved into itself"));
        }
        let node = self.known(id);
        let slot = self.slot_for(node.kind, to, replace)?;
        self.check_movable(id)?;
        let replaced = self.check_vacate(slot)?;
        if node.other_names > 0 {
            self.check_same_quota(origin, slot.parent, to)?;
        }
        self.check_room_for_move(origin, slot.parent, node.weight(), replaced)?;
        let node = self.unlink(id, (origin, from.last()), stamp);
        self.occupy(slot, id, Node { changed_ns: stamp.wall_ns, ..node }, to, stamp);
        Ok(id)
    }

    /// Returns the node that the first path named.
    pub(super) fn exchange(&mut self, paths: [Path; 2], stamp: Stamp) -> Result<FileId> {
        let ends = [self.reach(&paths[0])?, self.reach(&paths[1])?];
        if let Some(root) = paths.iter().find(|path| path.names.is_empty()) {
            return Err(root.error(ErrorCode::Invalid, "the root cannot be moved"));
        }
        if ends[0].node == ends[1].node {
            return Ok(ends[0].node);
        }
        let moves = [(0, 1), (1, 0)];
        for (from, to) in moves {
            if self.ancestry(ends[to].parent).any(|above| above == ends[from].node) {
                let rule = "a directory cannot be moved into itself";
                return Err(paths[to].error(ErrorCode::Invalid, rule));
            }
        }
        for (from, to) in moves {
            let (Reached { node: id, parent: origin, .. }, target) = (ends[from], ends[to]);
            let (node, leaving) = (self.known(id), self.known(target.node).weight());
            self.check_movable(id)?;
            if node.other_names > 0 {
                self.check_same_quota(origin, target.parent, &paths[to])?;
            }
            self.check_room_for_move(origin, target.parent, node.weight(), leaving)?;
        }
        let place = |side: usize| (ends[side].parent, paths[side].last());
        let nodes = [0, 1].map(|side| self.unlink(ends[side].node, place(side), stamp));
        for (from, to) in moves {
            let node = Node { changed_ns: stamp.wall_ns, ..nodes[from] };
            self.link(ends[from].node, node, place(to), stamp);
        }
        Ok(ends[0].node)
    }

    /// The nodes that exist already, and that a change would give a new place.
    pub fn moved_by(&self, change: &Change, user: u32) -> Vec<FileId> {
        match change {
            Change::Rename { from, .. } => Vec::from_iter(self.resolve(from)),
            Change::Exchange { path, other } => {
                [path, other].into_iter().flat_map(|it| self.resolve(it)).collect()
            }
            Change::Publish { file, .. } | Change::Link { file, .. } => vec![*file],
            Change::Undelete { path, .. } => {
                let found = Path::parse(path).and_then(|it| self.last_trashed(&it, user));
                Vec::from_iter(found.map(|(id, _)| id))
            }
            _ => Vec::new(),
        }
    }
}
