//! Reads single replicas over the wire, past the client and its choice among them.

use std::time::Duration;

use gfs_schema::bulk::{Operation, Read};
use gfs_schema::common::Replica;
use gfs_schema::master::Location;
use gfs_schema::{Payload, Result};
use gfs_wire::Peers;

const SILENCE_MAX: Duration = Duration::from_secs(2);

pub struct Inspector(Peers);

impl Default for Inspector {
    fn default() -> Self {
        Self(Peers::new(SILENCE_MAX, Default::default()))
    }
}

impl Inspector {
    /// All of a chunk, as `replica` has it. The simulator's chunks fit in one read.
    pub async fn read(&self, location: &Location, replica: &Replica) -> Result<Vec<u8>> {
        let read = Read { chunk: location.chunk, offset: 0, length: location.length };
        let call = self.0.call_at(replica, location, Operation::Read(read), Payload::default());
        Ok(call.await?.1.to_vec())
    }
}
