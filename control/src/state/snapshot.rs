//! Snapshots (§3.4): a frozen source is copied in slices to a nameless tree, which shares its
//! chunks and gets its name in one step.

use bytes::Bytes;
use gfs_schema::checkpoint::{Level, Snapshot};
use gfs_schema::log::{BeginSnapshot, ContinueSnapshot};
use gfs_schema::{ErrorCode, FileId, Result, Retry};

use super::chores::split;
use super::expiry::Reason;
use super::path::Path;
use super::{Applied, Node, Stamp, State};

/// Snapshots that are being copied at once.
pub const SNAPSHOTS_MAX: usize = 64;

impl State {
    /// Refuses a node that is at or under the source of an unfinished snapshot.
    pub fn check_thawed(&self, id: FileId) -> Result<()> {
        let is_source = |id: &FileId| self.snapshots.values().any(|it| it.source == *id);
        let frozen = (!self.snapshots.is_empty()).then(|| self.ancestry(id).find(is_source));
        frozen.flatten().map_or(Ok(()), |source| self.refuse_as_frozen(source))
    }

    /// Also refuses one above a source. A snapshot takes effect when it is published, so its
    /// source must have its path until then.
    pub(super) fn check_movable(&self, id: FileId) -> Result<()> {
        self.check_thawed(id)?;
        let mut sources = self.snapshots.values().map(|snapshot| snapshot.source);
        let held = sources.find(|source| self.ancestry(*source).any(|above| above == id));
        held.map_or(Ok(()), |source| self.refuse_as_frozen(source))
    }

    fn refuse_as_frozen(&self, source: FileId) -> Result<()> {
        Err(self.error_about(source, ErrorCode::Busy, "a snapshot of it is being taken"))
    }

    pub(super) fn begin_snapshot(
        &mut self,
        begin: &BeginSnapshot,
        stamp: Stamp,
    ) -> Result<Applied> {
        let (from, to) = (Path::parse(&begin.from)?, Path::parse(&begin.to)?);
        let source = self.find(&from)?;
        let node = self.known(source);
        let slot = self.slot_for(node.kind, &to, false)?;
        if self.open.has_writable(source) {
            return Err(from.error(ErrorCode::Busy, "is being written"));
        }
        // A snapshot can then only wait for later ones to thaw its destination, never in a circle.
        self.check_occupy(slot, &node)?;
        if self.snapshots.len() >= SNAPSHOTS_MAX {
            return Err(from.error(ErrorCode::Busy, "too many snapshots are being taken"));
        }
        let mut descent = Vec::new();
        let copy = self.copy_node(source, FileId::NONE, &mut descent);
        self.copy_slice(&mut descent, begin.steps as usize);
        let (mut top, pending) = (self.known(copy), !descent.is_empty());
        if self.level >= 2 {
            (top.created_ns, top.changed_ns) = (stamp.wall_ns, stamp.wall_ns);
        }
        if pending {
            let (to, position) = (to.canonical(), self.position);
            self.detach(copy, top, Reason::Copy, to.clone(), stamp);
            self.snapshots.insert(copy, Snapshot { copy, source, to, position, descent });
        } else {
            self.occupy(slot, copy, top, &to, stamp);
        }
        Ok(Applied { node: copy, pending, ..Applied::default() })
    }

    pub(super) fn continue_snapshot(
        &mut self,
        next: &ContinueSnapshot,
        stamp: Stamp,
    ) -> Result<Applied> {
        let ContinueSnapshot { copy, steps } = *next;
        // Taking it out thaws its source, where its own destination may lie.
        let Some(mut snapshot) = self.snapshots.remove(&copy) else {
            return Err(ErrorCode::Busy.because("the snapshot was interrupted, and had no effect"));
        };
        let pending = !snapshot.descent.is_empty();
        if pending {
            self.copy_slice(&mut snapshot.descent, steps as usize);
            self.renew(copy, &self.known(copy));
            self.snapshots.insert(copy, Snapshot { position: self.position, ..snapshot });
        } else if let Err(error) = self.publish_copy(copy, &snapshot.to, stamp) {
            if error.retry == Retry::Never {
                self.purge(copy);
            } else {
                self.snapshots.insert(copy, snapshot);
            }
            return Err(error);
        }
        Ok(Applied { node: copy, pending, ..Applied::default() })
    }

    fn publish_copy(&mut self, copy: FileId, to: &[u8], stamp: Stamp) -> Result<()> {
        let (node, to) = (self.known(copy), Path::parse(to)?);
        let slot = self.slot_for(node.kind, &to, false)?;
        self.check_occupy(slot, &node)?;
        self.take_detached(copy, Reason::Copy);
        self.occupy(slot, copy, node, &to, stamp);
        Ok(())
    }

    pub(super) fn abandon_snapshot(&mut self, copy: FileId) {
        if self.snapshots.contains_key(&copy) {
            self.purge(copy);
        }
    }

    /// Nobody is left to continue them.
    pub(super) fn abandon_all_snapshots(&mut self) {
        while let Some((copy, _)) = self.snapshots.pop_first() {
            self.purge(copy);
        }
    }

    /// A directory's sums are copied as they are, so they hold once all below it has been copied.
    /// Each name of a file becomes a file of its own.
    fn copy_node(&mut self, source: FileId, parent: FileId, descent: &mut Vec<Level>) -> FileId {
        let (node, copy) = (self.known(source), self.fresh_id());
        self.put_node(copy, &Node { parent, tail: None, chunk_count: 0, other_names: 0, ..node });
        if node.has_extended {
            self.put_extended(copy, self.extended(source));
        }
        if node.tiny {
            let bytes = Bytes::copy_from_slice(self.tiny_bytes(source));
            self.set_tiny_bytes(copy, &bytes);
        }
        if node.tail.is_some() || node.below.nodes() > 0 {
            descent.push(Level { source, copy, ..Level::default() });
        }
        copy
    }

    fn copy_slice(&mut self, descent: &mut Vec<Level>, mut steps: usize) {
        while steps > 0
            && let Some(mut level) = descent.pop()
        {
            let Level { source, copy, .. } = level;
            if let Some(tail) = self.known(source).tail {
                let (taken, finished) = self.copy_extents(&mut level, tail, steps);
                descent.extend((!finished).then_some(level));
                steps -= taken.max(1);
                continue;
            }
            let next = self.children(source, &level.after).next();
            if let Some((name, child)) = next {
                level.after = name.clone();
                descent.push(level);
                let child = self.copy_node(child, copy, descent);
                self.put_entry(copy, &name, child);
                steps -= 1;
            }
        }
    }

    fn copy_extents(&mut self, level: &mut Level, tail: u64, steps: usize) -> (usize, bool) {
        let extents = self.extents_starting(level.source, Some(tail), level.offset);
        let (slice, rest) = split(extents, steps);
        let mut node = self.known(level.copy);
        for extent in &slice {
            self.put_extent(level.copy, *extent);
            self.share(extent.handle, level.copy, node.goal);
            (node.tail, node.chunk_count) = (Some(extent.start), node.chunk_count + 1);
        }
        self.put_node(level.copy, &node);
        level.offset = rest.unwrap_or_default();
        (slice.len(), rest.is_none())
    }
}
