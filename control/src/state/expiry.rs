//! Nodes that are in no directory (the trash, drafts and truncated chunks), and reclaiming them
//! when their time is up (§4.4).

use std::ops::Bound;

use bytes::Bytes;
use gfs_schema::FileId;
use gfs_schema::checkpoint::{Detached, Reason};
use gfs_schema::master::TrashEntry;

use super::path::Path;
use super::{Stamp, State};

/// How long a draft lasts after it was made or last gained a chunk.
pub const DRAFT_KEEP_MS: u64 = 24 * 60 * 60 * 1000;
/// How long chunks that were truncated away can still tell their appends' outcomes.
pub const TRUNCATED_KEEP_MS: u64 = 10 * 60 * 1000;

impl State {
    /// The time on the cluster's clock from which `Action::Reclaim` has work to do.
    pub fn next_expiry_ms(&self) -> Option<u64> {
        self.expiries.first().map(|(expires_ms, _)| *expires_ms)
    }

    /// The trash in order of id, with the time that remains when the cluster's clock is `now_ms`.
    pub fn trash_after(&self, after: FileId, now_ms: u64) -> impl Iterator<Item = TrashEntry> {
        self.detached
            .range((Bound::Excluded(after), Bound::Unbounded))
            .filter(|(_, detached)| detached.reason == Reason::Trashed)
            .map(move |(id, detached)| TrashEntry {
                id: *id,
                path: detached.path.clone(),
                kind: self.nodes[id].kind,
                removed_ns: detached.wall_ns,
                remaining_ms: detached.expires_ms.saturating_sub(now_ms),
            })
    }

    pub(super) fn is_draft(&self, id: FileId) -> bool {
        self.detached.get(&id).is_some_and(|detached| detached.reason == Reason::Draft)
    }

    /// Starts the time of a node that has no parent.
    pub(super) fn detach(&mut self, id: FileId, reason: Reason, path: Bytes, stamp: Stamp) {
        let keep_ms = match reason {
            Reason::Trashed => stamp.keep_ms,
            Reason::Draft => DRAFT_KEEP_MS,
            Reason::Truncated => TRUNCATED_KEEP_MS,
            Reason::Purged => 0,
        };
        let (position, wall_ns) = (self.position, stamp.wall_ns);
        let expires_ms = self.clock_ms.saturating_add(keep_ms);
        self.put_detached(id, Detached { reason, path, position, wall_ns, expires_ms });
    }

    pub(super) fn put_detached(&mut self, id: FileId, detached: Detached) {
        self.expiries.insert((detached.expires_ms, id));
        if detached.reason == Reason::Trashed {
            self.trash.insert((detached.path.clone(), detached.position), id);
        }
        self.detached.insert(id, detached);
    }

    pub(super) fn take_detached(&mut self, id: FileId) -> Option<Detached> {
        let detached = self.detached.remove(&id)?;
        self.expiries.remove(&(detached.expires_ms, id));
        if detached.reason == Reason::Trashed {
            self.trash.remove(&(detached.path.clone(), detached.position));
        }
        Some(detached)
    }

    /// Gives a draft its full time again. Any other file is left alone.
    pub(super) fn renew_draft(&mut self, id: FileId, stamp: Stamp) {
        if self.is_draft(id)
            && let Some(draft) = self.take_detached(id)
        {
            self.detach(id, Reason::Draft, draft.path, stamp);
        }
    }

    /// Ends a detached node's time, for good.
    pub(super) fn purge(&mut self, id: FileId) {
        let detached = self.take_detached(id).expect("only a detached node is purged");
        let expires_ms = detached.expires_ms.min(self.clock_ms);
        self.put_detached(id, Detached { reason: Reason::Purged, expires_ms, ..detached });
    }

    /// What was last removed from `path`, alone or inside a directory.
    pub(super) fn last_trashed(&self, path: &Path) -> Option<FileId> {
        let last_at = |depth: usize| {
            let prefix = path.prefix(depth);
            let removals = self.trash.range((prefix.clone(), 0)..=(prefix, u64::MAX));
            removals.rev().find_map(|((_, position), top)| {
                let mut inside = path.names[depth..].iter();
                Some((*position, inside.try_fold(*top, |id, name| self.child(id, name))?))
            })
        };
        (1..=path.names.len()).filter_map(last_at).max().map(|(_, id)| id)
    }

    /// Each step drops one chunk or one node, so a tree or a file of any size goes in slices.
    pub(super) fn reclaim(&mut self, steps: u32) {
        let mut descent = Vec::new();
        for _ in 0..steps {
            if descent.is_empty() {
                match self.expiries.first() {
                    Some(&(expires_ms, top)) if expires_ms <= self.clock_ms => {
                        self.abandon(top);
                        descent.push(top);
                    }
                    _ => return,
                }
            }
            let mut id = descent[descent.len() - 1];
            while let Some((_, child)) = self.children(id, b"").next() {
                id = child;
                descent.push(id);
            }
            match self.node_mut(id).extents.pop() {
                Some(extent) => self.drop_chunk(extent.handle),
                None => {
                    self.drop_node(id);
                    descent.pop();
                }
            }
        }
    }

    /// Once part of a tree is gone, the rest must not be brought back or published as if whole.
    fn abandon(&mut self, top: FileId) {
        if self.is_draft(top) {
            self.touch_tree(top);
        }
        self.purge(top);
    }

    fn drop_node(&mut self, id: FileId) {
        self.take_detached(id);
        let node = self.nodes.remove(&id).expect("the node was looked up before");
        self.entries.remove(&(node.parent, node.name));
    }
}
