//! Frees the room that open chunks have reserved under a quota (§7).
//!
//! The master does not see writes, so an open last chunk reserves all the room that its span could
//! add to the file. Under a quota, spans are therefore cut short, and chunks are closed when their
//! reservations are in the way.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result};
use tokio::sync::Notify;

use super::path_locks::{Claim, nodes};
use crate::chunks::Chunks;
use crate::office::Office;

/// How often one request may close chunks to free quota. A lease that was being granted meanwhile can
/// reserve room again.
const ROUNDS_MAX: usize = 3;

pub struct Quotas {
    office: Rc<Office>,
    chunks: Rc<Chunks>,
    /// The nodes under which room is being made, once for each request that needs it.
    blocked: RefCell<Vec<FileId>>,
    unblocked: Notify,
}

/// Has other writers below these nodes wait until it is dropped.
struct Block<'a>(&'a Quotas, Vec<FileId>);

impl Drop for Block<'_> {
    fn drop(&mut self) {
        let mut blocked = self.0.blocked.borrow_mut();
        for own in &self.1 {
            let at = blocked.iter().position(|top| top == own).expect("it was added");
            blocked.swap_remove(at);
        }
        self.0.unblocked.notify_waiters();
    }
}

impl Quotas {
    pub fn new(chunks: Rc<Chunks>) -> Self {
        let (blocked, unblocked) = Default::default();
        Self { office: chunks.office().clone(), chunks, blocked, unblocked }
    }

    fn block(&self, tops: Vec<FileId>) -> Block<'_> {
        self.blocked.borrow_mut().extend(&tops);
        Block(self, tops)
    }

    /// Runs `work`, which may bring the nodes `incoming` under the quotas of `claims`. If it is
    /// refused with `Busy`, frees what is reserved there and runs it again, while other writers
    /// wait. The caller holds no chunk's lock.
    pub async fn making_room<T>(
        &self,
        claims: &[Claim<'_>],
        incoming: &[FileId],
        work: impl AsyncFn() -> Result<T>,
    ) -> Result<T> {
        let (mut rounds, mut _block) = (0, None);
        loop {
            let outcome = work().await;
            if rounds == ROUNDS_MAX || !outcome.as_ref().is_err_and(|it| it.code == ErrorCode::Busy)
            {
                return outcome;
            }
            let (tops, reserving) = self.reservations(claims, incoming);
            if reserving.is_empty() {
                return outcome;
            }
            tracing::debug!(event = "reservations_freed", chunks = reserving.len());
            (rounds, _block) = (rounds + 1, Some(self.block(tops)));
            if let Err(error) = Box::pin(self.chunks.leases().close_all(reserving)).await {
                tracing::debug!(%error, "a chunk keeps its reservation until the client retries");
                return outcome;
            }
        }
    }

    /// Waits while room is being made above a file. The caller holds no lock.
    pub async fn await_room(&self, file: FileId) {
        let is_blocked = || {
            let tops = self.blocked.borrow();
            !tops.is_empty() && self.office.state().ancestry(file).any(|id| tops.contains(&id))
        };
        while is_blocked() {
            self.unblocked.notified().await;
        }
    }

    /// The nodes whose open chunks count against the quotas of `claims`, and those chunks.
    fn reservations(
        &self,
        claims: &[Claim],
        incoming: &[FileId],
    ) -> (Vec<FileId>, Vec<ChunkHandle>) {
        let state = self.office.state();
        let is_limited = |id: &FileId| state.node(*id).is_some_and(|node| node.quota.bytes > 0);
        let mut tops: Vec<_> = nodes(&state, claims).into_keys().filter(is_limited).collect();
        if !tops.is_empty() {
            tops.extend(incoming);
        }
        // A file without a path takes room under quotas that it is not below.
        let written =
            claims.iter().filter_map(|it| if let Claim::Node(id) = it { Some(*id) } else { None });
        let mut short: Vec<_> = written.flat_map(|file| state.allowances_over(file)).collect();
        short.retain(|it| it.excess(self.office.log().chunk_bytes()) > 0);
        tops.extend(short.iter().map(|it| it.directory()));
        tops.extend(short.iter().flat_map(|it| state.nameless_writers(it.directory())));
        let open: BTreeSet<_> = tops.iter().flat_map(|&id| state.writable_under(id)).collect();
        (tops, open.into_iter().collect())
    }
}
