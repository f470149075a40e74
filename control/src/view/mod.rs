//! The requests that only read. A [`View`] answers them from the state and the fleet, so a shadow needs
//! nothing else. On a leader each waits for the log to confirm that this master still leads.

mod find;
mod nodes;
mod space;
mod status;

use std::rc::Rc;

use gfs_schema::Result;
use gfs_schema::master::{ClusterInfo, Location, NodeInfo};
use gfs_wire::Peers;

use crate::chunks::Chunks;
use crate::fleet::{Fleet, Grace};
use crate::log::Log;
use crate::state::Extent;
use crate::tokens::Tokens;

pub struct View {
    log: Log,
    fleet: Rc<Fleet>,
    grace: Rc<Grace>,
    tokens: Rc<Tokens>,
    /// The connections over which open chunks are asked for their lengths.
    peers: Peers,
    /// What only a leader knows: the times of recent writes, and the chunks that must not be read.
    chunks: Option<Rc<Chunks>>,
}

impl View {
    /// One that answers from this master's own state, which may be out of date.
    pub fn shadow(log: &Log, fleet: Rc<Fleet>, grace: Rc<Grace>, tokens: Rc<Tokens>) -> Self {
        Self::new(log.shadow(), fleet, grace, tokens)
    }

    pub fn leading(chunks: Rc<Chunks>, tokens: Rc<Tokens>) -> Self {
        let office = chunks.office();
        let view =
            Self::new(office.log().clone(), office.fleet().clone(), office.grace().clone(), tokens);
        Self { chunks: Some(chunks), ..view }
    }

    fn new(log: Log, fleet: Rc<Fleet>, grace: Rc<Grace>, tokens: Rc<Tokens>) -> Self {
        let peers = Peers::new(fleet.timers().peer_timeout, log.security().clone());
        Self { log, fleet, grace, tokens, peers, chunks: None }
    }

    pub fn cluster_info(&self) -> ClusterInfo {
        ClusterInfo {
            level: self.log.state().level(),
            id: self.log.cluster(),
            chunk_size: self.log.chunk_bytes(),
            peer_timeout_ms: self.fleet.timers().peer_timeout.as_millis() as u64,
            position: self.log.state().position(),
        }
    }

    fn cluster_clock_ms(&self) -> u64 {
        match &self.chunks {
            Some(chunks) => chunks.office().cluster_clock_ms(),
            None => self.log.state().clock_ms(),
        }
    }

    fn location(&self, extent: Extent) -> Result<Location> {
        match &self.chunks {
            Some(chunks) => chunks.location(extent),
            None => self.fleet.location(extent, |_| false),
        }
    }

    /// Brings the times in a reply up to the files' last writes.
    async fn update_times(&self, infos: impl IntoIterator<Item = &mut NodeInfo>) {
        if let Some(chunks) = &self.chunks {
            chunks.times().update(infos).await;
        }
    }
}
