//! The master: the namespace, the chunk table, leases, placement and repair. It never touches chunk
//! data. docs/replication.md describes the protocol, and docs/architecture.md has a map of this crate.
//!
//! [`Master`] is a running master, made from a [`Config`]. Its [`log::Log`] makes commands durable and
//! applies them to the [`state::State`]. All else is held in memory and rebuilt from heartbeats:
//!
//! - `Fleet` is what the chunkservers have reported. Every master keeps one.
//! - `View` answers reads from the state and the fleet, on a leader and on a shadow alike.
//! - `Office` is one term of leadership, and the only way to propose a command.
//! - `Chunks`, `Repairs` and `Names` do a leader's work, and end with its office.
//!
//! Internal to gfs: no stability is promised.

mod admin;
mod chunks;
mod config;
mod console;
mod fleet;
mod jobs;
#[cfg(test)]
mod layering;
mod leader;
pub mod log;
mod master;
mod member;
mod names;
mod office;
mod packed;
mod page_logins;
mod repair;
mod rpc;
pub mod state;
pub mod table;
mod tokens;
mod view;
mod visitor;

pub use config::{Config, SNAPSHOT_STEPS, Timers};
pub use console::Console;
pub use log::{Backup, format, format_as, format_at_level, format_spare};
pub use master::Master;
pub use visitor::Visitor;
