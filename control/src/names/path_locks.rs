//! Read-write locks on the nodes of paths (§4.1), which make callers wait for a snapshot.
//!
//! An operation locks every directory on its paths for reading, and what it moves, removes or
//! copies for writing. Locks go by file id and are taken in order of id, before any file's or
//! chunk's. Every operation but a snapshot is one log entry, so the log alone keeps those apart,
//! and they take no path locks while no snapshot is under way.
//!
//! Safety does not rest on these locks. The state refuses, with `Busy`, whatever slips past them
//! because a path changed its meaning.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures::FutureExt;
use gfs_host::locks::{Held, Locks, Mode};
use gfs_schema::FileId;
use gfs_schema::master::{Change, NodeRef};

use crate::chunks::{Chunks, FileGuard};
use crate::state::{State, split_base};

/// What an operation concerns.
#[derive(Clone, Copy)]
pub enum Claim<'a> {
    /// The last node is locked in this mode, and those above it for reading.
    Path(&'a [u8], Mode),
    /// The node and those above it are locked for reading.
    Node(FileId),
}

pub fn claims(change: &Change) -> Vec<Claim<'_>> {
    let (read, write) =
        (|path| Claim::Path(path, Mode::Shared), |path| Claim::Path(path, Mode::Exclusive));
    match change {
        Change::Draft { .. }
        | Change::Discard { .. }
        | Change::Purge { .. }
        | Change::BeginSession { .. }
        | Change::EndSession { .. }
        | Change::Lock { .. } => Vec::new(),
        Change::Link { file, path } => vec![Claim::Node(*file), read(path)],
        Change::MakeDirectory { path, .. }
        | Change::Create { path, .. }
        | Change::Publish { path, .. }
        | Change::PutTiny { path, .. }
        | Change::PutStaged { path, .. }
        | Change::MakeNode { path, .. }
        | Change::SetExtended { node: NodeRef::Path(path), .. }
        | Change::SetAcl { node: NodeRef::Path(path), .. }
        | Change::SetGoal { path, .. }
        | Change::SetQuota { path, .. }
        | Change::SetAttributes { node: NodeRef::Path(path), .. } => vec![read(&path[..])],
        Change::SetAttributes { node: NodeRef::Id(file), .. }
        | Change::SetExtended { node: NodeRef::Id(file), .. }
        | Change::SetAcl { node: NodeRef::Id(file), .. }
        | Change::Share { file, .. }
        | Change::Extend { file, .. }
        | Change::Punch { file, .. }
        | Change::WriteStaged { file, .. }
        | Change::WriteTiny { file, .. } => {
            vec![Claim::Node(*file)]
        }
        Change::Undelete { path, to } => vec![read(if to.is_empty() { path } else { to })],
        Change::Remove { path, .. } => vec![write(&path[..])],
        Change::Rename { from, to, .. } | Change::Exchange { path: from, other: to } => {
            vec![write(from), write(to)]
        }
    }
}

/// The nodes of `claims` that exist, each with the strongest mode that is asked of it.
pub fn nodes(state: &State, claims: &[Claim]) -> BTreeMap<FileId, Mode> {
    let mut nodes = BTreeMap::new();
    let mut add = |id, mode: Mode| {
        nodes.entry(id).and_modify(|known| *known = mode.max(*known)).or_insert(mode);
    };
    for claim in claims {
        match *claim {
            Claim::Node(id) => state.ancestry(id).for_each(|id| add(id, Mode::Shared)),
            Claim::Path(path, mode) => {
                let Some((base, path)) = split_base(path) else { continue };
                state.ancestry(base).for_each(|id| add(id, Mode::Shared));
                let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
                let last = names.try_fold(base, |parent, name| {
                    add(parent, Mode::Shared);
                    state.child(parent, name)
                });
                last.into_iter().for_each(|id| add(id, mode));
            }
        }
    }
    nodes
}

pub struct PathLocks {
    chunks: Rc<Chunks>,
    locks: Locks<FileId>,
}

impl PathLocks {
    pub fn new(chunks: Rc<Chunks>) -> Self {
        Self { chunks, locks: Locks::default() }
    }

    pub async fn lock(&self, claims: &[Claim<'_>]) -> Vec<Held<'_, FileId>> {
        let mut held = Vec::new();
        if !self.chunks.locks().has_snapshots() {
            return held;
        }
        let nodes = nodes(&self.chunks.office().state(), claims);
        for (id, mode) in nodes {
            let lock = || self.locks.take(id, mode);
            held.push(match lock().now_or_never() {
                Some(lock) => lock,
                None => {
                    tracing::debug!(event = "waited_for_snapshot", node = %id);
                    lock().await
                }
            });
        }
        held
    }

    /// The file's own lock, once no snapshot holds its path. Its holder may wait long for a
    /// chunkserver, so the path is let go at once, and a snapshot waits for this lock instead.
    pub async fn lock_file(&self, file: FileId) -> FileGuard<'_> {
        let _path = self.lock(&[Claim::Node(file)]).await;
        self.chunks.file_locks().exclusive(file).await
    }

    /// As [`Self::lock_file`], for two files, which may be the same.
    pub async fn lock_files(&self, files: [FileId; 2]) -> Vec<FileGuard<'_>> {
        let (_paths, mut held) = (self.lock(&files.map(Claim::Node)).await, Vec::new());
        for file in BTreeSet::from(files) {
            held.push(self.chunks.file_locks().exclusive(file).await);
        }
        held
    }

    /// As [`Self::lock_file`], for a lock that others may hold too.
    pub async fn share_file(&self, file: FileId) -> Held<'_, FileId> {
        let _path = self.lock(&[Claim::Node(file)]).await;
        self.chunks.file_locks().shared(file).await
    }
}
