//! The flow of data (§3.2): pieces are kept in memory, and passed along the chain as they arrive.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::channel::mpsc;
use gfs_host::{Instant, Logged, now};
use gfs_schema::bulk::{Answer, Discard, Operation, Push};
use gfs_schema::common::Replica;
use gfs_schema::limits::{GOAL_MAX, MUTATION_BYTES_MAX, PUSH_PIECE_BYTES};
use gfs_schema::{ErrorCode, Payload, PushId, Result, Version};
use gfs_wire::Peers;
use gfs_wire::bulk::Responder;

use super::{Key, Volumes};
use crate::budget::{Budget, Share};

/// Data that no mutation has used for this long is evicted.
const KEEP: Duration = Duration::from_secs(30);
/// Bounds what a push of many tiny pieces costs beyond its bytes.
const PIECES_MAX: usize = 1024;
/// The limit on the address and the rack of one replica in a chain.
const HOP_BYTES_MAX: usize = 1024;

/// A chain is kept while its next replica is dialled, and no pool counts its bytes, so its size is
/// limited.
pub(super) fn is_short(chain: &[Replica]) -> bool {
    chain.len() < GOAL_MAX.into()
        && chain.iter().all(|it| it.address.len() + it.rack.len() <= HOP_BYTES_MAX)
}

/// The connection that a push came by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Origin(u64);

struct Forwarded {
    push: Push,
    data: Payload,
    token: Bytes,
    /// Only the last piece is answered.
    responder: Option<Responder>,
}

struct Pushed {
    data: Payload,
    total: u64,
    version: Version,
    origin: Origin,
    touched: Instant,
    share: Rc<Share>,
    /// Holds at most the pieces of this push.
    onward: Option<mpsc::UnboundedSender<Forwarded>>,
}

/// The pushed data that waits on one shard for its mutations.
pub struct Pushes {
    volumes: Rc<Volumes>,
    peers: Peers,
    pushed: RefCell<BTreeMap<(Key, PushId), Pushed>>,
    origins: Cell<u64>,
}

impl Pushes {
    pub fn new(volumes: Rc<Volumes>, peers: Peers) -> Self {
        Self { volumes, peers, pushed: RefCell::default(), origins: Cell::new(0) }
    }

    pub fn new_origin(&self) -> Origin {
        self.origins.update(|count| count + 1);
        Origin(self.origins.get())
    }

    /// The data of a push that has arrived whole, with its share of the budget.
    pub fn whole(&self, key: Key, push: PushId) -> Result<(Payload, Rc<Share>)> {
        let pushed = self.pushed.borrow();
        let whole = pushed.get(&(key, push)).filter(|pushed| pushed.data.len() == pushed.total);
        let missing = || key.error(ErrorCode::Busy, "the pushed data is not here; send it again");
        whole.map(|pushed| (pushed.data.clone(), pushed.share.clone())).ok_or_else(missing)
    }

    /// Returns 0 if there is no such push.
    pub fn total_bytes(&self, key: Key, push: PushId) -> u64 {
        self.pushed.borrow().get(&(key, push)).map_or(0, |pushed| pushed.total)
    }

    pub fn evict(&self, key: Key, push: PushId) {
        self.pushed.borrow_mut().remove(&(key, push));
    }

    pub fn evict_from(&self, origin: Origin) {
        self.pushed.borrow_mut().retain(|_, pushed| pushed.origin != origin);
    }

    /// Evicts what was pushed for leases before `version`.
    pub fn evict_before(&self, key: Key, version: Version) {
        let range = (key, PushId::NONE)..=(key, PushId::MAX);
        self.pushed.borrow_mut().extract_if(range, |_, it| it.version < version).for_each(drop);
    }

    pub fn evict_abandoned(&self) {
        let now = now();
        self.pushed.borrow_mut().retain(|_, pushed| {
            let fresh = now - pushed.touched < KEEP;
            if !fresh {
                tracing::debug!(event = "push_evicted");
            }
            fresh
        });
    }

    /// The first piece takes memory for the whole push, so that one that has begun can finish.
    pub fn admit(
        &self,
        key: Key,
        push: &Push,
        bytes: u64,
        origin: Origin,
        budget: &Budget,
    ) -> Result<()> {
        let inside = push.offset.checked_add(bytes).is_some_and(|end| end <= push.total);
        if push.push == PushId::NONE
            || !(1..=PUSH_PIECE_BYTES).contains(&bytes)
            || !inside
            || push.total > MUTATION_BYTES_MAX
            || !is_short(&push.chain)
        {
            return Err(ErrorCode::Invalid.because("a piece lies outside its push or a limit"));
        }
        let mut pushed = self.pushed.borrow_mut();
        if push.offset == 0 {
            pushed.remove(&(key, push.push));
            let replica = self.volumes.replica(key)?;
            if replica.state.fence > push.version {
                return Err(key.error(ErrorCode::NotPrimary, "its version has changed"));
            }
            let share = Rc::new(budget.mutations.try_take(push.total)?);
            let (data, total, version) = (Payload::default(), push.total, push.version);
            let new = Pushed { data, total, version, origin, touched: now(), share, onward: None };
            pushed.insert((key, push.push), new);
        }
        let follows = |pushed: &Pushed| {
            (pushed.data.len(), pushed.total) == (push.offset, push.total)
                && pushed.data.pieces().len() < PIECES_MAX
        };
        if !pushed.get(&(key, push.push)).is_some_and(follows) {
            return Err(lost_start(key));
        }
        Ok(())
    }

    /// Adds the next piece to a push that was admitted.
    pub fn add_piece(&self, key: Key, push: &Push, data: &Payload) -> Result<()> {
        let mut all = self.pushed.borrow_mut();
        let follows = |it: &&mut Pushed| (it.data.len(), it.total) == (push.offset, push.total);
        let pushed =
            all.get_mut(&(key, push.push)).filter(follows).ok_or_else(|| lost_start(key))?;
        pushed.data.append(data.clone());
        pushed.touched = now();
        Ok(())
    }

    /// Sends the piece that was just added to the next replica of its chain. The end of the chain
    /// answers instead.
    pub fn pass_on(
        &self,
        key: Key,
        mut push: Push,
        data: Payload,
        token: Bytes,
        responder: Responder,
    ) {
        if push.chain.is_empty() {
            return responder.answer(Ok(Answer::Done));
        }
        let mut all = self.pushed.borrow_mut();
        let Some(pushed) = all.get_mut(&(key, push.push)) else {
            return responder.answer(Err(lost_start(key)));
        };
        let next = push.chain.remove(0);
        let onward = pushed.onward.get_or_insert_with(|| {
            let (onward, pieces) = mpsc::unbounded();
            gfs_host::spawn(forward(self.peers.clone(), key, next, pieces, pushed.share.clone()));
            onward
        });
        let responder = (pushed.data.len() == pushed.total).then_some(responder);
        let sent = onward.unbounded_send(Forwarded { push, data, token, responder });
        sent.or_debug("a piece came after the last of its push");
    }

    /// Evicts pushes, and tells the rest of their chain to do so. If that cannot be done, the others
    /// evict the data when it has gone unused for [`KEEP`].
    pub fn discard(&self, key: Key, mut discard: Discard, token: Bytes, budget: &Budget) {
        discard.pushes.iter().for_each(|&push| self.evict(key, push));
        if !discard.chain.is_empty()
            && is_short(&discard.chain)
            && let Ok(share) = budget.readers.try_take(size_of_val(&discard.pushes[..]) as u64)
        {
            let (next, peers) = (discard.chain.remove(0), self.peers.clone());
            gfs_host::spawn(async move {
                let (operation, none) = (Operation::Discard(discard), Payload::default());
                let connection = peers.connection(&next.address, key.handle).await;
                connection
                    .map(|it| {
                        it.showing(&token).tell(next.disk, key.handle, operation, none, share)
                    })
                    .or_debug("cannot pass on a discard");
            });
        }
    }
}

fn lost_start(key: Key) -> gfs_schema::Error {
    key.error(ErrorCode::Busy, "the start of this push was refused or evicted")
}

async fn forward(
    peers: Peers,
    key: Key,
    next: Replica,
    mut pieces: mpsc::UnboundedReceiver<Forwarded>,
    share: Rc<Share>,
) {
    let connection = peers.connection(&next.address, key.handle).await;
    while let Some(Forwarded { push, data, token, responder }) = pieces.next().await {
        let (push, connection) =
            (Operation::Push(push), connection.clone().map(|it| it.showing(&token)));
        match (&connection, responder) {
            (Ok(connection), None) => {
                connection.tell(next.disk, key.handle, push, data, share.clone())
            }
            // The answer to the last piece carries the error.
            (Err(_), None) => {}
            (connection, Some(responder)) => {
                let outcome = match connection {
                    Ok(connection) => connection.call(next.disk, key.handle, push, data).await,
                    Err(error) => Err(error.clone()),
                };
                let outcome = outcome.map(|_| Answer::Done);
                return responder.answer(outcome.map_err(|error| error.blaming(next.disk)));
            }
        }
    }
}
