//! Sending data along the chain of replicas, ahead of its mutation (§3.2).

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use gfs_host::{now, timeout};
use gfs_schema::bulk::{Discard, Operation, Push};
use gfs_schema::common::{Chunk, Replica};
use gfs_schema::limits::PUSH_PIECE_BYTES;
use gfs_schema::master::Location;
use gfs_schema::{DiskId, ErrorCode, Payload, PushId, Result};

use crate::session::Session;

const WINDOW_STEP_BYTES: u64 = 1 << 20;
const WINDOW_STEPS: (u64, u64) = (2, 16);
/// The window grows after a push that took less than the first, and shrinks beyond the second.
const PUSH_TIMES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_millis(300));

/// How much may be on its way along a chain. More than fills it would pile up before its slowest link,
/// and leave the others idle at the end of the chunk.
pub struct PushWindow {
    steps: u64,
}

impl PushWindow {
    pub fn new() -> Self {
        Self { steps: WINDOW_STEPS.0 }
    }

    /// Beside pushes of these sizes. Two may always overlap.
    pub fn has_room(&self, under_way: impl Iterator<Item = u64>) -> bool {
        let (count, bytes) = under_way.fold((0, 0), |(count, sum), bytes| (count + 1, sum + bytes));
        count < 2 || bytes < self.steps * WINDOW_STEP_BYTES
    }

    pub fn adjust(&mut self, took: Duration) {
        let steps = self.steps + u64::from(took < PUSH_TIMES.0) - u64::from(took > PUSH_TIMES.1);
        self.steps = steps.clamp(WINDOW_STEPS.0, WINDOW_STEPS.1);
    }
}

#[derive(Clone)]
pub struct Chain {
    session: Rc<Session>,
    chunk: Chunk,
    token: Bytes,
    /// The replicas in the order that data passes them. There is at least one.
    hops: Rc<[Replica]>,
}

impl Chain {
    pub fn new(session: Rc<Session>, location: &Location) -> Self {
        let hops = session.nearness.chain(&location.replicas, now()).into();
        Self { session, chunk: location.chunk, token: location.token.clone(), hops }
    }

    /// The future ends when every replica has the data, and says how long that took.
    pub fn push(&self, push: PushId, data: Payload) -> LocalBoxFuture<'static, Result<Duration>> {
        let (chain, began) = (self.clone(), now());
        let pushed = async move {
            let (session, first) = (&chain.session, &chain.hops[0].address);
            // Half of the attempt's patience, which leaves time to send the data inline.
            let outcome = timeout(session.stall_limit() / 2, chain.send(push, data)).await;
            let stalled = |_| Err(ErrorCode::Unavailable.because("a push stalled").about(first));
            outcome.unwrap_or_else(stalled).map(|()| began.elapsed()).inspect_err(|error| {
                if error.code == ErrorCode::Unavailable && error.culprit == DiskId::NONE {
                    session.nearness.avoid(first, now());
                }
            })
        };
        pushed.boxed_local()
    }

    async fn send(&self, push: PushId, data: Payload) -> Result<()> {
        let (first, Chunk { handle, version, .. }) = (&self.hops[0], self.chunk);
        let connection =
            self.session.peers.connection(&first.address, handle).await?.showing(&self.token);
        let (total, mut offset) = (data.len(), 0);
        loop {
            let end = total.min(offset + PUSH_PIECE_BYTES);
            let chain = self.hops[1..].to_vec();
            let operation = Operation::Push(Push { push, version, offset, total, chain });
            let piece = data.slice(offset..end);
            if end == total {
                return connection.call(first.disk, handle, operation, piece).await.map(drop);
            }
            connection.tell(first.disk, handle, operation, piece, ());
            offset = end;
        }
    }

    /// Frees the replicas' memory sooner than they would by themselves.
    pub fn discard(&self, pushes: Vec<PushId>) {
        if pushes.is_empty() {
            return;
        }
        tracing::debug!(event = "pushes_discarded", count = pushes.len());
        let Self { session, chunk, token, hops } = self.clone();
        gfs_host::spawn(async move {
            if let Ok(connection) = session.peers.connection(&hops[0].address, chunk.handle).await {
                let discard = Operation::Discard(Discard { pushes, chain: hops[1..].to_vec() });
                connection.showing(&token).tell(
                    hops[0].disk,
                    chunk.handle,
                    discard,
                    Payload::default(),
                    (),
                );
            }
        });
    }
}
