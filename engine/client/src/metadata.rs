//! What is known about files and directories.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use gfs_schema::FileId;
use gfs_schema::master::{self, Entry, NodeInfo};

/// What has a name. Only a mount makes use of those beyond the first two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NodeKind {
    /// A plain file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// The name of a Unix socket.
    Socket,
    /// A character device.
    CharacterDevice,
    /// A block device.
    BlockDevice,
    /// A kind of a later release.
    Other,
}

const KINDS: [(NodeKind, master::NodeKind); 7] = [
    (NodeKind::File, master::NodeKind::File),
    (NodeKind::Directory, master::NodeKind::Directory),
    (NodeKind::Symlink, master::NodeKind::Symlink),
    (NodeKind::Fifo, master::NodeKind::Fifo),
    (NodeKind::Socket, master::NodeKind::Socket),
    (NodeKind::CharacterDevice, master::NodeKind::CharacterDevice),
    (NodeKind::BlockDevice, master::NodeKind::BlockDevice),
];

impl NodeKind {
    pub(crate) fn new(kind: master::NodeKind) -> Self {
        KINDS.iter().find(|it| it.1 == kind).map_or(Self::Other, |it| it.0)
    }

    pub(crate) fn on_wire(self) -> master::NodeKind {
        KINDS.iter().find(|it| it.0 == self).map_or(master::NodeKind::Other, |it| it.1)
    }
}

/// A file or a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Stays the same through renames, and is never reused.
    pub id: FileId,
    /// File, directory, symbolic link or special file.
    pub kind: NodeKind,
    /// The size in bytes.
    pub size: u64,
    /// False in a listing for a file that is being written, whose `size` is then a lower bound.
    /// [`crate::Client::stat`] always gives the exact size.
    pub size_is_exact: bool,
    /// The number of copies. A directory passes its goal to whatever is made in it.
    pub goal: u8,
    /// The number of chunks.
    pub chunk_count: u64,
    /// Whether it is a file that has never had a chunk, so that the master keeps its bytes.
    pub tiny: bool,
    /// A user id.
    pub owner: u32,
    /// A group id.
    pub group: u32,
    /// The permission bits, up to `0o7777`.
    pub mode: u16,
    /// Whether it has a POSIX ACL, for access or as a directory's default. The group's bits of
    /// `mode` are then the mask of an access list.
    pub has_acl: bool,
    /// When it was made.
    pub created: SystemTime,
    /// For a file, the time of its last write.
    pub modified: SystemTime,
    /// Only [`crate::Client::set_attributes`] moves this: reading does not.
    pub accessed: SystemTime,
    /// When it was last modified or its attributes were set.
    pub changed: SystemTime,
    /// How many names it has. A directory has 2 more than the directories in it, and a node that
    /// was itself removed has 0.
    pub links: u32,
    /// The number of a device.
    pub device: u32,
    /// The target of a symbolic link. Only [`crate::Client::stat_link`] and
    /// [`crate::Client::stat_id`] give it.
    pub target: Bytes,
}

impl Metadata {
    pub(crate) fn new(info: &NodeInfo) -> Self {
        let time = |ns| SystemTime::UNIX_EPOCH + Duration::from_nanos(ns);
        Self {
            id: info.id,
            kind: NodeKind::new(info.kind),
            size: info.size,
            size_is_exact: info.open_tail.is_none(),
            goal: info.goal,
            chunk_count: info.chunk_count,
            tiny: info.tiny,
            owner: info.owner,
            group: info.group,
            mode: info.mode,
            has_acl: info.has_acl,
            created: time(info.created_ns),
            modified: time(info.modified_ns) - Duration::from_nanos(info.modified_before_ns),
            accessed: time(info.accessed_ns) - Duration::from_nanos(info.accessed_before_ns),
            changed: time(info.changed_ns),
            links: info.links,
            device: info.device,
            target: info.target.clone(),
        }
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        self.kind == NodeKind::Directory
    }

    /// Whether it is a file.
    pub fn is_file(&self) -> bool {
        self.kind == NodeKind::File
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The bare name in a listing, and the whole path in a search.
    pub name: Bytes,
    /// What has that name.
    pub metadata: Metadata,
}

impl DirEntry {
    pub(crate) fn new(entry: Entry) -> Self {
        Self { metadata: Metadata::new(&entry.info), name: entry.name }
    }
}

/// Part of a search.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Matches {
    /// Depth first, in order of name. There may be none although more follow.
    pub entries: Vec<DirEntry>,
    /// Where the search goes on, unless it is finished.
    pub next: Option<Bytes>,
}

/// Part of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page<T> {
    /// The entries, in order.
    pub entries: Vec<T>,
    /// Whether there are entries after these.
    pub more: bool,
}
