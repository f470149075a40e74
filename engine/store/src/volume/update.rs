//! Updating and removing a replica. The caller holds the chunk's lock.

use std::rc::Rc;

use bytes::Bytes;
use gfs_schema::common::Mark;
use gfs_schema::disk::{Action, Update};
use gfs_schema::limits::CHUNK_BYTES_MAX;
use gfs_schema::{ChunkHandle, ErrorCode, Result};

use super::Core;
use crate::device::At;
use crate::state::NameChange;
use crate::write::{Outcome, Plan};
use crate::{Change, SECTOR_BYTES, sector_ceiling};

/// A growing file takes space for journalled data in steps of about a quarter of its size, up to this.
const ALLOCATION_STEP_BYTES: u64 = 256 << 10;

impl Core {
    pub(super) async fn update(self: &Rc<Self>, handle: ChunkHandle, change: Change) -> Result<()> {
        check(&change).map_err(|error| error.about(self.chunk_path(handle).display()))?;
        let Change { mut state, writes, producers, dropped, mark } = change;
        let old = self.replica(handle).unwrap_or_default();
        let (old_length, length) = (old.state.length, state.length);
        state.damaged |= old.state.damaged;
        state.outcomes_forgotten |= old.state.outcomes_forgotten;
        self.disk.claim_space(&self.device, length.saturating_sub(old_length)).await?;
        let mut outcome = self.plan(handle, Plan::new(&old, writes, length)).await?;
        let base = old.fingerprint();
        // The commit would have to copy the replica's metadata if this reference were still held.
        drop(old);

        let mut result = self.prepare_file(handle, old_length, &mut outcome).await;
        if result.is_ok() {
            let Outcome { checksums, extents, journalled, .. } = outcome;
            let update = Update { handle, base, state, checksums, extents, producers, dropped };
            result = self.commit(mark, Action::Update(update), journalled).await;
        }
        let has_debris = if result.is_ok() { length < old_length } else { length > old_length };
        if has_debris {
            self.trim(handle).await;
        }
        result
    }

    /// Reads the old bytes that `plan` needs.
    async fn plan(self: &Rc<Self>, handle: ChunkHandle, mut plan: Plan) -> Result<Outcome> {
        for block in plan.blocks_needed() {
            for piece in self.read(handle, block.clone()).await?.pieces() {
                plan.supply(block.start, &piece.bytes);
            }
        }
        if let Some(tail) = plan.tail_needed() {
            plan.supply(tail.start, &self.read_unverified(handle, tail).await?);
        }
        Ok(plan.finish(self.disk.options().direct_write_bytes_min))
    }

    /// Does what must precede the journal entry, all of it beyond the acknowledged sectors.
    async fn prepare_file(
        self: &Rc<Self>,
        handle: ChunkHandle,
        old_length: u64,
        outcome: &mut Outcome,
    ) -> Result<()> {
        if outcome.leaves_hole || !outcome.direct.is_empty() {
            let direct = std::mem::take(&mut outcome.direct);
            let extended =
                self.extend(handle, sector_ceiling(old_length), outcome.leaves_hole, direct);
            extended.await.map_err(|error| self.blame(handle, error))?;
        }
        if let Some(last) = outcome.extents.last() {
            self.allocate(handle, last.end).await.map_err(|error| self.blame(handle, error))?;
        }
        Ok(())
    }

    /// Durably gives the file its new sectors, which start at `unused`.
    async fn extend(
        self: &Rc<Self>,
        handle: ChunkHandle,
        unused: u64,
        leaves_hole: bool,
        writes: Vec<(u64, Vec<Bytes>)>,
    ) -> Result<()> {
        let _file_lock = self.file_locks.exclusive(handle).await;
        self.settle_name(handle).await?;
        let (file, path) = (self.create_chunk(handle).await?, self.chunk_path(handle));
        let mut allocated = self.state.borrow_mut().file(handle).allocated_bytes;
        if leaves_hole {
            allocated = allocated.min(unused);
            self.state.borrow_mut().file(handle).allocated_bytes = allocated;
            file.set_length(unused).await.at(&path)?;
        }
        for (offset, parts) in writes {
            if offset <= allocated {
                let size: usize = parts.iter().map(Bytes::len).sum();
                allocated = allocated.max(offset + size as u64);
            }
            file.write_at(offset, parts).await.at(&path)?;
        }
        file.sync().await.at(&path)?;
        if !self.state.borrow_mut().file(handle).name_is_durable {
            self.sync_dir(&self.chunks_dir()).await?;
        }
        let mut state = self.state.borrow_mut();
        state.file(handle).name_is_durable = true;
        state.file(handle).allocated_bytes = allocated;
        Ok(())
    }

    /// Takes the space for journalled data before it is acknowledged. Otherwise a full disk could
    /// keep it from being flushed, and so the journal from being recycled.
    async fn allocate(self: &Rc<Self>, handle: ChunkHandle, end: u64) -> Result<()> {
        if end <= self.state.borrow_mut().file(handle).allocated_bytes {
            return Ok(());
        }
        let _file_lock = self.file_locks.exclusive(handle).await;
        self.settle_name(handle).await?;
        let (file, path) = (self.create_chunk(handle).await?, self.chunk_path(handle));
        // A replica that is made with its bytes, as a staged one is, will most likely not grow.
        let roomy = self.disk.space().available_bytes > ALLOCATION_STEP_BYTES
            && self.replica(handle).is_some_and(|replica| end > replica.state.length);
        let step = if roomy { end.next_power_of_two() / 4 } else { 0 };
        let end = end.next_multiple_of(step.clamp(SECTOR_BYTES, ALLOCATION_STEP_BYTES));
        file.allocate(end).await.at(&path)?;
        self.state.borrow_mut().file(handle).allocated_bytes = end;
        Ok(())
    }

    /// Gives back the space beyond the replica's length, after a cut or a failed extension.
    async fn trim(self: &Rc<Self>, handle: ChunkHandle) {
        // The entry that failed the volume may be durable after all, and need those bytes.
        if self.check_usable().is_err() {
            return;
        }
        let _file_lock = self.file_locks.exclusive(handle).await;
        let trim = async {
            let Some(replica) = self.replica(handle) else {
                self.state.borrow_mut().renew_file(handle, NameChange::Unlink);
                return self.settle_name(handle).await;
            };
            self.settle_name(handle).await?;
            self.state.borrow_mut().file(handle).allocated_bytes = 0;
            // The file of a replica without metadata is longer than its length, and is kept whole.
            if replica.state.damaged && replica.state.length == 0 {
                return Ok(());
            }
            let Some(file) = self.open_chunk(handle, false).await? else { return Ok(()) };
            file.set_length(sector_ceiling(replica.state.length)).await.at(&self.chunk_path(handle))
        };
        if let Err(error) = trim.await {
            tracing::warn!(event = "trim_failed", %error);
        }
    }

    pub(super) async fn remove(self: &Rc<Self>, handle: ChunkHandle) -> Result<()> {
        if self.replica(handle).is_none() {
            return Ok(());
        }
        let _turn = self.removals.acquire().await.expect("never closed");
        let commit = || self.commit(Mark::default(), Action::Remove(handle), Bytes::new());
        match commit().await {
            Err(error) if error.code == ErrorCode::NoSpace => {
                // Not even the journal has room, so the file goes first to make some.
                tracing::warn!(event = "removed_before_journalled", %handle, %error);
                self.damage(handle, &error);
                self.state.borrow_mut().renew_file(handle, NameChange::Unlink);
                self.lock_and_settle_name(handle).await?;
                commit().await?;
            }
            result => result?,
        }
        self.finish_name_change(handle).await
    }

    /// The change is committed, so if it is merely held up, the next user of the file does it.
    pub(super) async fn finish_name_change(self: &Rc<Self>, handle: ChunkHandle) -> Result<()> {
        self.lock_and_settle_name(handle).await.or_else(|_| self.check_usable())
    }
}

fn check(change: &Change) -> Result<()> {
    let length = change.state.length;
    if length > CHUNK_BYTES_MAX {
        let problem = format!("a length of {length} is above the limit of {CHUNK_BYTES_MAX}");
        return Err(ErrorCode::TooLarge.because(problem));
    }
    for (offset, payload) in change.writes.iter().filter(|(_, payload)| !payload.is_empty()) {
        if offset.saturating_add(payload.len()) > length {
            let problem = format!("{} bytes at {offset} end beyond {length}", payload.len());
            return Err(ErrorCode::Invalid.because(problem));
        }
    }
    Ok(())
}
