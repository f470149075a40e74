//! Has replicas drop the bytes that a truncation has cut off, which they do when they take a version.

use std::rc::Rc;

use futures::{StreamExt, stream};
use gfs_schema::limits::replicas_min;
use gfs_schema::log::{Action, CutSpan};
use gfs_schema::{ChunkHandle, DiskId, Result};

use crate::leader::Leader;
use crate::state::{ChunkRecord, Overlong};
use crate::version::Aim;

const AT_ONCE: usize = 16;
/// The chunks of each kind that are looked at in one heartbeat.
const SLICE: usize = 1024;

impl Leader {
    pub async fn shorten_chunks_for_ever(self: Rc<Self>) {
        let mut cursors =
            [Overlong::Record, Overlong::Replicas].map(|kind| (kind, ChunkHandle::NONE));
        loop {
            gfs_host::sleep(self.timers.heartbeat).await;
            for (kind, after) in cursors.iter_mut().filter(|_| self.trusts_own_history()) {
                let slice: Vec<_> = self.log.state().overlong(*kind, *after).take(SLICE).collect();
                *after = slice.get(SLICE - 1).copied().unwrap_or_default();
                let shorten = async |handle| {
                    // The state keeps listing the chunk, so it is tried again.
                    if let Err(error) = self.shorten(*kind, handle).await {
                        tracing::debug!(event = "chunk_not_shortened", %handle, %error);
                    }
                };
                stream::iter(slice).for_each_concurrent(AT_ONCE, shorten).await;
            }
        }
    }

    async fn shorten(&self, kind: Overlong, handle: ChunkHandle) -> Result<()> {
        let _chunk = self.chunk_locks.exclusive(handle).await;
        let record = self.record(handle)?;
        if record.open || !self.log.state().is_overlong(kind, handle) {
            return Ok(());
        }
        if kind == Overlong::Record {
            let span = self.log.state().span_needed(handle, &record);
            return self.propose(Action::CutShared(CutSpan { handle, span })).await.map(drop);
        }
        let Some(holders) = self.all_holders(handle, &record) else { return Ok(()) };
        self.change_version(handle, Aim::Keep(holders), DiskId::NONE).await?;
        tracing::debug!(event = "chunk_shortened", %handle);
        Ok(())
    }

    /// The disks of the current replicas, if each can take a new version. Any other would go stale.
    fn all_holders(&self, handle: ChunkHandle, record: &ChunkRecord) -> Option<Vec<DiskId>> {
        let (servers, mut holdings) = (self.servers.borrow(), self.locations.borrow().of(handle));
        holdings.retain(|it| it.is_current(record));
        let are_able = servers.have_settled()
            && holdings.len() >= replicas_min(record.goal())
            && holdings.iter().all(|it| !it.damaged && servers.is_up(it.disk));
        are_able.then(|| holdings.iter().map(|it| it.disk).collect())
    }
}
