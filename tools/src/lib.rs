//! The `gfs` command.
//!
//! [`main`] parses a `CommandLine` and runs its `Command`. Each command is one struct of flags with a
//! `run` method. Those for files take a `GfsPath`, call a `gfs_client::blocking::Client` and print
//! through an `Output`. Those in `server` start a master or a chunkserver, with the status page of
//! `web`. [`trace`] reads request logs.
//!
//! docs/commands.md is the manual. The Rust here is internal to gfs: no stability is promised.
// Commands deal with local files, threads and processes, and never run in the simulator.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod command_line;
mod config;
mod credentials;
mod dev;
mod doctor;
mod escape;
mod failure;
mod health;
mod heap;
mod init;
mod logging;
mod mount;
mod namespace;
mod output;
mod path;
mod pool;
mod reference;
mod server;
mod settings;
pub mod trace;
mod transfer;
mod umask;
mod units;
mod walk;
mod web;

pub use command_line::main;
