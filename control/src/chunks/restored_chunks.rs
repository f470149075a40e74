//! Finds the chunks that must roll forward after a restore, and takes their locks, which does it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::join_all;
use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result};

use super::locks::ChunkLocks;
use super::restore::has_later_copy;
use crate::jobs::{Job, Progress};
use crate::office::Office;

/// Chunks that are rolled forward at once.
const AT_ONCE: usize = 32;
/// Those that are noted for it. Repair finds the others again.
const NOTED_MAX: usize = 16_384;
/// The nodes and chunks that are looked at before other requests get a turn.
const SLICE: usize = 256;

pub struct RestoredChunks {
    office: Rc<Office>,
    locks: Rc<ChunkLocks>,
    /// Chunks with a later copy, for the next round of [`RollForward`].
    noted: RefCell<BTreeSet<ChunkHandle>>,
}

impl RestoredChunks {
    pub(super) fn new(office: Rc<Office>, locks: Rc<ChunkLocks>) -> Rc<Self> {
        Rc::new(Self { office, locks, noted: RefCell::default() })
    }

    /// Whether the chunk has a later copy, so that repair must keep off it. If so, it is soon rolled forward.
    pub fn note_if_behind(&self, handle: ChunkHandle) -> bool {
        let is_behind = has_later_copy(&self.office, handle);
        if is_behind && self.noted.borrow().len() < NOTED_MAX {
            self.noted.borrow_mut().insert(handle);
        }
        is_behind
    }

    /// Ends the leases of the lost history on all chunks that are in reach.
    pub async fn roll_all_forward(&self) {
        let mut after = ChunkHandle::NONE;
        loop {
            let mut handles: Vec<_> =
                self.office.state().chunks_after(after).take(SLICE).map(|it| it.0).collect();
            let Some(&last) = handles.last() else { return };
            after = last;
            handles.retain(|&handle| has_later_copy(&self.office, handle));
            if self.roll_each_forward(&handles).await.iter().any(Result::is_err) {
                // Their review notes them for the job, which reports what still fails.
                self.office.reviews().add(handles);
            }
            gfs_host::yield_now().await;
        }
    }

    async fn roll_each_forward(&self, handles: &[ChunkHandle]) -> Vec<Result<()>> {
        let mut outcomes = Vec::new();
        for handles in handles.chunks(AT_ONCE) {
            outcomes
                .extend(join_all(handles.iter().map(|&handle| self.roll_forward(handle))).await);
        }
        outcomes
    }

    fn is_from_backup(&self, handle: ChunkHandle) -> bool {
        self.office.state().chunk_from_backup(handle).is_some()
    }

    async fn roll_forward(&self, handle: ChunkHandle) -> Result<()> {
        if self.is_from_backup(handle) {
            self.locks.lock(handle).await?;
        }
        Ok(())
    }

    /// Rolls forward the file's last chunk that starts at or before `offset`.
    pub async fn roll_forward_at(&self, file: FileId, offset: u64) -> Result<()> {
        let extent = {
            let state = self.office.state();
            (state.epoch() > 0).then(|| state.extent_reaching(file, offset)).flatten()
        };
        let Some(extent) = extent else { return Ok(()) };
        Box::pin(self.roll_forward(extent.handle)).await
    }

    /// Rolls forward every chunk of a snapshot's source, whose paths the caller has locked.
    pub async fn roll_tree_forward(&self, top: FileId) -> Result<()> {
        // Each directory on the way down, with the name in it that was visited last.
        let mut stack = Vec::<(FileId, Bytes)>::new();
        let mut next = (self.office.state().epoch() > 0).then_some((top, 0));
        for step in 1.. {
            if let Some((id, offset)) = next.take() {
                let extent = self.office.state().extents_from(id, offset).next();
                if let Some(extent) = extent {
                    Box::pin(self.prepare_to_share(id, extent.handle)).await?;
                    next = Some((id, extent.end()));
                } else if self.office.state().node(id).is_some_and(|node| node.is_directory()) {
                    stack.push((id, Bytes::new()));
                }
            } else {
                let Some((directory, after)) = stack.last_mut() else { break };
                let child = self.office.state().children(*directory, after).next();
                match child {
                    Some((name, id)) => (*after, next) = (name, Some((id, 0))),
                    None => drop(stack.pop()),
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
        let _chunk = self.locks.lock_to_share(handle).await?;
        let (state, servers) = (self.office.state(), self.office.fleet().servers());
        let has_no_copy = state.chunk_from_backup(handle).is_some_and(|record| {
            let holdings = self.office.fleet().locations().of(handle);
            !record.shared && !holdings.iter().any(|it| it.is_current(&record))
        });
        // Sharing the chunk would rule out the only copies that it may have.
        match servers.disks().find(|(_, disk)| has_no_copy && !disk.has_reported_all()) {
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
}

pub struct RollForward(pub Rc<RestoredChunks>);

impl Job for RollForward {
    const NAME: &str = "roll-forward";
    const UNIT: &str = "chunks";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        self.0.office.check_writable().await?;
        progress.set_waiting(self.0.noted.borrow().len());
        if self.0.office.fleet().servers().have_settled() {
            // Repair notes again those that fail.
            let outcomes = self.0.roll_each_forward(&Vec::from_iter(self.0.noted.take())).await;
            outcomes.iter().for_each(|outcome| progress.record(outcome));
        }
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(self.0.office.timers().heartbeat).await;
    }
}
