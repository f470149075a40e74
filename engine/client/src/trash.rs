//! What has been removed, and can still be brought back.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use gfs_schema::{FileId, master};

use crate::NodeKind;

/// A file or a tree that was removed or replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TrashEntry {
    /// The id that it had before it was removed.
    pub id: FileId,
    /// Where it was.
    pub path: Bytes,
    /// What it is.
    pub kind: NodeKind,
    /// When it was removed.
    pub removed: SystemTime,
    /// For how much longer it is kept.
    pub remaining: Duration,
    /// The sum of the sizes of its files.
    pub bytes: u64,
    /// A user id.
    pub owner: u32,
    /// Tells this removal from a later one of the same file.
    pub(crate) position: u64,
}

impl TrashEntry {
    pub(crate) fn new(entry: master::TrashEntry) -> Self {
        Self {
            id: entry.id,
            path: entry.path,
            kind: NodeKind::new(entry.kind),
            removed: SystemTime::UNIX_EPOCH + Duration::from_nanos(entry.removed_ns),
            remaining: Duration::from_millis(entry.remaining_ms),
            bytes: entry.bytes,
            owner: entry.owner,
            position: entry.position,
        }
    }
}
