//! What one caller holds of a server's memory, over all its connections. Beyond its share it waits,
//! and nobody else does.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

/// What a call costs while it is served, and a reply while it waits, besides their bytes.
const CALL_BYTES: usize = 2 << 10;
const REPLY_BYTES: usize = 128;
const UNSENT_BYTES_MAX: usize = 32 << 20;
/// Calls that take long or have large replies, at once.
const HEAVY_CALLS_MAX: usize = 64;

pub struct Account {
    inbound: Arc<Semaphore>,
    inbound_bytes: usize,
    unsent_bytes: AtomicUsize,
    sent: Notify,
    turns: Semaphore,
}

struct Unsent(Arc<Account>, usize);

impl Drop for Unsent {
    fn drop(&mut self) {
        if self.0.unsent_bytes.fetch_sub(self.1, SeqCst) > UNSENT_BYTES_MAX {
            self.0.sent.notify_waiters();
        }
    }
}

impl Account {
    pub(crate) fn new(inbound_bytes: usize) -> Arc<Self> {
        let (inbound, turns) =
            (Arc::new(Semaphore::new(inbound_bytes)), Semaphore::new(HEAVY_CALLS_MAX));
        Arc::new(Self {
            inbound,
            inbound_bytes,
            unsent_bytes: AtomicUsize::new(0),
            sent: Notify::new(),
            turns,
        })
    }

    /// Waits for room for a request of this size.
    pub(crate) async fn receive(&self, bytes: usize) -> OwnedSemaphorePermit {
        let cost = (bytes + CALL_BYTES).min(self.inbound_bytes) as u32;
        self.inbound.clone().acquire_many_owned(cost).await.expect("nobody closes the semaphore")
    }

    /// Counts a reply until the result is dropped.
    pub(crate) fn count_unsent(self: &Arc<Self>, bytes: usize) -> Box<dyn Any> {
        self.unsent_bytes.fetch_add(bytes + REPLY_BYTES, SeqCst);
        Box::new(Unsent(self.clone(), bytes + REPLY_BYTES))
    }

    pub(crate) fn has_too_much_unsent(&self) -> bool {
        self.unsent_bytes.load(SeqCst) > UNSENT_BYTES_MAX
    }

    /// Waits until the caller has taken most of its replies.
    pub(crate) async fn settled(&self) {
        while self.has_too_much_unsent() {
            let sent = self.sent.notified();
            if self.has_too_much_unsent() {
                sent.await;
            }
        }
    }

    /// Waits for a permit to make a reply that may be large. The weights of the permits that are
    /// held add up to at most 64.
    pub async fn turn(&self, weight: u32) -> Option<SemaphorePermit<'_>> {
        let turn = self.turns.acquire_many(weight).await.expect("nobody closes the semaphore");
        self.settled().await;
        Some(turn)
    }
}
