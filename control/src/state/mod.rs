//! The master's replicated state: what the commands of its log add up to.
//!
//! It is plain synchronous code with no I/O, clock or randomness. Each command checks all its
//! preconditions before it changes anything, so one that is refused leaves no trace but its reply.
//! Whatever grows with the namespace lies in one [`Table`]. A command's work is bounded by the depth
//! of its paths and by the steps that it is given, never by the size of a tree or of a file.

mod access;
mod acl;
mod allowance;
mod chores;
mod chunks;
mod depth;
mod digest;
mod epoch;
mod expiry;
mod extended;
mod extents;
mod history;
mod keys;
mod links;
mod moves;
mod namespace;
mod node;
mod open;
mod origin;
mod overlong;
mod packing;
mod path;
mod reclaim;
mod record;
mod regroup;
mod replies;
mod sessions;
mod shared_range;
mod sharing;
mod shortcuts;
mod snapshot;
mod staged;
mod stored_locks;
mod summary;
#[cfg(test)]
mod tests;
mod tiny;
mod tree;
mod truncate;
mod usage;
mod vetting;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use gfs_schema::checkpoint::Snapshot;
use gfs_schema::common::Mark;
use gfs_schema::limits::REVOCATIONS_MAX;
use gfs_schema::log::{Action, Command, KnownDisk};
use gfs_schema::master::{CloneLimits, NodeKind, RequestId};
use gfs_schema::{ChunkHandle, CredentialId, DiskId, ErrorCode, FileId, Result, Retry, SessionId};

use crate::table::Table;
pub use access::{READ, SEARCH, WRITE};
pub use allowance::Allowance;
use chores::Chores;
pub use digest::Image;
pub use expiry::{COPY_KEEP_MS, DRAFT_KEEP_MS, Retention, TRUNCATED_KEEP_MS};
pub use extents::Extent;
use history::History;
pub use node::Node;
use open::Open;
pub use overlong::Overlong;
pub use path::split_base;
pub use record::ChunkRecord;
pub use regroup::RUN_PAUSE_MAX_MS;
pub use replies::REPLIES_MAX;
use replies::Replies;
pub use sessions::{Sessions, locks_conflict};
pub use snapshot::SNAPSHOTS_MAX;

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
    /// `node` is a snapshot that needs `Action::ContinueSnapshot`.
    pub pending: bool,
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

/// When and for whom a command happens, and how long what it puts in the trash stays there.
#[derive(Clone, Copy)]
struct Stamp {
    wall_ns: u64,
    keep_ms: u64,
    user: u32,
    session: SessionId,
}

pub struct State {
    table: Table,

    // These go into the table's summary.
    chunk_bytes: u64,
    position: u64,
    level: u32,
    clock_ms: u64,
    next_file: FileId,
    numbers_end: u64,
    epoch: u64,
    quarantine_end: u64,
    chunks: u64,
    trash_entries: u64,
    history: History,
    replies: Replies,
    disks: BTreeMap<DiskId, KnownDisk>,
    clone_limits: CloneLimits,
    open: Open,
    /// The unfinished ones, by the id of the copy.
    snapshots: BTreeMap<FileId, Snapshot>,
    chores: Chores,
    revoked: Vec<CredentialId>,
    sessions: Sessions,
    /// With the position at which it began as `since`.
    last_order: RequestId,

    touched: BTreeSet<ChunkHandle>,
    shortcuts: shortcuts::Shortcuts,
}

impl State {
    /// An empty root directory, at level 1.
    pub fn new(chunk_bytes: u64) -> Self {
        let mut state = Self::blank(chunk_bytes);
        state.put_node(ROOT, &Node::new(NodeKind::Directory, 0));
        state
    }

    fn blank(chunk_bytes: u64) -> Self {
        Self {
            table: Table::default(),
            chunk_bytes,
            position: 0,
            level: 1,
            clock_ms: 0,
            next_file: FileId(ROOT.0 + 1),
            numbers_end: 1,
            epoch: 0,
            quarantine_end: 0,
            chunks: 0,
            trash_entries: 0,
            history: History::default(),
            replies: Replies::default(),
            disks: BTreeMap::new(),
            clone_limits: CLONE_LIMITS_DEFAULT,
            open: Open::default(),
            snapshots: BTreeMap::new(),
            chores: Chores::default(),
            revoked: Vec::new(),
            sessions: Sessions::default(),
            last_order: RequestId::default(),
            touched: BTreeSet::new(),
            shortcuts: Default::default(),
        }
    }

    /// Carries out the command at `index` of the log.
    ///
    /// An error that invites a retry (`Busy`, `LayoutChanged`, `NotLeader`) is not remembered under
    /// the command's request id, so that the retry can succeed. Nor is the reply to a snapshot that
    /// is still pending. All other replies are.
    pub fn apply(&mut self, index: u64, command: &Command) -> Result<Applied> {
        assert!(index > self.position, "entry {index} is applied after {}", self.position);
        self.position = index;
        match command.action {
            Action::BeginEra(era) => self.history.begin(era, index)?,
            _ => self.history.extend(command.era, index)?,
        }
        self.clock_ms = self.clock_ms.max(command.clock_ms);
        let Some(request) = command.request else { return self.act(command) };
        if let Some(reply) = self.answer_repeated(request, &command.action) {
            return reply;
        }
        let reply = self.act(command);
        if reply.as_ref().map_or_else(|error| error.retry == Retry::Never, |done| !done.pending) {
            self.remember(request, &reply);
        }
        reply
    }

    fn answer_repeated(&mut self, request: RequestId, action: &Action) -> Option<Result<Applied>> {
        let Action::ContinueSnapshot(next) = action else { return self.replied(request) };
        // The request was still new at the snapshot's last step, however long ago it was sent.
        let last_step = self.snapshots.get(&next.copy).map_or(0, |snapshot| snapshot.position);
        let reply = self.replied(RequestId { since: request.since.max(last_step), ..request })?;
        self.abandon_snapshot(next.copy);
        Some(reply)
    }

    fn act(&mut self, command: &Command) -> Result<Applied> {
        let (user, session) =
            command.user.as_ref().map(|user| (user.id, user.session)).unwrap_or_default();
        self.sessions.check(session)?;
        let stamp = Stamp { wall_ns: command.wall_ns, keep_ms: command.keep_ms, user, session };
        let vetted =
            command.user.as_ref().map(|user| self.vet(user, &command.action)).transpose()?;
        let mut applied = Applied::default();
        match vetted.as_ref().unwrap_or(&command.action) {
            Action::BeginEra(_) => self.begin_era(stamp),
            Action::Reserve(count) => applied.reserved = self.reserve(*count)?,
            Action::Change(change) => applied.node = self.change(change, stamp)?,
            Action::AddChunk(add) => applied.node = self.add_chunk(add, stamp)?,
            Action::SetChunk(set) => applied.node = self.set_chunk(set, stamp)?,
            Action::Truncate(cut) => applied.node = self.truncate(cut.file, cut.size, stamp)?,
            Action::Reclaim(limit) => self.reclaim(*limit, stamp),
            Action::SetDisk(disk) => self.set_disk(disk)?,
            Action::ForgetDisk(disk) => self.forget_disk(*disk),
            Action::DropQuarantine => self.quarantine_end = 0,
            Action::Revoke(id) => self.revoke(*id)?,
            Action::ForgetSession(session) => self.sessions.forget(*session),
            Action::KeepTrash(keep) => self.keep_trash(keep),
            Action::LimitClones(limits) => self.clone_limits = *limits,
            Action::BeginSnapshot(begin) => applied = self.begin_snapshot(begin, stamp)?,
            Action::ContinueSnapshot(next) => applied = self.continue_snapshot(next, stamp)?,
            Action::AbandonSnapshot(copy) => self.abandon_snapshot(*copy),
            Action::ReplaceChunk(order) => applied.node = self.replace_chunk(order, stamp)?,
            Action::MoveTiny(order) => applied.node = self.move_tiny(order, stamp)?,
            Action::CutSpan(cut) => applied.node = self.cut_span(cut)?,
            Action::RaiseLevel(level) => self.raise_level(*level),
            Action::DropLocks(order) => self.sessions.drop_locks(order.session, &order.files),
            Action::BeginOrder(request) => self.begin_order(*request)?,
            Action::CutShared(cut) => self.cut_shared(cut),
            Action::TakeDigest => {}
        }
        self.store_locks();
        Ok(applied)
    }

    fn begin_era(&mut self, stamp: Stamp) {
        self.abandon_all_snapshots();
        // The root is as old as the first leader.
        let mut root = self.known(ROOT);
        if root.created_ns == 0 {
            root.date(stamp.wall_ns);
            self.put_node(ROOT, &root);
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

    fn revoke(&mut self, id: CredentialId) -> Result<()> {
        if !self.revoked.contains(&id) {
            if self.revoked.len() >= REVOCATIONS_MAX {
                let rule = format_args!("at most {REVOCATIONS_MAX} credentials can be revoked");
                return Err(ErrorCode::TooLarge.because(rule));
            }
            self.revoked.push(id);
        }
        Ok(())
    }

    fn begin_order(&mut self, request: RequestId) -> Result<()> {
        let last = self.last_order;
        let is_repeat = (request.client, request.sequence) == (last.client, last.sequence);
        if request.client != 0 && !is_repeat && request.since < last.since {
            return Err(ErrorCode::UnknownOutcome.because(
                "another order was given while this one was under way; see `gfs status` before \
                 giving it again",
            ));
        }
        self.last_order = RequestId { since: self.position, ..request };
        Ok(())
    }

    /// The feature level. Below 2, every command is applied exactly as the first release does.
    pub fn level(&self) -> u32 {
        self.level
    }

    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// In the order of their revocation.
    pub fn revoked(&self) -> &[CredentialId] {
        &self.revoked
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

    /// Whether this history passed through `mark`. Every history contains the default mark, and a
    /// restored one accepts all from before its epoch.
    pub fn contains(&self, mark: Mark) -> bool {
        mark.index < self.epoch || self.history.contains(mark)
    }

    pub fn has_era(&self, id: u64) -> bool {
        self.history.has_era(id)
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
        let below = self.known(ROOT).below;
        Counts {
            files: below.files,
            directories: below.directories,
            trash_entries: self.trash_entries,
            chunks: self.chunks,
            open_chunks: self.open.chunks.len() as u64,
        }
    }

    /// The chunks that came, went or changed their record since the last call. A change of liveness
    /// is reported only for the first chunks of a single file, and never for a tree.
    pub fn take_touched(&mut self) -> BTreeSet<ChunkHandle> {
        std::mem::take(&mut self.touched)
    }
}
