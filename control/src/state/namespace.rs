//! The changes that clients make to the namespace (§4.1).

use gfs_schema::checkpoint::Reason;
use gfs_schema::limits::GOAL_MAX;
use gfs_schema::master::{Change, NodeKind};
use gfs_schema::{ErrorCode, FileId, Result};

use super::path::Path;
use super::tree::{Reached, Slot};
use super::{ROOT, Stamp, State};

impl State {
    pub(super) fn change(&mut self, change: &Change, stamp: Stamp) -> Result<FileId> {
        let parse = Path::parse;
        match change {
            Change::MakeDirectory { path, parents } => self.mkdir(&parse(path)?, *parents, stamp),
            Change::Create { path, exclusive } => self.create(&parse(path)?, *exclusive, stamp),
            Change::Draft { path } => self.draft(&parse(path)?, stamp),
            Change::Publish { file, path, replace } => {
                self.publish(*file, &parse(path)?, *replace, stamp)
            }
            Change::Discard { file } => self.discard(*file),
            Change::Rename { from, to, replace } => {
                self.rename(&parse(from)?, &parse(to)?, *replace, stamp)
            }
            Change::Remove { path, recursive, purge } => {
                let reason = if *purge { Reason::Purged } else { Reason::Trashed };
                self.remove(&parse(path)?, *recursive, reason, stamp)
            }
            Change::Undelete { path, to } => {
                let to = if to.is_empty() { path } else { to };
                self.undelete(&parse(path)?, &parse(to)?, stamp)
            }
            Change::SetGoal { path, goal } => self.set_goal(&parse(path)?, *goal),
        }
    }

    fn mkdir(&mut self, path: &Path, parents: bool, stamp: Stamp) -> Result<FileId> {
        if !parents && self.slot(path)?.occupant.is_some() {
            return Err(path.exists());
        }
        let Reached { node, depth } = self.walk(path)?;
        if !self.nodes[&node].is_directory() {
            return Err(path.exists());
        }
        Ok(self.make_directories(node, &path.names[depth..], stamp))
    }

    fn create(&mut self, path: &Path, exclusive: bool, stamp: Stamp) -> Result<FileId> {
        let slot = self.slot(path)?;
        match slot.occupant {
            None => Ok(self.make_child(slot.parent, slot.name, NodeKind::File, stamp)),
            Some(_) if exclusive => Err(path.exists()),
            Some(id) if self.nodes[&id].is_directory() => Err(path.is_directory()),
            Some(id) => Ok(id),
        }
    }

    fn draft(&mut self, path: &Path, stamp: Stamp) -> Result<FileId> {
        let slot = self.slot_for(NodeKind::File, path, true)?;
        let goal = self.nodes[&slot.occupant.unwrap_or(slot.parent)].goal;
        let id = self.make_node(NodeKind::File, goal, stamp);
        self.detach(id, Reason::Draft, path.canonical(), stamp);
        Ok(id)
    }

    fn publish(&mut self, id: FileId, path: &Path, replace: bool, stamp: Stamp) -> Result<FileId> {
        if !self.is_draft(id) {
            let why = "its draft is gone: it was published, discarded, or left idle for a day";
            return Err(path.error(ErrorCode::NotFound, why));
        }
        let slot = self.slot_for(NodeKind::File, path, replace)?;
        self.take_detached(id);
        self.occupy(slot, id, path, stamp);
        self.count_in(id);
        Ok(id)
    }

    fn discard(&mut self, id: FileId) -> Result<FileId> {
        if !self.is_draft(id) {
            return Err(self.error_about(id, ErrorCode::NotFound, "not a draft"));
        }
        self.purge(id);
        self.touch_tree(id);
        Ok(id)
    }

    fn rename(&mut self, from: &Path, to: &Path, replace: bool, stamp: Stamp) -> Result<FileId> {
        let id = self.find(from)?;
        if id == ROOT {
            return Err(from.error(ErrorCode::Invalid, "the root cannot be moved"));
        }
        let target = self.slot(to)?;
        if replace && target.occupant == Some(id) {
            return Ok(id);
        }
        if self.ancestry(target.parent).any(|above| above == id) {
            return Err(to.error(ErrorCode::Invalid, "a directory cannot be moved into itself"));
        }
        let slot = self.slot_for(self.nodes[&id].kind, to, replace)?;
        self.unlink(id, stamp);
        self.occupy(slot, id, to, stamp);
        Ok(id)
    }

    /// The slot at `path`, if a node of this kind may take it.
    fn slot_for<'a>(&self, kind: NodeKind, path: &Path<'a>, replace: bool) -> Result<Slot<'a>> {
        let slot = self.slot(path)?;
        let Some(occupant) = slot.occupant else { return Ok(slot) };
        match (kind, self.nodes[&occupant].kind) {
            _ if !replace => Err(path.exists()),
            (NodeKind::File, NodeKind::Directory) => Err(path.is_directory()),
            (NodeKind::Directory, NodeKind::File) => Err(path.not_directory(path.names.len())),
            _ if self.has_children(occupant) => Err(path.not_empty()),
            _ => Ok(slot),
        }
    }

    fn occupy(&mut self, slot: Slot, id: FileId, path: &Path, stamp: Stamp) {
        if let Some(occupant) = slot.occupant {
            self.evict(occupant, Reason::Trashed, path, stamp);
        }
        self.link(id, slot.parent, slot.name, stamp);
    }

    fn evict(&mut self, id: FileId, reason: Reason, path: &Path, stamp: Stamp) {
        self.unlink(id, stamp);
        self.count_out(id);
        self.detach(id, reason, path.canonical(), stamp);
    }

    fn remove(
        &mut self,
        path: &Path,
        recursive: bool,
        reason: Reason,
        stamp: Stamp,
    ) -> Result<FileId> {
        let id = self.find(path)?;
        if id == ROOT {
            return Err(path.error(ErrorCode::Invalid, "the root cannot be removed"));
        }
        if !recursive && self.has_children(id) {
            return Err(path.not_empty());
        }
        self.evict(id, reason, path, stamp);
        Ok(id)
    }

    fn undelete(&mut self, path: &Path, to: &Path, stamp: Stamp) -> Result<FileId> {
        let id = self
            .last_trashed(path)
            .ok_or_else(|| path.error(ErrorCode::NotFound, "not in the trash"))?;
        let Reached { node, depth } = self.walk(to)?;
        let Some((name, missing)) = to.names[depth..].split_last() else {
            return Err(to.exists());
        };
        if self.take_detached(id).is_none() {
            self.unlink(id, stamp);
        }
        let parent = self.make_directories(node, missing, stamp);
        self.link(id, parent, name, stamp);
        self.count_in(id);
        Ok(id)
    }

    fn set_goal(&mut self, path: &Path, goal: u8) -> Result<FileId> {
        if !(1..=GOAL_MAX).contains(&goal) {
            let why = format_args!("the number of copies must be from 1 to {GOAL_MAX}, not {goal}");
            return Err(path.error(ErrorCode::Invalid, why));
        }
        let id = self.find(path)?;
        self.node_mut(id).goal = goal;
        self.touched.extend(self.nodes[&id].extents.iter().map(|extent| extent.handle));
        Ok(id)
    }
}
