//! Has replicas drop the bytes that a truncation has cut off, which they do when they take a version.

use std::rc::Rc;

use futures::{StreamExt, stream};
use gfs_schema::limits::replicas_min;
use gfs_schema::log::{Action, CutSpan};
use gfs_schema::{ChunkHandle, DiskId, Result};

use super::Chunks;
use super::version::{Purpose, change_version};
use crate::jobs::{Job, Progress};
use crate::state::{ChunkRecord, Overlong};

const AT_ONCE: usize = 16;
/// The chunks of each kind that are looked at in one heartbeat.
const SLICE: usize = 1024;

pub struct ShortenChunks {
    chunks: Rc<Chunks>,
    /// For each kind, the last chunk of the slice before.
    cursors: [(Overlong, ChunkHandle); 2],
}

impl Job for ShortenChunks {
    const NAME: &str = "shorten-chunks";
    const UNIT: &str = "chunks";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        let (office, mut found) = (self.chunks.office().clone(), 0);
        for at in (0..self.cursors.len()).filter(|_| office.trusts_own_history()) {
            let (kind, after) = self.cursors[at];
            let slice: Vec<_> = office.state().overlong(kind, after).take(SLICE).collect();
            self.cursors[at].1 = slice.get(SLICE - 1).copied().unwrap_or_default();
            found += slice.len();
            // The state keeps listing a chunk that was not shortened, so it is tried again.
            let shorten = async |handle| match self.shorten(kind, handle).await {
                Ok(false) => {}
                outcome => progress.record(&outcome.map(drop)),
            };
            stream::iter(slice).for_each_concurrent(AT_ONCE, shorten).await;
        }
        progress.set_waiting(found);
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(self.chunks.office().timers().heartbeat).await;
    }
}

impl ShortenChunks {
    pub fn new(chunks: Rc<Chunks>) -> Self {
        let cursors = [Overlong::Record, Overlong::Replicas].map(|kind| (kind, ChunkHandle::NONE));
        Self { chunks, cursors }
    }

    /// False if it cannot be done yet.
    async fn shorten(&self, kind: Overlong, handle: ChunkHandle) -> Result<bool> {
        let (office, chunk) = (self.chunks.office(), self.chunks.locks().lock(handle).await?);
        let record = office.record(handle)?;
        if record.open || !office.state().is_overlong(kind, handle) {
            return Ok(false);
        }
        if kind == Overlong::Record {
            let span = office.state().span_needed(handle, &record);
            return office.propose(Action::CutShared(CutSpan { handle, span })).await.map(|_| true);
        }
        let Some(holders) = self.all_holders(handle, &record) else { return Ok(false) };
        change_version(self.chunks.replicas(), &chunk, Purpose::Keep(holders), DiskId::NONE)
            .await?;
        tracing::debug!(event = "chunk_shortened", %handle);
        Ok(true)
    }

    /// The disks of the current replicas, if each can take a new version. Any other would go stale.
    fn all_holders(&self, handle: ChunkHandle, record: &ChunkRecord) -> Option<Vec<DiskId>> {
        let fleet = self.chunks.office().fleet();
        let (servers, mut holdings) = (fleet.servers(), fleet.locations().of(handle));
        holdings.retain(|it| it.is_current(record));
        let are_able = servers.have_settled()
            && holdings.len() >= replicas_min(record.goal())
            && holdings.iter().all(|it| !it.damaged && servers.is_up(it.disk));
        are_able.then(|| holdings.iter().map(|it| it.disk).collect())
    }
}
