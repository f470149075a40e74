//! The `gfs` command, and clusters of real processes for tests and benchmarks.
//!
//! docs/commands.md is the manual. The Rust here is internal to gfs: no stability is promised.
// Commands deal with local files, threads and processes, and never run in the simulator.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod command_line;
mod config;
pub mod dev;
mod escape;
mod failure;
mod health;
mod heap;
mod namespace;
mod output;
mod path;
mod pool;
mod server;
mod transfer;
mod units;
mod walk;

pub use command_line::main;
