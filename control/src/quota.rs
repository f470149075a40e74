//! Fits leases into quotas (§7).
//!
//! The master does not see writes, so an open last chunk reserves all the room that its span could
//! add to the file. Under a quota, spans are therefore cut short, and chunks are closed when their
//! reservations are in the way.

use gfs_schema::log::{Action, CutSpan};
use gfs_schema::master::{UsageCall, UsageReply};
use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result};

use crate::leader::Leader;
use crate::path_locks::{Claim, nodes};
use crate::state::Extent;

/// The mutation that a lease is wanted for.
#[derive(Clone, Copy)]
pub struct Waiting {
    /// In the file. `None` for an append.
    pub offset: Option<u64>,
    pub bytes: u64,
}

impl Waiting {
    /// Where it would end in a chunk that begins at `start` and holds `length` bytes.
    pub fn reach(self, start: u64, length: u64) -> u64 {
        let from = self.offset.map_or(length, |offset| offset.saturating_sub(start));
        from.saturating_add(self.bytes.max(1))
    }
}

impl Leader {
    pub async fn usage(&self, call: UsageCall) -> Result<UsageReply> {
        self.log.confirm().await?;
        let state = self.log.state();
        let id = state.resolve_ref(&call.node)?;
        let quota = state.node(id).expect("a node that resolves exists").quota;
        Ok(UsageReply { usage: state.usage(id), quota })
    }

    /// The span with which a closed chunk of `length` bytes can be opened.
    pub fn span_to_reopen(
        &self,
        file: FileId,
        extent: Extent,
        length: u64,
        waiting: Waiting,
    ) -> Result<u64> {
        let state = self.log.state();
        if state.last_extent(file).is_none_or(|last| last.handle != extent.handle) {
            return Ok(extent.span);
        }
        let needed = waiting.reach(extent.start, length).max(length);
        state.span_allowed(file, extent.start, extent.span, needed)
    }

    /// Prepares a closed chunk for opening. The caller holds its lock.
    pub async fn fit_to_quota(&self, handle: ChunkHandle, waiting: Waiting) -> Result<()> {
        let record = self.record(handle)?;
        let extent = Extent { start: record.start, span: record.span, handle };
        let span = self.span_to_reopen(record.file, extent, record.length, waiting)?;
        if span < extent.span {
            self.propose(Action::CutSpan(CutSpan { handle, span })).await?;
        }
        Ok(())
    }

    /// Runs `work`. If that is refused with `Busy`, frees what is reserved under the quotas of
    /// `claims`, so that a retry finds room. The caller holds no chunk's lock.
    pub async fn making_room<T>(
        &self,
        claims: &[Claim<'_>],
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let outcome = work.await;
        if outcome.as_ref().is_err_and(|error| error.code == ErrorCode::Busy) {
            let reserving = self.reserving_chunks(claims);
            if !reserving.is_empty() {
                tracing::debug!(event = "reservations_freed", chunks = reserving.len());
                // Whatever stays open keeps the retry waiting, and is tried again then.
                let _ = Box::pin(self.close_all(reserving)).await;
            }
        }
        outcome
    }

    fn reserving_chunks(&self, claims: &[Claim]) -> Vec<ChunkHandle> {
        let state = self.log.state();
        let is_limited = |id: &FileId| state.node(*id).is_some_and(|node| node.quota.bytes > 0);
        let limited = nodes(&state, claims).into_keys().filter(is_limited);
        let mut open: Vec<_> = limited.flat_map(|id| state.writable_under(id)).collect();
        open.sort();
        open.dedup();
        open
    }
}
