//! After a restore: chunks that were written after the backup. Their replicas no longer have what
//! the backup describes, so the log moves forward to what they do have.

use futures::future::{join_all, try_join_all};
use gfs_schema::bulk::{Adopt, Operation, Point};
use gfs_schema::limits::GOAL_MAX;
use gfs_schema::log::{Action, SetChunk};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Result, Retry, Version};

use crate::leader::Leader;
use crate::state::ChunkRecord;

/// Chunks that are moved forward at once.
const AT_ONCE: usize = 32;
/// Those that are noted for it. Repair finds the others again.
const NOTED_MAX: usize = 16_384;

impl Leader {
    /// Whether a replica has gone on from what the backup says about its chunk.
    fn is_outrun(&self, handle: ChunkHandle) -> bool {
        let state = self.log.state();
        let old = (handle.0 < state.epoch()).then(|| state.chunk(handle)).flatten();
        let Some(record) = old.filter(|it| it.version.0 < state.epoch()) else { return false };
        self.locations.borrow().of(handle).iter().any(|it| match record.open {
            true if it.version == record.version => !record.members.contains(&it.disk),
            true => it.version > record.version,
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
        for handles in Vec::from_iter(self.outrun.take()).chunks(AT_ONCE) {
            let each = handles.iter().map(|&handle| async move {
                let _chunk = self.chunk_locks.exclusive(handle).await;
                if let Err(error) = self.roll_forward(handle).await {
                    tracing::debug!(event = "roll_forward_failed", %handle, %error);
                }
            });
            join_all(each).await;
        }
    }

    /// Closes an outrun chunk at the contents of its furthest replicas. The caller holds its lock.
    pub async fn roll_forward(&self, handle: ChunkHandle) -> Result<()> {
        let is_from_backup = self.record(handle)?.version.0 < self.log.state().epoch();
        if is_from_backup && !self.servers.borrow().have_settled() {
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
        let mut set = SetChunk { handle, version, serial, length, sealed, ..SetChunk::default() };
        set.prior = record.version;
        if !record.open && !record.shared {
            // Only an open chunk grows. One that has no quota left to open keeps its length.
            match self.propose(Action::SetChunk(SetChunk { members, ..set.clone() })).await {
                Ok(_) => set.prior = version,
                Err(error) if error.retry == Retry::Never => {}
                Err(error) => return Err(error),
            }
        }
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
