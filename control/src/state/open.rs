//! The open chunks, and the way down to them from any directory.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::{ChunkHandle, FileId};

use super::{ChunkRecord, State};

/// It follows from the handles, and is held in memory only.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Open {
    /// Each with its file.
    pub chunks: BTreeMap<ChunkHandle, FileId>,
    writable: BTreeSet<(FileId, ChunkHandle)>,
    /// Each directory with those of its children that have a writable chunk in or under them.
    leads: BTreeSet<(FileId, FileId)>,
}

impl Open {
    fn writable_in(&self, file: FileId) -> impl Iterator<Item = ChunkHandle> {
        let range = (file, ChunkHandle::NONE)..=(file, ChunkHandle::MAX);
        self.writable.range(range).map(|(_, handle)| *handle)
    }

    fn leads_from(&self, directory: FileId) -> impl Iterator<Item = FileId> {
        let range = (directory, FileId::NONE)..=(directory, FileId::MAX);
        self.leads.range(range).map(|(_, child)| *child)
    }

    pub fn has_writable(&self, id: FileId) -> bool {
        self.writable_in(id).next().is_some() || self.leads_from(id).next().is_some()
    }
}

impl State {
    /// In order of handle.
    pub fn open_chunks(&self) -> impl Iterator<Item = (ChunkHandle, ChunkRecord)> {
        self.open.chunks.keys().map(|handle| (*handle, self.known_chunk(*handle)))
    }

    pub fn is_open(&self, handle: ChunkHandle) -> bool {
        self.open.chunks.contains_key(&handle)
    }

    pub fn is_being_written(&self, id: FileId) -> bool {
        self.open.has_writable(id)
    }

    /// The chunks that are open for writing in a file or a tree. No other part of it is visited.
    pub fn writable_under(&self, top: FileId) -> impl Iterator<Item = ChunkHandle> {
        let mut pending = vec![top];
        let nodes = std::iter::from_fn(move || {
            let id = pending.pop()?;
            pending.extend(self.open.leads_from(id));
            Some(id)
        });
        nodes.flat_map(|id| self.open.writable_in(id))
    }

    pub(super) fn note_open(&mut self, handle: ChunkHandle, record: &ChunkRecord) {
        let now = record.open.then_some(record.file);
        let before = match now {
            Some(file) => self.open.chunks.insert(handle, file),
            None => self.open.chunks.remove(&handle),
        };
        if before == now {
            return;
        }
        if let Some(file) = before {
            self.open.writable.remove(&(file, handle));
            if !self.open.has_writable(file) {
                for parent in self.parents(file, &self.known(file)) {
                    self.stop_leading(parent, file);
                }
            }
        }
        if let Some(file) = now {
            self.open.writable.insert((file, handle));
            self.lead_to_writable(file);
        }
    }

    /// Marks the way down to a node, if it has a writable chunk in or under it.
    pub(super) fn lead_to_writable(&mut self, id: FileId) {
        if !self.open.has_writable(id) {
            return;
        }
        for mut parent in self.parents(id, &self.known(id)) {
            let mut child = id;
            while parent != FileId::NONE && self.open.leads.insert((parent, child)) {
                (parent, child) = (self.known(parent).parent, parent);
            }
        }
    }

    /// Called when a child has left its parent, or has lost its last writable chunk.
    pub(super) fn stop_leading(&mut self, mut parent: FileId, mut child: FileId) {
        while self.open.leads.remove(&(parent, child)) && !self.open.has_writable(parent) {
            (parent, child) = (self.known(parent).parent, parent);
        }
    }
}
