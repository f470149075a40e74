//! A file or a directory.

use bytes::Bytes;
use gfs_schema::master::NodeKind;
use gfs_schema::{ChunkHandle, FileId};

/// The bytes of a file that belong to one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    /// Never 0.
    pub span: u64,
    pub handle: ChunkHandle,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.start + self.span
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Node {
    pub(super) parent: FileId,
    pub(super) name: Bytes,
    pub(super) kind: NodeKind,
    pub(super) goal: u8,
    /// The size that the file was last truncated to.
    pub(super) size_min: u64,
    pub(super) truncations: u64,
    pub(super) created_ns: u64,
    pub(super) modified_ns: u64,
    pub(super) extents: Vec<Extent>,
}

impl Node {
    pub(super) fn new(kind: NodeKind, goal: u8, wall_ns: u64) -> Self {
        Self {
            parent: FileId::NONE,
            name: Bytes::new(),
            kind,
            goal,
            size_min: 0,
            truncations: 0,
            created_ns: wall_ns,
            modified_ns: wall_ns,
            extents: Vec::new(),
        }
    }

    pub fn kind(&self) -> NodeKind {
        self.kind
    }

    pub fn is_directory(&self) -> bool {
        self.kind == NodeKind::Directory
    }

    pub fn goal(&self) -> u8 {
        self.goal
    }

    pub fn truncations(&self) -> u64 {
        self.truncations
    }

    pub fn created_ns(&self) -> u64 {
        self.created_ns
    }

    pub fn modified_ns(&self) -> u64 {
        self.modified_ns
    }

    /// In order, and never overlapping.
    pub fn extents(&self) -> &[Extent] {
        &self.extents
    }

    /// The extents from the first that ends after `offset`.
    pub fn extents_from(&self, offset: u64) -> &[Extent] {
        &self.extents[self.extents.partition_point(|extent| extent.end() <= offset)..]
    }
}
