//! Staged chunks: storing a small file's bytes first, so that one log entry can then attach them.
//!
//! Staging only saves time. Whatever goes wrong before a chunk is attached, the caller writes the bytes
//! under a lease instead, and that path finds the fault and reports it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use gfs_host::{Instant, now, timeout};
use gfs_schema::bulk::{Answer, Operation, Stage};
use gfs_schema::limits::TICKETS_MAX;
use gfs_schema::master::{Location, NodeRef, Staged, TicketsCall};
use gfs_schema::{ErrorCode, Payload, Result};
use gfs_wire::unexpected;
use tokio::sync::Mutex;

use crate::session::Session;

/// After a failure nothing is staged for this long. Meanwhile the master meets a silent server itself,
/// and places no more replicas there.
const PAUSE: Duration = Duration::from_secs(2);

/// A client's unused tickets.
#[derive(Default)]
pub struct Tickets {
    unused: RefCell<VecDeque<Location>>,
    usable_until: Cell<Instant>,
    /// How many the master was last asked for. It doubles whenever all were used in time.
    batch: Cell<u32>,
    fetching: Mutex<()>,
    paused_until: Cell<Instant>,
}

impl Tickets {
    /// Drops them all, because the master would not attach the chunk of one. The next is then fetched for
    /// the very file that needs it.
    pub fn discard(&self) {
        self.unused.borrow_mut().clear();
        self.batch.set(0);
    }

    fn pause(&self) {
        self.discard();
        self.paused_until.set(now() + PAUSE);
    }

    async fn take(&self, session: &Session, place: NodeRef) -> Option<Location> {
        let _turn = self.fetching.lock().await;
        if now() >= self.usable_until.get() {
            self.discard();
        }
        if now() >= self.paused_until.get() && self.unused.borrow().is_empty() {
            self.fetch(session, place).await;
        }
        self.unused.borrow_mut().pop_front()
    }

    async fn fetch(&self, session: &Session, place: NodeRef) {
        let (count, asked) = ((2 * self.batch.get()).clamp(1, TICKETS_MAX), now());
        match session.master.call_once(&TicketsCall { place, count }).await {
            Ok(reply) if reply.tickets.is_empty() => self.pause(),
            Ok(reply) => {
                self.usable_until.set(asked + Duration::from_millis(reply.lifetime_ms) / 2);
                self.unused.replace(reply.tickets.into());
                self.batch.set(count);
            }
            Err(error) => {
                tracing::debug!(event = "tickets_refused", %error);
                if matches!(error.code, ErrorCode::Unavailable | ErrorCode::NoSpace) {
                    self.pause();
                }
            }
        }
    }
}

/// Stores `data` for a file at `place`. The master decides whether the vouchers are enough.
pub async fn stage(session: &Session, place: NodeRef, data: Payload) -> Option<Staged> {
    if !session.master.has_level(2) {
        return None;
    }
    let ticket = session.tickets.take(session, place).await?;
    let stored = timeout(session.stall_limit() / 2, store(session, &ticket, data)).await;
    let stalled = |_| Err(ErrorCode::Unavailable.because("no answer in time"));
    let stored = stored.unwrap_or_else(stalled);
    let stored = stored.inspect_err(|error| tracing::debug!(event = "staging_failed", %error)).ok();
    if stored.as_ref().is_none_or(|chunk| chunk.vouchers.len() < ticket.replicas.len()) {
        session.tickets.pause();
    }
    stored
}

async fn store(session: &Session, ticket: &Location, data: Payload) -> Result<Staged> {
    let mut chain = session.nearness.chain(&ticket.replicas, now());
    if chain.is_empty() {
        return Err(ErrorCode::Invalid.because("the master gave a ticket without replicas"));
    }
    let (first, length, checksum) = (chain.remove(0), data.len(), data.checksum());
    let stage = Operation::Stage(Stage { version: ticket.chunk.version, chain });
    match session.peers.call_at(&first, ticket, stage, data).await?.0 {
        Answer::Vouchers(vouchers) => {
            tracing::debug!(event = "chunk_staged", handle = %ticket.chunk.handle);
            Ok(Staged { handle: ticket.chunk.handle, length, checksum, vouchers, goal: 0 })
        }
        answer => Err(unexpected(&answer)),
    }
}
