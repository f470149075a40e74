//! The master: the namespace, the chunk table, leases, placement and repair. It never touches chunk
//! data. docs/replication.md describes the protocol.
//!
//! [`state`] is what [`log`] makes durable. Everything else is a master's knowledge of the moment,
//! and is rebuilt from heartbeats. Internal to gfs: no stability is promised.

mod admin;
mod config;
mod console;
mod copy_on_write;
mod eviction;
mod fencing;
mod find;
mod garbage;
mod heartbeat;
mod leader;
mod lease;
mod lease_holders;
mod locate;
mod locations;
pub mod log;
mod master;
mod modification_time;
mod namespace;
mod new_chunk;
mod office;
mod open_files;
mod packed;
mod page_logins;
mod path_locks;
mod placement;
mod quota;
mod repair;
mod restored;
mod rpc;
mod seat;
mod servers;
mod sessions;
mod shortening;
mod snapshot;
mod space;
pub mod state;
mod status;
pub mod table;
mod tiny;
mod tokens;
mod upgrade;
mod version;
mod visitor;
mod witness;
mod writability;
mod write_times;
mod writing;

pub use config::{Config, SNAPSHOT_STEPS, Timers};
pub use console::Console;
pub use log::{Backup, format, format_as, format_at_level, format_spare};
pub use master::Master;
pub use visitor::Visitor;
