//! After a restore: chunks that were written after the backup. Their replicas no longer have what
//! the backup describes, so the log moves forward to what they do have. Whatever would seal, cut or
//! share a chunk moves it forward first, or the backup's length would become final.

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use gfs_schema::bulk::{Adopt, Operation, Point};
use gfs_schema::limits::GOAL_MAX;
use gfs_schema::log::{Action, SetChunk};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, FileId, Result, Version};

use crate::leader::Leader;
use crate::state::ChunkRecord;

/// Chunks that are moved forward at once.
const AT_ONCE: usize = 32;
/// Those that are noted for it. Repair finds the others again.
const NOTED_MAX: usize = 16_384;
/// The nodes and chunks of a tree that are looked at before other requests get a turn.
const SLICE: usize = 256;

/// Who moves a chunk forward.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mover {
    /// The snapshot that is about to share it.
    Snapshot,
    Other,
}

impl Leader {
    /// Whether a replica has gone on from what the backup says about its chunk, or may yet under a
    /// lease of the lost history. A snapshot's chunk never changes, so a later copy of it is surplus.
    pub fn is_outrun(&self, handle: ChunkHandle) -> bool {
        let state = self.log.state();
        let Some(record) = state.chunk_from_backup(handle).filter(|it| !it.shared) else {
            return false;
        };
        self.locations.borrow().of(handle).iter().any(|it| match record.open {
            true if it.version == record.version => !record.members.contains(&it.disk),
            true => it.version > record.version,
            false if it.serial == record.serial => {
                it.version > record.version && it.version.0 < state.epoch()
            }
            false => it.version > record.version && it.serial > record.serial,
        })
    }

    /// Tells repair to keep off such a chunk, and notes it for [`Self::roll_all_forward`].
    pub fn note_if_outrun(&self, handle: ChunkHandle) -> bool {
        let is_outrun = self.is_outrun(handle);
        if is_outrun && self.outrun.borrow().len() < NOTED_MAX {
            self.outrun.borrow_mut().insert(handle);
        }
        is_outrun
    }

    pub async fn roll_all_forward(&self) {
        if !self.servers.borrow().have_settled() {
            return;
        }
        self.roll_each_forward(&Vec::from_iter(self.outrun.take())).await;
    }

    /// Ends the leases of the lost history on all chunks that are in reach.
    pub async fn roll_every_chunk_forward(&self) {
        let mut after = ChunkHandle::NONE;
        loop {
            let mut handles: Vec<_> =
                self.log.state().chunks_after(after).take(SLICE).map(|it| it.0).collect();
            let Some(&last) = handles.last() else { return };
            after = last;
            handles.retain(|&handle| self.is_outrun(handle));
            self.roll_each_forward(&handles).await;
            gfs_host::yield_now().await;
        }
    }

    /// Repair finds again those that fail.
    async fn roll_each_forward(&self, handles: &[ChunkHandle]) {
        for handles in handles.chunks(AT_ONCE) {
            let each = handles.iter().map(|&handle| async move {
                if let Err(error) = self.lock_and_roll_forward(handle).await {
                    tracing::debug!(event = "roll_forward_failed", %handle, %error);
                }
            });
            join_all(each).await;
        }
    }

    fn is_from_backup(&self, handle: ChunkHandle) -> bool {
        self.log.state().chunk_from_backup(handle).is_some()
    }

    async fn lock_and_roll_forward(&self, handle: ChunkHandle) -> Result<()> {
        if !self.is_from_backup(handle) {
            return Ok(());
        }
        let _chunk = self.chunk_locks.exclusive(handle).await;
        self.roll_forward(handle).await
    }

    /// For the file's last chunk that starts at or before `offset`.
    pub async fn roll_forward_at(&self, file: FileId, offset: u64) -> Result<()> {
        let extent = {
            let state = self.log.state();
            (state.epoch() > 0).then(|| state.extent_reaching(file, offset)).flatten()
        };
        let Some(extent) = extent else { return Ok(()) };
        Box::pin(self.lock_and_roll_forward(extent.handle)).await
    }

    /// For every chunk of a snapshot's source, whose paths the caller has locked.
    pub async fn roll_tree_forward(&self, top: FileId) -> Result<()> {
        // Each directory on the way down, with the name in it that was visited last.
        let mut way = Vec::<(FileId, Bytes)>::new();
        let mut next = (self.log.state().epoch() > 0).then_some((top, 0));
        for step in 1.. {
            if let Some((id, offset)) = next.take() {
                let extent = self.log.state().extents_from(id, offset).next();
                if let Some(extent) = extent {
                    Box::pin(self.prepare_to_share(id, extent.handle)).await?;
                    next = Some((id, extent.end()));
                } else if self.log.state().node(id).is_some_and(|node| node.is_directory()) {
                    way.push((id, Bytes::new()));
                }
            } else {
                let Some((directory, after)) = way.last_mut() else { break };
                let child = self.log.state().children(*directory, after).next();
                match child {
                    Some((name, id)) => (*after, next) = (name, Some((id, 0))),
                    None => drop(way.pop()),
                }
            }
            if step % SLICE == 0 {
                gfs_host::yield_now().await;
            }
        }
        Ok(())
    }

    async fn prepare_to_share(&self, file: FileId, handle: ChunkHandle) -> Result<()> {
        if !self.is_from_backup(handle) {
            return Ok(());
        }
        let _chunk = self.chunk_locks.exclusive(handle).await;
        self.take_furthest(handle, Mover::Snapshot).await?;
        let (state, servers) = (self.log.state(), self.servers.borrow());
        let has_no_copy = state.chunk_from_backup(handle).is_some_and(|record| {
            let holdings = self.locations.borrow().of(handle);
            !record.shared && !holdings.iter().any(|it| it.is_current(&record))
        });
        // Sharing the chunk would rule out the only copies that it may have.
        match servers.disks.iter().find(|(_, disk)| has_no_copy && !disk.known_whole) {
            Some((disk, _)) => {
                let why = format!(
                    "chunk {handle} is from a backup, and no copy of it is known; bring back disk \
                     {disk}, or have it forgotten"
                );
                Err(state.error_about(file, ErrorCode::Unavailable, &why))
            }
            None => Ok(()),
        }
    }

    /// Closes an outrun chunk at the contents of its furthest replicas. The caller holds its lock.
    pub async fn roll_forward(&self, handle: ChunkHandle) -> Result<()> {
        self.take_furthest(handle, Mover::Other).await
    }

    async fn take_furthest(&self, handle: ChunkHandle, mover: Mover) -> Result<()> {
        if self.is_from_backup(handle) && !self.servers.borrow().have_settled() {
            // A new version would make a later copy stale.
            return Err(ErrorCode::Unavailable.because(format!(
                "chunk {handle} is from a backup, and a disk that has yet to report may have a \
                 later copy"
            )));
        }
        if !self.is_outrun(handle) {
            return Ok(());
        }
        let (record, version) = (self.record(handle)?, Version(self.fresh_number().await?));
        let (target, mut members) = self.fence_furthest(handle, &record, version).await?;
        members.truncate(GOAL_MAX.into());
        let (sources, span, seal) = (self.replicas(members.clone()), record.span, record.sealed);
        let adopt = Operation::Adopt(Adopt { version, target, sources, span, seal, copy: None });
        let adoptions =
            members.iter().map(|&disk| self.order_for_state(disk, handle, adopt.clone()));
        let adopted =
            try_join_all(adoptions).await.map_err(|it| ErrorCode::Unavailable.because(it))?;
        let ReplicaState { serial, length, sealed, .. } = adopted[0];
        // A snapshot that has gone past this chunk may have an entry on its way that shares it.
        if self.record(handle)?.shared || (mover == Mover::Other && self.path_locks.has_snapshots())
        {
            let why = format!("chunk {handle} has a later copy, which must wait for a snapshot");
            return Err(ErrorCode::Unavailable.because(why));
        }
        let (prior, members) = (record.version, Vec::new());
        let set = SetChunk { handle, prior, version, serial, length, sealed, members };
        self.propose(Action::SetChunk(set)).await?;
        tracing::info!(event = "chunk_rolled_forward", %handle);
        Ok(())
    }

    /// The latest point that any copy in reach is at, and the disks that are there.
    async fn fence_furthest(
        &self,
        handle: ChunkHandle,
        record: &ChunkRecord,
        version: Version,
    ) -> Result<(Point, Vec<DiskId>)> {
        let holdings = self.locations.borrow().of(handle).to_vec();
        let known = holdings.iter().map(|it| it.version).max().unwrap_or(record.version);
        let up = holdings.iter().filter(|it| self.servers.borrow().is_up(it.disk));
        let fences = up.map(|it| async move {
            let state = self.order_for_state(it.disk, handle, Operation::Fence(version)).await;
            state.ok().map(|state| ((state.version, state.serial), it.disk))
        });
        let fenced: Vec<_> = join_all(fences).await.into_iter().flatten().collect();
        let furthest = fenced.iter().map(|it| it.0).max();
        let Some((version, serial)) = furthest.filter(|it| it.0 >= known && it.1 >= record.serial)
        else {
            let why = format!("chunk {handle}: its latest copies do not answer");
            return Err(ErrorCode::Unavailable.because(why));
        };
        let there = fenced.iter().filter(|it| it.0 == (version, serial)).map(|it| it.1);
        Ok((Point { version, serial }, there.collect()))
    }
}
