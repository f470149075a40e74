//! The changes that clients make to the namespace (§4.1).

use gfs_schema::limits::GOAL_MAX;
use gfs_schema::log::KeepTrash;
use gfs_schema::master::{Attributes, Change, NodeKind, NodeRef, Quota};
use gfs_schema::{ErrorCode, FileId, Result};

use super::chores::FIRST_SLICE;
use super::expiry::Reason;
use super::path::Path;
use super::sessions::Held;
use super::tree::{Reached, Slot};
use super::usage::Sums;
use super::{Node, Stamp, State};

impl State {
    pub(super) fn change(&mut self, change: &Change, stamp: Stamp) -> Result<FileId> {
        let parse = Path::parse;
        match change {
            Change::MakeDirectory { path, parents, attributes } => {
                self.mkdir(&parse(path)?, *parents, attributes, stamp)
            }
            Change::Create { path, exclusive, attributes } => {
                self.create(&parse(path)?, *exclusive, attributes, stamp)
            }
            Change::Draft { path, attributes } => self.draft(&parse(path)?, attributes, stamp),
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
            Change::SetAttributes { node, attributes } => {
                self.set_attributes(node, attributes, stamp)
            }
            Change::SetQuota { path, quota } => self.set_quota(&parse(path)?, *quota),
            Change::WriteTiny { file, offset, data } => {
                self.write_tiny(*file, *offset, data, stamp)
            }
            Change::PutTiny { path, data, replace, attributes } => {
                self.put_tiny(&parse(path)?, data, *replace, attributes, stamp)
            }
            Change::MakeNode { path, kind, device, target, attributes } => {
                self.make_node(&parse(path)?, (*kind, *device, target), attributes, stamp)
            }
            Change::Link { file, path } => self.add_name(*file, &parse(path)?, stamp),
            Change::SetExtended { node, attribute, how } => {
                self.set_extended(node, attribute, *how, stamp)
            }
            Change::BeginSession { session } => {
                self.sessions.begin(*session).map(|()| FileId::NONE)
            }
            Change::EndSession { session } => {
                self.sessions.end(*session);
                Ok(FileId::NONE)
            }
            Change::Lock { file, lock } => {
                // Below level 2 a lock's user is not stored.
                let user = if self.level < 2 { 0 } else { stamp.user };
                let wanted = Held { session: stamp.session, user, lock: *lock };
                self.sessions.lock(*file, wanted, self.level).map(|()| FileId::NONE)
            }
            Change::Purge { entries, up_to } => {
                self.purge_entries(entries, *up_to).map(|()| FileId::NONE)
            }
            Change::Exchange { path, other } => self.exchange([parse(path)?, parse(other)?], stamp),
            Change::Extend { file, size } => self.extend(*file, *size, stamp),
            Change::Punch { file, range } => self.punch(*file, range.start..range.end, stamp),
            Change::SetAcl { node, is_default, acl, mode_cleared } => {
                self.set_acl(node, (*is_default, acl.as_ref()), *mode_cleared, stamp)
            }
            Change::Share { file, source, range } => {
                self.share_range((*source, *file), range.start..range.end, stamp)
            }
            Change::PutStaged { path, chunk, replace, attributes } => {
                self.put_staged(&parse(path)?, chunk, *replace, attributes, stamp)
            }
            Change::WriteStaged { file, chunk, tiny } => {
                self.write_staged(*file, chunk, tiny, stamp)
            }
        }
    }

    fn mkdir(
        &mut self,
        path: &Path,
        parents: bool,
        attributes: &Attributes,
        stamp: Stamp,
    ) -> Result<FileId> {
        if !parents && self.slot(path)?.occupant.is_some() {
            return Err(path.exists());
        }
        let Reached { node: top, depth, .. } = self.walk(path)?;
        let above = self.known(top);
        if !above.is_directory() {
            return Err(path.exists());
        }
        let Some((name, missing)) = path.names[depth..].split_last() else { return Ok(top) };
        let node = self.new_node(&above, NodeKind::Directory, attributes, stamp)?;
        self.check_thawed(top)?;
        self.check_room(top, Sums::directories(missing.len() + 1), Sums::NONE)?;
        let parent = self.make_directories(top, missing, &node, stamp);
        let id = self.fresh_id();
        self.link(id, node, (parent, name), stamp);
        Ok(id)
    }

    /// Makes a chain of directories that take after `like`, and returns the last.
    fn make_directories(
        &mut self,
        top: FileId,
        names: &[&[u8]],
        like: &Node,
        stamp: Stamp,
    ) -> FileId {
        let (Some(first), count) = (names.first(), names.len()) else { return top };
        let ids: Vec<FileId> = names.iter().map(|_| self.fresh_id()).collect();
        let empty = like.offspring(NodeKind::Directory, stamp.wall_ns);
        let empty = self.under_default_acl(&self.known(top), empty, &Attributes::default());
        let holding = |depth: usize| Node {
            below: Sums::directories(count - 1 - depth),
            subdirectories: (depth + 1 < count).into(),
            ..empty
        };
        // The chain is linked whole, so that the sums above it change once and not at each level.
        for depth in 1..count {
            self.put_entry(ids[depth - 1], names[depth], ids[depth]);
            self.put_node(ids[depth], &Node { parent: ids[depth - 1], ..holding(depth) });
        }
        self.link(ids[0], holding(0), (top, first), stamp);
        ids[count - 1]
    }

    fn create(
        &mut self,
        path: &Path,
        exclusive: bool,
        attributes: &Attributes,
        stamp: Stamp,
    ) -> Result<FileId> {
        let slot = self.slot(path)?;
        match slot.occupant {
            None => {
                let node = self.new_file(slot, attributes, stamp)?;
                self.check_occupy(slot, &node)?;
                let id = self.fresh_id();
                self.occupy(slot, id, node, path, stamp);
                Ok(id)
            }
            Some(_) if exclusive => Err(path.exists()),
            Some(id) if self.known(id).is_directory() => Err(path.is_directory()),
            Some(id) => self.check_file(id, &self.known(id)).map(|()| id),
        }
    }

    /// An empty file that takes after the one in the slot, or else after the directory.
    pub(super) fn new_file(&self, slot: Slot, given: &Attributes, stamp: Stamp) -> Result<Node> {
        let directory = self.known(slot.parent);
        let like = slot.occupant.map_or(directory, |id| self.known(id));
        let node = like.offspring(NodeKind::File, stamp.wall_ns);
        match like.kind {
            NodeKind::File => Node { mode: like.mode, acl: like.acl, ..node }.with(given),
            _ => Ok(self.under_default_acl(&directory, node.with(given)?, given)),
        }
    }

    fn draft(&mut self, path: &Path, attributes: &Attributes, stamp: Stamp) -> Result<FileId> {
        let slot = self.slot_for(NodeKind::File, path, true)?;
        let node = self.new_file(slot, attributes, stamp)?;
        let id = self.fresh_id();
        self.detach(id, node, Reason::Draft, path.canonical(), stamp);
        self.note_origin(id, slot.parent, FileId::NONE);
        Ok(id)
    }

    fn as_draft(&self, id: FileId) -> Option<Node> {
        self.node(id).filter(|node| node.detached == Some(Reason::Draft))
    }

    fn publish(&mut self, id: FileId, path: &Path, replace: bool, stamp: Stamp) -> Result<FileId> {
        let Some(node) = self.as_draft(id) else {
            let why = "its draft is gone: it was published, discarded, purged or left idle";
            return Err(path.error(ErrorCode::NotFound, why));
        };
        let slot = self.slot_for(NodeKind::File, path, replace)?;
        self.check_occupy(slot, &node)?;
        self.take_detached(id, Reason::Draft);
        self.occupy(slot, id, node, path, stamp);
        Ok(id)
    }

    fn discard(&mut self, id: FileId) -> Result<FileId> {
        if self.as_draft(id).is_none() {
            return Err(ErrorCode::NotFound.because(format_args!("file {id}: not a draft")));
        }
        self.purge(id);
        Ok(id)
    }

    /// The slot at `path`, if a node of this kind may take it.
    pub(super) fn slot_for<'a>(
        &self,
        kind: NodeKind,
        path: &Path<'a>,
        replace: bool,
    ) -> Result<Slot<'a>> {
        let slot = self.slot(path)?;
        let Some(occupant) = slot.occupant.map(|id| self.known(id)) else { return Ok(slot) };
        match (kind == NodeKind::Directory, occupant.is_directory()) {
            _ if !replace => Err(path.exists()),
            (false, true) => Err(path.is_directory()),
            (true, false) => Err(path.not_directory(path.names.len())),
            _ if occupant.below.nodes() > 0 || path.names.is_empty() => Err(path.not_empty()),
            _ => Ok(slot),
        }
    }

    /// Whether the slot may change, and the weight of what is in it.
    pub(super) fn check_vacate(&self, slot: Slot) -> Result<Sums> {
        let Some(id) = slot.occupant else {
            return self.check_thawed(slot.parent).map(|()| Sums::NONE);
        };
        let occupant = self.known(id);
        self.check_movable(id)?;
        self.check_outlives_name(id, &occupant).map(|()| occupant.weight())
    }

    /// Whether a node that has no path may take the slot.
    pub(super) fn check_occupy(&self, slot: Slot, node: &Node) -> Result<()> {
        self.check_room(slot.parent, node.weight(), self.check_vacate(slot)?)
    }

    pub(super) fn occupy(&mut self, slot: Slot, id: FileId, node: Node, path: &Path, stamp: Stamp) {
        if let Some(occupant) = slot.occupant {
            self.evict(occupant, slot.parent, Reason::Trashed, path, stamp);
        }
        self.link(id, node, (slot.parent, slot.name), stamp);
    }

    fn evict(&mut self, id: FileId, parent: FileId, reason: Reason, path: &Path, stamp: Stamp) {
        let node = self.unlink(id, (parent, path.last()), stamp);
        if !self.fall_back(id, Node { changed_ns: stamp.wall_ns, ..node }) {
            self.detach(id, node, reason, self.absolute(path), stamp);
            if reason == Reason::Trashed {
                self.note_origin(id, parent, if path.is_by_id() { parent } else { FileId::NONE });
            }
        } else if reason == Reason::Trashed {
            // If its other names are all in the trash, they must last as long as this one would have.
            let until_ms = self.clock_ms.saturating_add(stamp.keep_ms);
            let entries = self.endangered(id, until_ms).into_iter().collect();
            self.keep_trash(&KeepTrash { entries, until_ms });
        }
        self.touch_first_chunks(id);
    }

    fn remove(
        &mut self,
        path: &Path,
        recursive: bool,
        reason: Reason,
        stamp: Stamp,
    ) -> Result<FileId> {
        let Reached { node: id, parent, .. } = self.reach(path)?;
        if path.names.is_empty() {
            return Err(path.error(ErrorCode::Invalid, "the root cannot be removed"));
        }
        let node = self.known(id);
        if !recursive && node.below.nodes() > 0 {
            return Err(path.not_empty());
        }
        self.check_movable(id)?;
        if reason == Reason::Trashed {
            self.check_outlives_name(id, &node)?;
        }
        self.evict(id, parent, reason, path, stamp);
        if self.origin(id).is_some_and(|origin| origin.parent == parent) {
            self.extend_run(id, parent, FIRST_SLICE, stamp);
        }
        Ok(id)
    }

    fn undelete(&mut self, path: &Path, to: &Path, stamp: Stamp) -> Result<FileId> {
        let (id, origin) = self.last_trashed(path, stamp.user)?;
        let Reached { node: top, depth, .. } = self.walk(to)?;
        let Some((name, missing)) = to.names[depth..].split_last() else {
            return Err(to.exists());
        };
        let mut node = self.known(id);
        self.check_thawed(top)?;
        self.check_thawed(id)?;
        if self.is_regrouping(id) {
            return Err(path.error(ErrorCode::Busy, "its removal is still being completed"));
        }
        let gain = node.weight().changed(Sums::directories(missing.len()), Sums::NONE);
        self.check_room(top, gain, Sums::NONE)?;
        if let Some(reason) = node.detached {
            self.take_detached(id, reason);
        } else {
            node = self.unlink(id, (origin, path.last()), stamp);
        }
        let parent = self.make_directories(top, missing, &self.known(top), stamp);
        self.link(id, node, (parent, name), stamp);
        self.touch_first_chunks(id);
        Ok(id)
    }

    fn set_goal(&mut self, path: &Path, goal: u8) -> Result<FileId> {
        if !(1..=GOAL_MAX).contains(&goal) {
            let why = format_args!("the number of copies must be from 1 to {GOAL_MAX}, not {goal}");
            return Err(path.error(ErrorCode::Invalid, why));
        }
        let id = self.find(path)?;
        self.check_thawed(id)?;
        self.put_node(id, &Node { goal, ..self.known(id) });
        self.begin_new_goal(id);
        Ok(id)
    }

    fn set_attributes(&mut self, of: &NodeRef, given: &Attributes, stamp: Stamp) -> Result<FileId> {
        let id = self.resolve_ref(of)?;
        let (modified_ns, accessed_ns) = (stamp.wall_ns, stamp.wall_ns);
        let (modified_before_ns, accessed_before_ns) = (0, 0);
        let now = Attributes {
            modified_ns,
            accessed_ns,
            modified_before_ns,
            accessed_before_ns,
            ..*given
        };
        let node = self.known(id).with(if given.are_now { &now } else { given })?;
        self.check_thawed(id)?;
        self.put_node(id, &Node { changed_ns: stamp.wall_ns, ..node });
        Ok(id)
    }

    fn set_quota(&mut self, path: &Path, quota: Quota) -> Result<FileId> {
        let id = self.find(path)?;
        let node = self.known(id);
        if !node.is_directory() {
            return Err(path.not_directory(path.names.len()));
        }
        self.check_thawed(id)?;
        self.put_node(id, &Node { quota, ..node });
        Ok(id)
    }
}
