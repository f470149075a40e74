//! Recounts all that the state keeps up as it goes.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::{ChunkHandle, FileId};

use crate::state::expiry::Reason;
use crate::state::usage::Sums;
use crate::state::{Extent, Node, Overlong, ROOT, State, keys};

pub fn nodes(state: &State) -> BTreeMap<FileId, Node> {
    let ids = state.scan(vec![keys::NODES], 0).map(|(id, _)| FileId(id));
    ids.map(|id| (id, state.known(id))).collect()
}

#[derive(Default)]
struct Recount {
    nodes: BTreeSet<FileId>,
    holders: BTreeMap<ChunkHandle, Vec<(FileId, u8)>>,
    /// The directory of each name.
    parents: BTreeMap<FileId, Vec<FileId>>,
    keys: usize,
}

pub fn audit(state: &State) {
    let (all, mut recount) = (nodes(state), Recount::default());
    for (id, top) in all.iter().filter(|(_, node)| node.parent == FileId::NONE) {
        assert_eq!(top.detached.is_none(), *id == ROOT);
        assert_eq!(top.detached == Some(Reason::Copy), state.snapshots.contains_key(id));
        recount.keys += top.detached.map_or(0, |why| if why == Reason::Trashed { 3 } else { 2 });
        recount.tree(state, *id, !matches!(top.detached, Some(Reason::Purged | Reason::Copy)));
    }
    assert!(recount.nodes.iter().eq(all.keys()), "a node is under no top");
    for (id, found) in &mut recount.parents {
        let mut recorded = Vec::from_iter(state.parents(*id, &all[id]));
        found.sort();
        recorded.sort();
        assert_eq!(*found, recorded);
    }
    recount.chunks(state);
    recount.origins(state, &all);
    let trash = state.trash_after(FileId::NONE, 0).count();
    assert_eq!(state.counts().trash_entries, trash as u64);
    let apart = |key: &[u8]| key == keys::SUMMARY || key[0] == keys::REPLIES;
    let stored = state.table.from(&[]).filter(|(key, _)| !apart(key));
    assert_eq!(stored.count(), recount.keys, "a key is left over");
}

impl Recount {
    fn origins(&mut self, state: &State, all: &BTreeMap<FileId, Node>) {
        let mut sums = BTreeMap::<FileId, Sums>::new();
        for (id, node) in all {
            self.keys += usize::from(state.table.get(&keys::run(*id)).is_some());
            let Some(origin) = state.origin(*id) else { continue };
            let reason = node.detached.unwrap();
            let leading = origin.keys(*id, reason, &state.detached(*id, reason));
            assert!(leading.iter().all(|key| state.table.get(key).is_some()));
            self.keys += 1 + leading.len();
            for quota in origin.quotas {
                let sum = sums.entry(quota).or_default();
                *sum = sum.changed(state.charge_of(node), Sums::NONE);
            }
        }
        assert!(sums.iter().all(|(quota, sum)| state.nameless_under(*quota) == *sum));
        self.keys += sums.values().filter(|sum| **sum != Sums::NONE).count();
    }

    /// The weight of a tree, and the chunks in it that are open for writing.
    fn tree(&mut self, state: &State, id: FileId, whole: bool) -> (Sums, BTreeSet<ChunkHandle>) {
        let node = state.known(id);
        if !self.nodes.insert(id) {
            assert!(node.other_names > 0, "node {id} has two names");
            return (node.weight(), state.writable_under(id).collect());
        }
        assert_eq!(node.has_extended, !state.extended(id).is_empty());
        assert_eq!(node.info(id).has_acl, state.acls(&node) != Default::default());
        self.keys += usize::from(node.info(id).has_acl);
        self.keys += usize::from(node.has_extended) + usize::from(node.other_names > 0);
        let directories = state.children(id, b"").filter(|(_, it)| state.known(*it).is_directory());
        assert!(!whole || directories.count() == node.subdirectories as usize);
        let (mut below, mut writable) = (Sums::NONE, self.file(state, id, &node, whole));
        self.keys += 1;
        for (_, child) in state.children(id, b"") {
            self.parents.entry(child).or_default().push(id);
            let (weight, inside) = self.tree(state, child, whole);
            below = below.changed(weight, Sums::NONE);
            writable.extend(inside);
            self.keys += 1;
        }
        assert!(!whole || below == node.below, "node {id}: {below:?}, {node:?}");
        assert_eq!(BTreeSet::from_iter(state.writable_under(id)), writable);
        let frozen = state.snapshots.values().any(|snapshot| snapshot.source == id);
        assert!(!frozen || writable.is_empty());
        (node.weight(), writable)
    }

    fn file(
        &mut self,
        state: &State,
        id: FileId,
        node: &Node,
        whole: bool,
    ) -> BTreeSet<ChunkHandle> {
        let stored: Vec<Extent> = state.stored_extents(id, 0).collect();
        let visible: Vec<Extent> = state.extents_from(id, 0).collect();
        assert_eq!(stored.len() as u64, node.chunk_count);
        assert_eq!(stored != visible, state.chores.cuts.contains_key(&id));
        assert_eq!(state.last_extent(id), visible.last().copied());
        assert!(visible.is_sorted_by(|one, next| one.end() <= next.start));
        for offset in visible.iter().flat_map(|it| [it.start, it.end() - 1, it.end()]) {
            let (before, from) = visible.split_at(visible.partition_point(|it| it.end() <= offset));
            assert_eq!(state.extent_before(id, offset), before.last().copied());
            assert_eq!(state.extents_from(id, offset).next(), from.first().copied());
        }
        let tiny = state.tiny_bytes(id);
        assert!(tiny.len() as u64 <= node.size && (node.tiny || tiny.is_empty()));
        assert!(!node.tiny || stored.is_empty());
        self.keys += stored.len() + usize::from(!tiny.is_empty());
        let (mut writable, mut reserved) = (BTreeSet::new(), 0);
        for extent in &stored {
            let chunk = state.known_chunk(extent.handle);
            assert!(chunk.start == extent.start && chunk.length <= chunk.span);
            assert!(chunk.span == extent.span || (chunk.shared && chunk.span > extent.span));
            let end = extent.start + chunk.length.min(extent.span);
            // An append to a chunk that is not sealed lands at the end of the file.
            assert!(chunk.sealed || (visible.last() == Some(extent) && node.size == end));
            writable.extend(chunk.open.then_some(extent.handle));
            if visible.contains(extent) {
                assert!(end <= node.size);
                reserved += u64::from(chunk.open) * extent.end().saturating_sub(node.size);
            }
            self.holders.entry(extent.handle).or_default().push((id, node.goal));
        }
        assert!(!whole || node.reserved == reserved);
        writable
    }

    fn chunks(&mut self, state: &State) {
        let chunks = BTreeMap::from_iter(state.chunks_after(ChunkHandle::NONE));
        assert!(chunks.keys().eq(self.holders.keys()));
        assert_eq!(state.counts().chunks, chunks.len() as u64);
        assert!(state.open_chunks().eq(chunks.clone().into_iter().filter(|(_, it)| it.open)));
        for (handle, holders) in &mut self.holders {
            let chunk = &chunks[handle];
            holders.sort();
            assert!(state.sharers(*handle).eq(holders.iter().map(|(file, _)| *file)));
            assert_eq!(chunk.sharers.iter().sum::<u32>() as usize, holders.len());
            assert!(!chunk.shared || (chunk.sealed && !chunk.open));
            if state.chores.is_empty() {
                assert_eq!(Some(chunk.goal()), holders.iter().map(|(_, goal)| *goal).max());
            }
            let listed =
                [Overlong::Record, Overlong::Replicas].map(|it| state.is_overlong(it, *handle));
            let is_too_long = chunk.shared && state.span_needed(*handle, chunk) < chunk.length;
            assert!(listed[0] || !is_too_long || state.level() < 2, "chunk {handle} is not listed");
            self.keys += listed.into_iter().filter(|it| *it).count();
            let live = holders.iter().any(|(file, _)| state.is_live(*file));
            assert_eq!(state.is_chunk_live(*handle), live || holders.len() > 64);
            self.keys += 1 + if chunk.shared { holders.len() } else { 0 };
        }
    }
}
