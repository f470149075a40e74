//! The state that all of a client's files share, on the client's own thread.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::{Backoff, Instant, now};
use gfs_schema::master::{ClusterInfo, ReleaseCall};
use gfs_schema::{ChunkHandle, Version};
use gfs_wire::{Peers, Security};

use crate::budget::Budget;
use crate::master::Master;
use crate::mutate::{Doubts, TinyDoubts};
use crate::nearness::Nearness;
use crate::read::Reader;
use crate::staging::Tickets;
use crate::{Config, Result};

pub struct Session {
    pub master: Master,
    pub peers: Peers,
    pub nearness: Nearness,
    pub doubts: Doubts,
    pub tiny_doubts: TinyDoubts,
    pub tickets: Tickets,
    pub write_budget: Budget,
    pub read_budget: Budget,
    /// Read-ahead has its own budget, so that a guess never makes a real request wait.
    pub read_ahead_budget: Budget,
    config: Config,
    peer_timeout: Cell<Duration>,
    readers: RefCell<BTreeMap<u64, Rc<Reader>>>,
}

/// The pauses of every retry loop.
pub fn backoff() -> Backoff {
    Backoff::new(Duration::from_millis(10), Duration::from_millis(400))
}

impl Session {
    pub fn new(config: Config, security: Security) -> Self {
        Self {
            master: Master::new(&config, security.clone()),
            peers: Peers::new(config.connect_timeout, security),
            nearness: Nearness::new(config.rack.clone()),
            doubts: Doubts::default(),
            tiny_doubts: TinyDoubts::default(),
            tickets: Tickets::default(),
            write_budget: Budget::new(config.memory_bytes / 2),
            read_budget: Budget::new(config.memory_bytes / 4),
            read_ahead_budget: Budget::new(config.memory_bytes / 4),
            peer_timeout: Cell::new(config.connect_timeout),
            readers: RefCell::default(),
            config,
        }
    }

    pub async fn log_in(&self) -> Result<ClusterInfo> {
        let cluster = self.master.log_in(self.deadline()).await?;
        self.peer_timeout.set(Duration::from_millis(cluster.peer_timeout_ms.max(1)));
        self.peers.set_timeout(self.peer_timeout.get());
        self.master.set_timeout(self.peer_timeout.get());
        Ok(cluster)
    }

    /// The deadline of an operation that starts, or makes progress, now.
    pub fn deadline(&self) -> Instant {
        now() + self.config.deadline
    }

    /// The deadline of a clean-up that the master would do by itself in the end.
    pub fn cleanup_deadline(&self) -> Instant {
        now() + (2 * self.peer_timeout.get()).min(self.config.deadline)
    }

    /// How long a server that shows signs of life may leave a request unanswered.
    pub fn stall_limit(&self) -> Duration {
        (self.config.deadline / 3).max(2 * self.peer_timeout.get())
    }

    /// Asks the master to close a chunk. Nothing that is promised depends on it.
    pub async fn release(&self, handle: ChunkHandle, version: Version) {
        let call = ReleaseCall { handle, version };
        if let Err(error) = self.master.call(&call, self.cleanup_deadline()).await {
            tracing::debug!(event = "release_failed", %handle, %error);
        }
    }

    pub fn add_reader(&self, key: u64, reader: Reader) {
        self.readers.borrow_mut().insert(key, Rc::new(reader));
    }

    /// The reader is added before its file's handle exists, and removed after.
    pub fn reader(&self, key: u64) -> Rc<Reader> {
        self.readers.borrow()[&key].clone()
    }

    pub fn remove_reader(&self, key: u64) {
        self.readers.borrow_mut().remove(&key);
    }
}
