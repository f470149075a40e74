//! Nodes that are in no directory: the trash, drafts, truncated chunks and unfinished snapshots.
//! Each has a time at which it is reclaimed (§4.4).

use bytes::Bytes;
use gfs_schema::checkpoint::Detached;
use gfs_schema::limits::LIST_ENTRIES_MAX;
use gfs_schema::log::KeepTrash;
use gfs_schema::master::TrashEntry;
use gfs_schema::{ErrorCode, FileId, Message, Result};

use super::origin::path_by_id;
use super::packing::{Packer, Unpacker};
use super::path::Path;
use super::{Node, Stamp, State, keys};

/// How long a draft lasts after it was made or last gained a chunk.
pub const DRAFT_KEEP_MS: u64 = 24 * 60 * 60 * 1000;
/// How long chunks that were truncated away can still tell their appends' outcomes.
pub const TRUNCATED_KEEP_MS: u64 = 10 * 60 * 1000;
/// How long a snapshot that makes no step keeps its source frozen.
pub const COPY_KEEP_MS: u64 = 60 * 1000;
/// The removals of directories that one undeletion looks into.
const REMOVALS_SEARCHED_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Trashed = 1,
    Draft = 2,
    /// It holds chunks that a truncation dropped, or that copies replaced.
    Truncated = 3,
    /// It cannot come back, and may be partly reclaimed.
    Purged = 4,
    /// A snapshot that is not whole yet.
    Copy = 5,
}

/// Why the state holds a node, from the best reason to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retention {
    /// It has a path, or is in a snapshot that is about to get one.
    Named,
    Draft,
    Trashed,
    Cut,
    Purged,
}

impl Reason {
    pub fn from_byte(byte: u8) -> Option<Self> {
        let all = [Self::Trashed, Self::Draft, Self::Truncated, Self::Purged, Self::Copy];
        byte.checked_sub(1).map(|place| all[usize::from(place)])
    }

    /// The trash has a range of its own, to be listed.
    fn tag(self) -> u8 {
        if self == Self::Trashed { keys::TRASHED } else { keys::DETACHED }
    }

    fn key(self, id: FileId) -> Vec<u8> {
        keys::numbered(self.tag(), &[id.0])
    }
}

fn decode(value: &[u8]) -> Detached {
    Detached::decode(value).expect("a stored value is whole")
}

impl State {
    /// The time on the cluster's clock from which `Action::Reclaim` has work to do.
    pub fn next_expiry_ms(&self) -> Option<u64> {
        if self.chores.is_empty() { self.first_expiry().map(|(at_ms, _)| at_ms) } else { Some(0) }
    }

    /// The trash in order of id, with the time that remains when the cluster's clock is `now_ms`.
    pub fn trash_after(&self, after: FileId, now_ms: u64) -> impl Iterator<Item = TrashEntry> {
        self.detached_after(Reason::Trashed, after, now_ms)
    }

    /// Likewise, the drafts.
    pub fn drafts_after(&self, after: FileId, now_ms: u64) -> impl Iterator<Item = TrashEntry> {
        self.detached_after(Reason::Draft, after, now_ms)
    }

    /// The nameless files that hold chunks which were truncated away or replaced by copies, up to
    /// `then_ms` on the cluster's clock.
    pub fn cut_files(&self, then_ms: u64) -> impl Iterator<Item = FileId> {
        let all = self.detached_after(Reason::Truncated, FileId::NONE, then_ms);
        all.filter(|entry| entry.remaining_ms <= TRUNCATED_KEEP_MS).map(|entry| entry.id)
    }

    fn detached_after(
        &self,
        reason: Reason,
        after: FileId,
        now_ms: u64,
    ) -> impl Iterator<Item = TrashEntry> {
        self.scan(vec![reason.tag()], after.0.saturating_add(1)).filter_map(move |(id, value)| {
            let node = Some(self.known(FileId(id))).filter(|it| it.detached == Some(reason))?;
            let Detached { path, position, wall_ns, expires_ms, .. } = decode(value);
            Some(TrashEntry {
                id: FileId(id),
                path,
                kind: node.kind,
                removed_ns: wall_ns,
                remaining_ms: expires_ms.saturating_sub(now_ms),
                bytes: u64::try_from(node.weight().bytes).unwrap_or(u64::MAX),
                owner: node.owner,
                position,
            })
        })
    }

    pub fn standing(&self, id: FileId) -> Retention {
        let of_top = |(_, top): (FileId, Node)| match top.detached {
            None | Some(Reason::Copy) => Retention::Named,
            Some(Reason::Draft) => Retention::Draft,
            Some(Reason::Trashed) => Retention::Trashed,
            Some(Reason::Truncated) => Retention::Cut,
            Some(Reason::Purged) => Retention::Purged,
        };
        self.tops(id).map(of_top).min().unwrap_or(Retention::Purged)
    }

    pub(super) fn detached(&self, id: FileId, reason: Reason) -> Detached {
        decode(self.table.get(&reason.key(id)).expect("a detached node has its record"))
    }

    /// Stores a node with no parent, and starts its time.
    pub(super) fn detach(&mut self, id: FileId, node: Node, why: Reason, path: Bytes, at: Stamp) {
        let keep_ms = if why == Reason::Trashed { at.keep_ms } else { keep_ms(why) };
        let (position, wall_ns) = (self.position, at.wall_ns);
        let expires_ms = self.clock_ms.saturating_add(keep_ms);
        let (audience, group) =
            if why == Reason::Trashed { self.audience(node.parent) } else { Default::default() };
        self.put_node(id, &Node { parent: FileId::NONE, detached: Some(why), ..node });
        let remover = at.user;
        self.put_detached(
            id,
            why,
            &Detached { path, position, wall_ns, expires_ms, remover, audience, group },
        );
    }

    fn put_detached(&mut self, id: FileId, reason: Reason, detached: &Detached) {
        self.table.put(&reason.key(id), &detached.encode());
        self.table.put(&keys::expiry(detached.expires_ms, id), &[]);
        if reason == Reason::Trashed {
            let mut value = Packer::new();
            value.number(id.0);
            self.table.put(&keys::removal(&detached.path, detached.position), &value.0);
            self.trash_entries += 1;
        }
    }

    /// The caller must link, detach or drop the node.
    pub(super) fn take_detached(&mut self, id: FileId, reason: Reason) -> Detached {
        let detached = self.detached(id, reason);
        self.table.delete(&reason.key(id));
        self.table.delete(&keys::expiry(detached.expires_ms, id));
        if reason == Reason::Trashed {
            self.table.delete(&keys::removal(&detached.path, detached.position));
            self.trash_entries -= 1;
        }
        self.forget_origin(id, reason, &detached);
        detached
    }

    fn move_expiry(&mut self, id: FileId, reason: Reason, to: impl FnOnce(u64) -> u64) {
        let mut detached = self.detached(id, reason);
        self.table.delete(&keys::expiry(detached.expires_ms, id));
        detached.expires_ms = to(detached.expires_ms);
        self.table.put(&keys::expiry(detached.expires_ms, id), &[]);
        self.table.put(&reason.key(id), &detached.encode());
    }

    pub(super) fn first_expiry(&self) -> Option<(u64, FileId)> {
        let (key, _) = self.table.from(&[keys::EXPIRIES]).next()?;
        let (expires_ms, rest) = keys::split_number(key.strip_prefix(&[keys::EXPIRIES])?)?;
        Some((expires_ms, FileId(keys::split_number(rest)?.0)))
    }

    /// Gives a draft or an unfinished snapshot its full time again. Any other node is left alone.
    pub(super) fn renew(&mut self, id: FileId, node: &Node) {
        if let Some(reason @ (Reason::Draft | Reason::Copy)) = node.detached {
            let expires_ms = self.clock_ms.saturating_add(keep_ms(reason));
            self.move_expiry(id, reason, |_| expires_ms);
        }
    }

    /// Why a node is detached, if it is one that stays while a mount has a file in it open.
    fn kept_while_open(&self, top: &Node) -> Option<Reason> {
        top.detached
            .filter(|it| *it == Reason::Trashed || (*it == Reason::Draft && self.level >= 2))
    }

    /// Whether a file is a draft or in the trash, or could get there by losing a name while it has
    /// another there.
    pub fn is_at_risk(&self, file: FileId) -> bool {
        self.tops(file).any(|(_, top)| self.kept_while_open(&top).is_some())
    }

    /// The draft or the entry of the trash that holds a file with no path, if that ends before `soon_ms`.
    pub fn endangered(&self, file: FileId, soon_ms: u64) -> Option<FileId> {
        let (id, reason) =
            self.tops(file).find_map(|(id, top)| Some((id, self.kept_while_open(&top)?)))?;
        (self.detached(id, reason).expires_ms < soon_ms && !self.has_path(file)).then_some(id)
    }

    pub(super) fn keep_trash(&mut self, keep: &KeepTrash) {
        for &id in &keep.entries {
            if let Some(reason) = self.node(id).and_then(|node| self.kept_while_open(&node)) {
                self.move_expiry(id, reason, |at_ms| at_ms.max(keep.until_ms));
            }
        }
    }

    /// Ends a detached node's time, for good.
    pub(super) fn purge(&mut self, id: FileId) {
        let node = self.known(id);
        let detached = self.take_detached(id, node.detached.expect("the node is detached"));
        let expires_ms = detached.expires_ms.min(self.clock_ms);
        self.put_node(id, &Node { detached: Some(Reason::Purged), ..node });
        self.put_detached(id, Reason::Purged, &Detached { expires_ms, ..detached });
        self.snapshots.remove(&id);
        self.touch_first_chunks(id);
    }

    /// Passes over those that are gone, and those that were detached again after the position `up_to`.
    pub(super) fn purge_entries(&mut self, entries: &[FileId], up_to: u64) -> Result<()> {
        if entries.len() > LIST_ENTRIES_MAX as usize {
            let rule = format_args!("one change purges at most {LIST_ENTRIES_MAX} entries");
            return Err(ErrorCode::TooLarge.because(rule));
        }
        for &id in entries {
            if let Some(reason @ (Reason::Trashed | Reason::Draft | Reason::Truncated)) =
                self.node(id).and_then(|node| node.detached)
                && self.detached(id, reason).position <= up_to
            {
                self.purge(id);
            }
        }
        Ok(())
    }

    /// What was last removed from `path`, alone or inside a directory, of all that `user` may undelete.
    /// With it comes that directory, or `NONE`.
    pub(super) fn last_trashed(&self, path: &Path, user: u32) -> Result<(FileId, FileId)> {
        let (mut latest, mut searched) = (None::<(u64, _)>, 0);
        let by_name =
            (1..=path.names.len()).rev().map(|depth| (depth, path.prefix(depth).to_vec()));
        // What was removed from a directory whose own path was not known is found by that one's id.
        let mut directory = Some(path.base).filter(|_| self.level >= 2);
        let by_id = path.names.iter().zip(1..).map_while(|(name, depth)| {
            let parent = directory?;
            directory = self.child(parent, name);
            Some((depth, path_by_id(parent, name)))
        });
        for (depth, spelling) in by_name.chain(by_id) {
            for (position, top) in self.removals(&spelling) {
                if latest.is_some_and(|(latest, _)| latest > position) {
                    break;
                }
                searched += 1;
                if searched > REMOVALS_SEARCHED_MAX {
                    let why = "too many removed directories could hold it: undelete one of them";
                    return Err(path.error(ErrorCode::TooLarge, why));
                }
                let mut inside = path.names[depth..].iter();
                if let Some(id) = inside.try_fold((top, FileId::NONE), |(id, _), name| {
                    Some((self.child(id, name)?, id))
                }) && self.may_undelete(user, top)
                {
                    latest = Some((position, id));
                    break;
                }
            }
        }
        latest.map(|(_, id)| id).ok_or_else(|| path.not_in_trash())
    }

    /// What the trash has from this very path, with the positions, the latest first.
    fn removals(&self, path: &[u8]) -> impl Iterator<Item = (u64, FileId)> + use<'_> {
        let prefix = keys::removals(path);
        self.table.from(&prefix).map_while(move |(key, value)| {
            let position = !u64::from_be_bytes(key.strip_prefix(&prefix[..])?.try_into().ok()?);
            Some((position, FileId(Unpacker(value).number())))
        })
    }
}

fn keep_ms(reason: Reason) -> u64 {
    match reason {
        Reason::Draft => DRAFT_KEEP_MS,
        Reason::Truncated => TRUNCATED_KEEP_MS,
        Reason::Copy => COPY_KEEP_MS,
        Reason::Trashed | Reason::Purged => 0,
    }
}
