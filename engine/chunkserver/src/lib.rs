//! The chunkserver: it keeps replicas on its disks, orders mutations under leases, and does what
//! the master tells it. docs/replication.md describes the protocol.
//!
//! One thread accepts connections and talks to the master. Each of the others is a shard, which
//! owns the chunks whose handles fall to it, on every disk. Internal to gfs: no stability is
//! promised.

mod access;
mod apply;
mod batch;
mod budget;
mod bulk_door;
mod commits;
mod config;
mod copy;
mod describe;
mod disks;
mod heartbeat;
mod lease;
mod masters;
mod push;
mod read;
mod report;
mod room;
mod rpc_door;
mod scrub;
mod server;
mod shard;
mod version;

pub use config::Config;
pub use server::{Chunkserver, Console};
