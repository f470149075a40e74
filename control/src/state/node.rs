//! A file or a directory, and how it is packed.

use gfs_schema::limits::{GOAL_DEFAULT, MODE_MAX};
use gfs_schema::master::{Attributes, NodeInfo, NodeKind, Quota};
use gfs_schema::{ErrorCode, FileId, Result};

use super::acl::AclSource;
use super::expiry::Reason;
use super::packing::{Packer, Unpacker, flag};
use super::usage::Sums;
use super::{State, keys};

// The first byte: the goal less one in three bits, the kind in two, and these.
const KIND_SHIFT: u8 = 3;
const TINY: u8 = 1 << 5;
/// Some of the numbers that are 0 in most nodes follow.
const RARE: u8 = 1 << 6;
/// Its other names or its subdirectories, and whether it has extended attributes, follow.
const EXTRA: u8 = 1 << 7;
/// All but the first two have the kind 2, and their place here follows.
const KINDS: [NodeKind; 7] = {
    use NodeKind::*;
    [File, Directory, Symlink, Fifo, Socket, CharacterDevice, BlockDevice]
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Node {
    pub kind: NodeKind,
    pub goal: u8,
    /// Exact unless the last chunk is open.
    pub size: u64,
    pub chunk_count: u64,
    /// How often locations of its chunks became outdated.
    pub truncations: u64,
    /// That count at its last truncation. Copies on write and a tiny file's move add the rest.
    pub last_truncation: u64,
    pub created_ns: u64,
    pub modified_ns: u64,
    pub accessed_ns: u64,
    pub changed_ns: u64,
    /// How long before 1970 the times are, if they are that early. The others are then 0.
    pub modified_before_ns: u64,
    pub accessed_before_ns: u64,
    pub owner: u32,
    pub group: u32,
    pub mode: u16,
    /// A file that has never had a chunk, or a symbolic link, whose bytes are its target.
    pub tiny: bool,
    pub quota: Quota,
    pub device: u32,
    /// The directory of one of its names.
    pub(super) parent: FileId,
    pub(super) other_names: u32,
    pub(super) subdirectories: u32,
    pub(super) has_extended: bool,
    pub(super) acl: AclSource,
    /// Why it has no parent, unless it is the root.
    pub(super) detached: Option<Reason>,
    /// Where the last chunk starts. Extents beyond it have been truncated away.
    pub(super) tail: Option<u64>,
    /// How far its open last chunk reaches beyond `size`.
    pub(super) reserved: u64,
    /// Of a directory. Not kept up once it is purged.
    pub(super) below: Sums,
}

impl Node {
    pub(super) fn new(kind: NodeKind, wall_ns: u64) -> Self {
        let (tiny, mode) = match kind {
            NodeKind::File => (true, 0o644),
            NodeKind::Directory => (false, 0o755),
            NodeKind::Symlink => (true, 0o777),
            _ => (false, 0o644),
        };
        let mut node = Self { kind, goal: GOAL_DEFAULT, tiny, mode, ..Self::default() };
        node.date(wall_ns);
        node
    }

    /// A new node that takes after this directory.
    pub(super) fn offspring(&self, kind: NodeKind, wall_ns: u64) -> Self {
        Self { goal: self.goal, owner: self.owner, group: self.group, ..Self::new(kind, wall_ns) }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == NodeKind::Directory
    }

    /// All but `open_tail`, for which the log does not know enough, and `target`.
    pub fn info(&self, id: FileId) -> NodeInfo {
        NodeInfo {
            id,
            kind: self.kind,
            size: self.size,
            open_tail: None,
            goal: self.goal,
            chunk_count: self.chunk_count,
            truncations: self.truncations,
            resize_mark: self.last_truncation + 1,
            created_ns: self.created_ns,
            modified_ns: self.modified_ns,
            accessed_ns: self.accessed_ns,
            changed_ns: self.changed_ns,
            modified_before_ns: self.modified_before_ns,
            accessed_before_ns: self.accessed_before_ns,
            owner: self.owner,
            group: self.group,
            mode: self.mode,
            tiny: self.tiny && self.kind == NodeKind::File,
            links: match self.detached {
                Some(_) => 0,
                None if self.is_directory() => self.subdirectories.saturating_add(2),
                None => self.other_names + 1,
            },
            device: self.device,
            target: Default::default(),
            has_acl: self.acl != AclSource::None,
            is_at_rest: false,
        }
    }

    pub(super) fn date(&mut self, wall_ns: u64) {
        (self.created_ns, self.accessed_ns) = (wall_ns, wall_ns);
        self.modify(wall_ns);
    }

    pub(super) fn modify(&mut self, wall_ns: u64) {
        (self.modified_ns, self.modified_before_ns, self.changed_ns) = (wall_ns, 0, wall_ns);
    }

    pub(super) fn with(self, given: &Attributes) -> Result<Self> {
        if given.has_mode && given.mode > MODE_MAX {
            let why = format_args!("a mode is at most {MODE_MAX:o}, not {:o}", given.mode);
            return Err(ErrorCode::Invalid.because(why));
        }
        let around_1970 =
            |after: u64, before: u64| (after.saturating_sub(before), before.saturating_sub(after));
        let (modified_ns, modified_before_ns) = match given.has_modified {
            true => around_1970(given.modified_ns, given.modified_before_ns),
            false => (self.modified_ns, self.modified_before_ns),
        };
        let (accessed_ns, accessed_before_ns) = match given.has_accessed {
            true => around_1970(given.accessed_ns, given.accessed_before_ns),
            false => (self.accessed_ns, self.accessed_before_ns),
        };
        Ok(Self {
            owner: if given.has_owner { given.owner } else { self.owner },
            group: if given.has_group { given.group } else { self.group },
            mode: if given.has_mode { given.mode } else { self.mode },
            modified_ns,
            modified_before_ns,
            accessed_ns,
            accessed_before_ns,
            ..self
        })
    }

    fn pack(&self) -> Vec<u8> {
        let rare = (self.accessed_ns, self.changed_ns, self.truncations, self.reserved)
            != (self.created_ns, self.modified_ns, 0, 0);
        let kind = KINDS.iter().position(|it| *it == self.kind).expect("all are listed") as u8;
        let extra =
            u64::from(self.other_names + self.subdirectories) << 1 | u64::from(self.has_extended);
        let mut out = Packer::new();
        out.byte(
            (self.goal - 1)
                | kind.min(2) << KIND_SHIFT
                | flag(TINY, self.tiny)
                | flag(RARE, rare)
                | flag(EXTRA, extra > 0),
        );
        if kind >= 2 {
            out.byte(kind);
            out.number(self.device);
        }
        if extra > 0 {
            out.number(extra);
        }
        out.number(self.parent.0);
        if self.parent == FileId::NONE {
            out.byte(self.detached.map_or(0, |reason| reason as u8));
        }
        out.number(self.mode);
        out.number(self.owner);
        out.number(self.group);
        out.fixed(self.created_ns);
        out.near(self.created_ns, self.modified_ns);
        if rare {
            out.near(self.created_ns, self.accessed_ns);
            out.near(self.modified_ns, self.changed_ns);
            out.number(self.truncations);
            out.number(self.last_truncation);
            out.number(self.reserved);
        }
        if self.is_directory() {
            self.below.pack(&mut out);
            out.number(self.quota.bytes);
            out.number(self.quota.files);
        } else {
            out.number(self.size);
            out.number(self.chunk_count);
            out.number(self.tail.map_or(0, |start| start + 1));
        }
        let has_acl = self.acl != AclSource::None;
        if has_acl || (self.modified_before_ns, self.accessed_before_ns) != (0, 0) {
            out.number(self.modified_before_ns);
            out.number(self.accessed_before_ns);
            out.byte(has_acl.into());
        }
        out.0
    }

    fn unpack(id: FileId, value: &[u8]) -> Self {
        let mut from = Unpacker(value);
        let flags = from.byte();
        let (kind, device) = match flags >> KIND_SHIFT & 3 {
            common @ ..2 => (KINDS[usize::from(common)], 0),
            _ => (KINDS[usize::from(from.byte())], from.number() as u32),
        };
        let extra = if flags & EXTRA != 0 { from.number() } else { 0 };
        let (count, has_extended) = ((extra >> 1) as u32, extra & 1 == 1);
        let (goal, tiny, parent) = ((flags & 7) + 1, flags & TINY != 0, FileId(from.number()));
        let mut node = Self { kind, goal, tiny, parent, device, has_extended, ..Self::default() };
        if parent == FileId::NONE {
            node.detached = Reason::from_byte(from.byte());
        }
        node.mode = from.number() as u16;
        (node.owner, node.group) = (from.number() as u32, from.number() as u32);
        node.date(from.fixed());
        node.modify(from.near(node.created_ns));
        if flags & RARE != 0 {
            node.accessed_ns = from.near(node.created_ns);
            node.changed_ns = from.near(node.modified_ns);
            (node.truncations, node.last_truncation) = (from.number(), from.number());
            node.reserved = from.number();
        }
        if node.is_directory() {
            (node.below, node.subdirectories) = (Sums::unpack(&mut from), count);
            node.quota = Quota { bytes: from.number(), files: from.number() };
        } else {
            (node.size, node.chunk_count) = (from.number(), from.number());
            (node.tail, node.other_names) = (from.number().checked_sub(1), count);
        }
        if !from.0.is_empty() {
            (node.modified_before_ns, node.accessed_before_ns) = (from.number(), from.number());
            node.acl = if from.byte() == 1 { AclSource::Of(id) } else { AclSource::None };
        }
        node
    }
}

impl State {
    pub fn node(&self, id: FileId) -> Option<Node> {
        self.table.get(&keys::node(id)).map(|value| Node::unpack(id, value))
    }

    pub fn info(&self, id: FileId) -> Option<NodeInfo> {
        self.node(id).map(|node| node.info(id))
    }

    /// Exact unless the last chunk is open. 0 for a directory and for an unknown id.
    pub fn size(&self, id: FileId) -> u64 {
        self.node(id).map_or(0, |node| node.size)
    }

    pub(super) fn known(&self, id: FileId) -> Node {
        self.node(id).expect("the state names only nodes that it holds")
    }

    /// The caller sees to the sums above it.
    pub(super) fn put_node(&mut self, id: FileId, node: &Node) {
        self.table.put(&keys::node(id), &node.pack());
        self.copy_acls(id, node);
        if node.detached.is_some() && self.level >= 2 {
            self.follow_charge(id, node);
        }
    }

    pub(super) fn fresh_id(&mut self) -> FileId {
        let id = self.next_file;
        self.next_file = FileId(id.0 + 1);
        id
    }
}
