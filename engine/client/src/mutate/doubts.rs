//! Keeps a mutation that was given up from landing on a later one.
//!
//! Its frame may still be on its way, or waiting in a paused primary. It names a version, so it
//! dies with that version's lease. Until then no file of this client sends anything under it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use futures::channel::oneshot;
use gfs_host::timeout_at;
use gfs_schema::common::Chunk;
use gfs_schema::master::ReleaseCall;
use gfs_schema::{ChunkHandle, ErrorCode, Version};

use crate::session::{Session, backoff};

/// The latest version of each chunk under which a mutation was given up.
#[derive(Default)]
pub struct Doubts(RefCell<BTreeMap<ChunkHandle, Version>>);

impl Doubts {
    pub fn cover(&self, chunk: &Chunk) -> bool {
        let doubted = self.0.borrow().get(&chunk.handle).copied();
        !chunk.closed && doubted.is_some_and(|version| chunk.version <= version)
    }

    fn lift(&self, handle: ChunkHandle, version: Version) {
        let mut doubts = self.0.borrow_mut();
        if doubts.get(&handle) == Some(&version) {
            doubts.remove(&handle);
        }
    }
}

/// Has the master end the lease, which protects other clients too. Waits a little for that, and
/// keeps trying for as long as the client lives.
pub async fn abandon(session: &Rc<Session>, Chunk { handle, version, .. }: Chunk) {
    tracing::warn!(event = "mutation_abandoned", %handle, %version);
    {
        let mut doubts = session.doubts.0.borrow_mut();
        let latest = doubts.entry(handle).or_default();
        *latest = version.max(*latest);
    }
    let ((waiter, ended), weak) = (oneshot::channel(), Rc::downgrade(session));
    gfs_host::spawn(async move {
        let mut backoff = backoff();
        while let Some(session) = weak.upgrade() {
            let released =
                session.master.call(&ReleaseCall { handle, version }, session.deadline()).await;
            if released.err().is_none_or(|error| error.code == ErrorCode::NotFound) {
                session.doubts.lift(handle, version);
                gfs_host::reply(waiter, ());
                return;
            }
            drop(session);
            backoff.pause().await;
        }
    });
    if !matches!(timeout_at(session.cleanup_deadline(), ended).await, Ok(Ok(()))) {
        tracing::debug!(%handle, "the master has not ended the lease yet");
    }
}
