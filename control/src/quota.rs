//! Fits leases into quotas (§7).
//!
//! The master does not see writes, so an open last chunk reserves all the room that its span could
//! add to the file. Under a quota, spans are therefore cut short, and chunks are closed when their
//! reservations are in the way.

use std::cell::RefCell;
use std::collections::BTreeSet;

use gfs_schema::log::{Action, CutSpan};
use gfs_schema::master::{UsageCall, UsageReply};
use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result};
use tokio::sync::Notify;

use crate::leader::Leader;
use crate::path_locks::{Claim, nodes};
use crate::state::{Extent, READ, SEARCH};
use crate::visitor::Visitor;

/// For one request. A lease that was under way can take room once more.
const CLEARINGS_MAX: usize = 3;

/// The nodes under which room is being made, once for each request that needs it.
#[derive(Default)]
pub struct Clearings {
    tops: RefCell<Vec<FileId>>,
    ended: Notify,
}

struct Clearing<'a>(&'a Clearings, Vec<FileId>);

impl Clearings {
    fn begin(&self, tops: Vec<FileId>) -> Clearing<'_> {
        self.tops.borrow_mut().extend(&tops);
        Clearing(self, tops)
    }
}

impl Drop for Clearing<'_> {
    fn drop(&mut self) {
        let mut tops = self.0.tops.borrow_mut();
        for own in &self.1 {
            let at = tops.iter().position(|top| top == own).expect("it was added");
            tops.swap_remove(at);
        }
        self.0.ended.notify_waiters();
    }
}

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
    pub async fn usage(&self, visitor: &Visitor, call: UsageCall) -> Result<UsageReply> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &call.node, 0)?;
        let id = state.resolve_ref(&call.node)?;
        if state.node(id).is_some_and(|node| node.is_directory()) {
            state.check(visitor.user()?, &call.node, READ | SEARCH)?;
        }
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

    /// Runs `work`, which may bring the node `incoming` under the quotas of `claims`. If it is
    /// refused with `Busy`, frees what is reserved there and runs it again, while other writers
    /// wait. The caller holds no chunk's lock.
    pub async fn making_room<T>(
        &self,
        claims: &[Claim<'_>],
        incoming: FileId,
        work: impl AsyncFn() -> Result<T>,
    ) -> Result<T> {
        let (mut rounds, mut _clearing) = (0, None);
        loop {
            let outcome = work().await;
            if rounds == CLEARINGS_MAX
                || !outcome.as_ref().is_err_and(|it| it.code == ErrorCode::Busy)
            {
                return outcome;
            }
            let (tops, reserving) = self.reservations(claims, incoming);
            if reserving.is_empty() {
                return outcome;
            }
            tracing::debug!(event = "reservations_freed", chunks = reserving.len());
            (rounds, _clearing) = (rounds + 1, Some(self.clearings.begin(tops)));
            if Box::pin(self.close_all(reserving)).await.is_err() {
                // What stays open is tried again when the client retries.
                return outcome;
            }
        }
    }

    /// Waits while room is being made above a file. The caller holds no lock.
    pub async fn await_room(&self, file: FileId) {
        let is_blocked = || {
            let tops = self.clearings.tops.borrow();
            !tops.is_empty() && self.log.state().ancestry(file).any(|id| tops.contains(&id))
        };
        while is_blocked() {
            self.clearings.ended.notified().await;
        }
    }

    /// The nodes whose open chunks count against the quotas of `claims`, and those chunks.
    fn reservations(&self, claims: &[Claim], incoming: FileId) -> (Vec<FileId>, Vec<ChunkHandle>) {
        let state = self.log.state();
        let is_limited = |id: &FileId| state.node(*id).is_some_and(|node| node.quota.bytes > 0);
        let mut tops: Vec<_> = nodes(&state, claims).into_keys().filter(is_limited).collect();
        if !tops.is_empty() && incoming != FileId::NONE {
            tops.push(incoming);
        }
        // A file without a path takes room under quotas that it is not below.
        let written =
            claims.iter().filter_map(|it| if let Claim::Node(id) = it { Some(*id) } else { None });
        let mut short: Vec<_> = written.flat_map(|file| state.allowances_over(file)).collect();
        short.retain(|it| it.excess(self.log.chunk_bytes()) > 0);
        tops.extend(short.iter().map(|it| it.directory()));
        tops.extend(short.iter().flat_map(|it| state.nameless_writers(it.directory())));
        let open: BTreeSet<_> = tops.iter().flat_map(|&id| state.writable_under(id)).collect();
        (tops, open.into_iter().collect())
    }
}
