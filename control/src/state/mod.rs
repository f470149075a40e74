//! The master's replicated state: what the commands of its log add up to.
//!
//! It is plain synchronous code with no I/O, clock or randomness. Each command checks all its
//! preconditions before it changes anything, so one that is refused leaves no trace but its reply.

mod checkpoint;
mod chunks;
mod expiry;
mod history;
mod namespace;
mod node;
mod path;
mod replies;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use gfs_schema::checkpoint::Detached;
use gfs_schema::common::Mark;
use gfs_schema::limits::GOAL_DEFAULT;
use gfs_schema::log::{Action, Command, KnownDisk};
use gfs_schema::master::{CloneLimits, NodeKind, RequestId};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, FileId, Result, Retry};

pub use checkpoint::Cursor;
pub use chunks::ChunkRecord;
pub use expiry::{DRAFT_KEEP_MS, TRUNCATED_KEEP_MS};
use history::History;
pub use node::{Extent, Node};
pub use replies::REPLIES_MAX;
use replies::Replies;

pub const ROOT: FileId = FileId(1);

const CLONE_LIMITS_DEFAULT: CloneLimits =
    CloneLimits { cluster: 32, server: 4, bytes_per_second: 64 << 20 };

/// What a command that succeeded answers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    /// The file or directory concerned, if any.
    pub node: FileId,
    /// The numbers that `Action::Reserve` set aside.
    pub reserved: Range<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Those that have a path. The root is not counted.
    pub files: u64,
    pub directories: u64,
    pub trash_entries: u64,
    /// Those of the trash and of nameless files too.
    pub chunks: u64,
    pub open_chunks: u64,
}

/// When a command happens, and how long what it puts in the trash stays there.
#[derive(Clone, Copy)]
struct Stamp {
    wall_ns: u64,
    keep_ms: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct State {
    chunk_bytes: u64,
    position: u64,
    clock_ms: u64,
    next_file: FileId,
    numbers_end: u64,
    history: History,
    replies: Replies,
    disks: BTreeMap<DiskId, KnownDisk>,
    clone_limits: CloneLimits,
    nodes: BTreeMap<FileId, Node>,
    /// The nodes other than the root that have no parent.
    detached: BTreeMap<FileId, Detached>,
    chunks: BTreeMap<ChunkHandle, ChunkRecord>,

    // The rest follows from the above, and is not stored.
    entries: BTreeMap<(FileId, Bytes), FileId>,
    expiries: BTreeSet<(u64, FileId)>,
    /// By the path and the position of the removal.
    trash: BTreeMap<(Bytes, u64), FileId>,
    open: BTreeSet<ChunkHandle>,
    files: u64,
    directories: u64,
    touched: BTreeSet<ChunkHandle>,
    table: crate::table::Table,
}

impl State {
    /// An empty root directory.
    pub fn new(chunk_bytes: u64) -> Self {
        Self {
            chunk_bytes,
            position: 0,
            clock_ms: 0,
            next_file: FileId(ROOT.0 + 1),
            numbers_end: 1,
            history: History::default(),
            replies: Replies::default(),
            disks: BTreeMap::new(),
            clone_limits: CLONE_LIMITS_DEFAULT,
            nodes: BTreeMap::from([(ROOT, Node::new(NodeKind::Directory, GOAL_DEFAULT, 0))]),
            detached: BTreeMap::new(),
            chunks: BTreeMap::new(),
            entries: BTreeMap::new(),
            expiries: BTreeSet::new(),
            trash: BTreeMap::new(),
            open: BTreeSet::new(),
            files: 0,
            directories: 0,
            touched: BTreeSet::new(),
            table: Default::default(),
        }
    }

    /// Carries out the command at `index` of the log.
    ///
    /// An error that invites a retry (`Busy`, `LayoutChanged`, `NotLeader`) is not remembered under
    /// the command's request id, so that the retry can succeed. All other replies are.
    pub fn apply(&mut self, index: u64, command: &Command) -> Result<Applied> {
        assert!(index > self.position, "entry {index} is applied after {}", self.position);
        self.position = index;
        match command.action {
            Action::BeginEra(era) => self.history.begin(era, index)?,
            _ => self.history.extend(command.era, index)?,
        }
        self.clock_ms = self.clock_ms.max(command.clock_ms);
        let Some(request) = command.request else { return self.act(command) };
        if let Some(reply) = self.replied(request) {
            return reply;
        }
        let reply = self.act(command);
        if reply.as_ref().err().is_none_or(|error| error.retry == Retry::Never) {
            self.replies.remember(request, index, reply.clone());
        }
        reply
    }

    fn act(&mut self, command: &Command) -> Result<Applied> {
        let stamp = Stamp { wall_ns: command.wall_ns, keep_ms: command.keep_ms };
        let mut applied = Applied::default();
        match &command.action {
            Action::BeginEra(_) => self.date_root(stamp),
            Action::Reserve(count) => applied.reserved = self.reserve(*count)?,
            Action::Change(change) => applied.node = self.change(change, stamp)?,
            Action::AddChunk(add) => applied.node = self.add_chunk(add, stamp)?,
            Action::SetChunk(set) => applied.node = self.set_chunk(set, stamp)?,
            Action::Truncate(cut) => applied.node = self.truncate(cut.file, cut.size, stamp)?,
            Action::Reclaim(limit) => self.reclaim(*limit),
            Action::SetDisk(disk) => self.set_disk(disk)?,
            Action::ForgetDisk(disk) => self.forget_disk(*disk),
            Action::LimitClones(limits) => self.clone_limits = *limits,
        }
        Ok(applied)
    }

    /// The root is as old as the first leader.
    fn date_root(&mut self, stamp: Stamp) {
        let root = self.node_mut(ROOT);
        if root.created_ns == 0 {
            (root.created_ns, root.modified_ns) = (stamp.wall_ns, stamp.wall_ns);
        }
    }

    fn reserve(&mut self, count: u64) -> Result<Range<u64>> {
        let start = self.numbers_end;
        self.numbers_end = start
            .checked_add(count)
            .ok_or_else(|| ErrorCode::TooLarge.because("chunk handles and versions ran out"))?;
        Ok(start..self.numbers_end)
    }

    fn set_disk(&mut self, disk: &KnownDisk) -> Result<()> {
        if disk.id == DiskId::NONE {
            return Err(ErrorCode::Invalid.because("a disk's id cannot be 0"));
        }
        self.disks.insert(disk.id, disk.clone());
        Ok(())
    }

    /// The index of the last command that was applied.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The cluster's clock at the last command.
    pub fn clock_ms(&self) -> u64 {
        self.clock_ms
    }

    /// No chunk handle or version from this number on has been reserved.
    pub fn numbers_end(&self) -> u64 {
        self.numbers_end
    }

    /// The latest point of this history.
    pub fn mark(&self) -> Mark {
        self.history.mark()
    }

    /// Whether this history passed through `mark`. Every history contains the default mark.
    pub fn contains(&self, mark: Mark) -> bool {
        self.history.contains(mark)
    }

    /// What a command with this id would answer without being carried out: the first reply, or
    /// `UnknownOutcome` if that may have been forgotten. `None` if the request is new.
    pub fn replied(&self, request: RequestId) -> Option<Result<Applied>> {
        self.replies.find(request)
    }

    /// In order of id.
    pub fn disks(&self) -> impl Iterator<Item = &KnownDisk> {
        self.disks.values()
    }

    pub fn disk(&self, id: DiskId) -> Option<&KnownDisk> {
        self.disks.get(&id)
    }

    pub fn clone_limits(&self) -> CloneLimits {
        self.clone_limits
    }

    pub fn counts(&self) -> Counts {
        Counts {
            files: self.files,
            directories: self.directories,
            trash_entries: self.trash.len() as u64,
            chunks: self.chunks.len() as u64,
            open_chunks: self.open.len() as u64,
        }
    }

    /// The chunks that came, went, or changed their record, goal or liveness since the last call.
    pub fn take_touched(&mut self) -> BTreeSet<ChunkHandle> {
        std::mem::take(&mut self.touched)
    }
}
