//! The chunkserver: it keeps replicas on its disks, orders mutations under leases, and does what
//! the master tells it. docs/replication.md describes the protocol.
//!
//! A [`Chunkserver`] starts from a [`Config`], and its [`Console`] shows how it is doing. The thread
//! that starts it accepts connections, opens the `Disks` and sends `Heartbeats`. Every other thread
//! runs one `Shard`, which owns the chunks whose handles fall to it, on every disk. The threads share
//! only a `Process`.
//!
//! Each module uses only those above it:
//!
//! | Module | Its types |
//! |---|---|
//! | `budget`, `config`, `access`, `process` | What all threads share |
//! | `replica` | What every replica does: `Volumes`, `Commits`, `Pushes`, `Applier`, `Reader` and `Stager` |
//! | `primary` | `Primary`, which holds a shard's leases and orders their mutations |
//! | `version` | `Versions` and its `Copier`, which carry out a change of version |
//! | `shard` | `Shard`, which owns one of each of those and hands requests to them |
//! | `serve`, `disks` | Connections in both protocols, and the server's folders |
//! | `heartbeat` | The reports to each master |
//! | `server` | [`Chunkserver`] and [`Console`] |
//!
//! Internal to gfs: no stability is promised.

mod access;
mod budget;
mod config;
mod disks;
mod heartbeat;
mod primary;
mod process;
mod replica;
mod serve;
mod server;
mod shard;
mod version;

pub use config::Config;
pub use server::{Chunkserver, Console};
