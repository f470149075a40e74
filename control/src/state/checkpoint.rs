//! The state as a series of small parts, and back.

use std::ops::Bound;

use gfs_schema::checkpoint::{Part, StoredChunk, StoredNode, Summary};
use gfs_schema::{ChunkHandle, Error, ErrorCode, FileId, Result};

use super::{ChunkRecord, Extent, Node, ROOT, State};

const PART_ITEMS_MAX: usize = 1024;

/// The next part of a checkpoint. The state must not change between the first part and the last.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor(Next);

#[derive(Clone, Copy, Debug, Default)]
enum Next {
    #[default]
    Summary,
    NodesAfter(FileId),
    ChunksAfter(ChunkHandle),
    RepliesAfter(u64),
    Nothing,
}

impl State {
    /// `None` after `Part::End`.
    pub fn next_part(&self, Cursor(next): &mut Cursor) -> Option<Part> {
        let part;
        (*next, part) = match *next {
            Next::Summary => (Next::NodesAfter(FileId::NONE), Part::Summary(self.summary())),
            Next::NodesAfter(after) => {
                let nodes = self.nodes.range((Bound::Excluded(after), Bound::Unbounded));
                let nodes = slice(nodes.map(|(id, node)| self.stored_node(*id, node)));
                let more = nodes.last().map(|last| Next::NodesAfter(last.id));
                (more.unwrap_or(Next::ChunksAfter(ChunkHandle::NONE)), Part::Nodes(nodes))
            }
            Next::ChunksAfter(after) => {
                let chunks = self.chunks_after(after);
                let chunks = slice(chunks.map(|(handle, chunk)| self.stored_chunk(handle, chunk)));
                let more = chunks.last().map(|last| Next::ChunksAfter(last.handle));
                (more.unwrap_or(Next::RepliesAfter(0)), Part::Chunks(chunks))
            }
            Next::RepliesAfter(after) => {
                let replies = slice(self.replies.stored_after(after));
                match replies.last() {
                    Some(last) => (Next::RepliesAfter(last.position), Part::Replies(replies)),
                    None => (Next::Nothing, Part::End),
                }
            }
            Next::Nothing => return None,
        };
        Some(part)
    }

    fn summary(&self) -> Summary {
        Summary {
            position: self.position,
            clock_ms: self.clock_ms,
            next_file: self.next_file,
            numbers_end: self.numbers_end,
            forgotten: self.replies.forgotten,
            eras: self.history.eras.clone(),
            disks: self.disks().cloned().collect(),
            clone_limits: self.clone_limits,
        }
    }

    fn stored_node(&self, id: FileId, node: &Node) -> StoredNode {
        StoredNode {
            id,
            parent: node.parent,
            name: node.name.clone(),
            kind: node.kind,
            goal: node.goal,
            size_min: node.size_min,
            truncations: node.truncations,
            created_ns: node.created_ns,
            modified_ns: node.modified_ns,
            detached: self.detached.get(&id).cloned(),
        }
    }

    fn stored_chunk(&self, handle: ChunkHandle, chunk: &ChunkRecord) -> StoredChunk {
        let ChunkRecord { file, start, version, serial, length, sealed, open, members } =
            chunk.clone();
        let span = self.nodes[&file].extents_from(start)[0].span;
        StoredChunk { handle, file, start, span, version, serial, length, sealed, open, members }
    }

    /// The state that gave these parts.
    pub fn restore(chunk_bytes: u64, parts: impl Iterator<Item = Result<Part>>) -> Result<Self> {
        let mut state = Self::new(chunk_bytes);
        for part in parts {
            match part? {
                Part::Summary(summary) => state.restore_summary(summary),
                Part::Nodes(nodes) => nodes.into_iter().for_each(|node| state.restore_node(node)),
                Part::Chunks(chunks) => {
                    chunks.into_iter().try_for_each(|chunk| state.restore_chunk(chunk))?;
                }
                Part::Replies(replies) => {
                    replies.into_iter().for_each(|reply| state.replies.restore(reply));
                }
                Part::End => return state.finish_restoring(),
            }
        }
        Err(ErrorCode::Corrupt.because("its end is missing"))
    }

    fn restore_summary(&mut self, summary: Summary) {
        self.position = summary.position;
        self.clock_ms = summary.clock_ms;
        self.next_file = summary.next_file;
        self.numbers_end = summary.numbers_end;
        self.replies.forgotten = summary.forgotten;
        self.history.eras = summary.eras;
        self.disks = summary.disks.into_iter().map(|disk| (disk.id, disk)).collect();
        self.clone_limits = summary.clone_limits;
    }

    fn restore_node(&mut self, stored: StoredNode) {
        let StoredNode { id, parent, name, size_min, truncations, modified_ns, .. } = stored;
        if parent != FileId::NONE {
            self.entries.insert((parent, name.clone()), id);
        }
        if let Some(detached) = stored.detached {
            self.put_detached(id, detached);
        }
        let new = Node::new(stored.kind, stored.goal, stored.created_ns);
        self.nodes.insert(id, Node { parent, name, size_min, truncations, modified_ns, ..new });
    }

    fn restore_chunk(&mut self, stored: StoredChunk) -> Result<()> {
        let StoredChunk { handle, file, start, span, version, serial, length, .. } = stored;
        let StoredChunk { sealed, open, members, .. } = stored;
        let fits = length <= span && span > 0 && start.checked_add(span).is_some();
        let node = self.nodes.get_mut(&file).filter(|node| fits && !node.is_directory());
        node.ok_or_else(|| inconsistent(file))?.extents.push(Extent { start, span, handle });
        if open {
            self.open.insert(handle);
        }
        let chunk = ChunkRecord { file, start, version, serial, length, sealed, open, members };
        self.chunks.insert(handle, chunk);
        Ok(())
    }

    /// Checks what the other code relies on: that extents do not overlap, and that every node is
    /// below the root or a detached node, exactly once.
    fn finish_restoring(mut self) -> Result<Self> {
        for (id, node) in &mut self.nodes {
            node.extents.sort_unstable_by_key(|extent| extent.start);
            node.extents.shrink_to_fit();
            let is_top = *id == ROOT || self.detached.contains_key(id);
            if is_top != (node.parent == FileId::NONE)
                || *id >= self.next_file
                || node.extents.windows(2).any(|pair| pair[0].end() > pair[1].start)
            {
                return Err(inconsistent(*id));
            }
        }
        let (files, directories) = self.visit_tree(ROOT, |_| ());
        let detached = self.detached.keys().map(|top| self.visit_tree(*top, |_| ()));
        let reached = files + directories + detached.map(|(a, b)| a + b).sum::<u64>();
        if reached != self.nodes.len() as u64 || directories == 0 {
            return Err(ErrorCode::Corrupt.because("its files do not form a tree"));
        }
        (self.files, self.directories) = (files, directories - 1);
        Ok(self)
    }
}

fn slice<T>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.take(PART_ITEMS_MAX).collect()
}

fn inconsistent(id: FileId) -> Error {
    ErrorCode::Corrupt.because(format_args!("it contradicts itself about file {id}"))
}

/// The table holds the chunk size under the empty key, and the parts under their numbers.
impl State {
    pub fn from_table(table: crate::table::Table) -> Result<Self> {
        use gfs_schema::Message;
        let chunk_bytes = table.get(&[]).and_then(|bytes| bytes.try_into().ok());
        let parts = table.from(&[0]).map(|(_, part)| {
            Part::decode(part).map_err(|why| gfs_schema::ErrorCode::Corrupt.because(why))
        });
        let state = Self::restore(chunk_bytes.map_or(0, u64::from_le_bytes), parts)?;
        Ok(Self { table, ..state })
    }

    pub fn table(&self) -> &crate::table::Table {
        &self.table
    }

    pub fn table_mut(&mut self) -> &mut crate::table::Table {
        use gfs_schema::Message;
        let old: Vec<_> = self.table.from(&[]).map(|(key, _)| key).collect();
        old.iter().for_each(|key| self.table.delete(key));
        self.table.put(&[], &self.chunk_bytes.to_le_bytes());
        let (mut cursor, mut number) = (Cursor::default(), 0u64);
        while let Some(part) = self.next_part(&mut cursor) {
            self.table.put(&number.to_be_bytes(), &part.encode());
            number += 1;
        }
        &mut self.table
    }
}
