//! Removing detached nodes whose time is up (§4.4), in steps of one entry or one chunk.

use bytes::Bytes;
use gfs_schema::FileId;

use super::acl::AclSource;
use super::chores::split;
use super::expiry::Reason;
use super::{Node, Stamp, State, keys};

impl State {
    pub(super) fn reclaim(&mut self, steps: u32, stamp: Stamp) {
        // Chores go first, so no file that has one is ever partly reclaimed.
        let mut steps = self.do_chores(steps as usize, stamp);
        while steps > 0
            && let Some((_, id)) = self.first_expiry().filter(|(at_ms, _)| *at_ms <= self.clock_ms)
        {
            let node = self.known(id);
            let (taken, finished) = match node.is_directory() {
                true => self.drop_entries(id, steps, stamp),
                false => self.drop_extents(id, &node, steps),
            };
            if finished {
                self.take_detached(id, node.detached.expect("only a detached node expires"));
                self.snapshots.remove(&id);
                self.drop_node(id, &node);
            } else if node.detached != Some(Reason::Purged) {
                // Once part of it is gone, the rest must not come back or be published as if whole.
                self.purge(id);
            }
            steps -= taken.max(1);
        }
    }

    /// Returns the steps that it took, and whether none is left. A child that is not gone in one
    /// step is detached, and gets its own turn.
    fn drop_entries(&mut self, directory: FileId, steps: usize, stamp: Stamp) -> (usize, bool) {
        let entries: Vec<_> = self.children(directory, b"").take(steps).collect();
        for (name, id) in &entries {
            let node = self.by_name_in(*id, directory);
            if node.other_names > 0 {
                self.stop_leading(directory, *id);
                self.fall_back(*id, node);
            } else if node.is_directory() || node.chunk_count > 1 {
                self.stop_leading(directory, *id);
                self.detach(*id, node, Reason::Purged, Bytes::new(), stamp);
            } else {
                self.drop_extents(*id, &node, 1);
                self.drop_node(*id, &node);
            }
            self.delete_entry(directory, name);
        }
        (entries.len(), entries.len() < steps)
    }

    fn drop_extents(&mut self, file: FileId, node: &Node, steps: usize) -> (usize, bool) {
        let (slice, rest) = split(self.extents_starting(file, node.tail, 0), steps);
        for extent in &slice {
            self.table.delete(&keys::extent(file, extent.start));
            self.release(extent.handle, file);
        }
        if rest.is_some() {
            let chunk_count = node.chunk_count - slice.len() as u64;
            self.put_node(file, &Node { chunk_count, ..*node });
        }
        (slice.len(), rest.is_none())
    }

    fn drop_node(&mut self, id: FileId, node: &Node) {
        if node.tiny {
            self.set_tiny_bytes(id, &[]);
        }
        if node.has_extended {
            self.put_extended(id, Vec::new());
        }
        if node.acl != AclSource::None {
            self.table.delete(&keys::acls(id));
        }
        if node.is_directory() {
            self.end_run(id);
        }
        self.table.delete(&keys::node(id));
    }
}
