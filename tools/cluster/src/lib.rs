//! A cluster of real server processes on loopback, for `gfs dev`, the tests and the benchmarks.
//!
//! A [`DevCluster`] starts from [`DevOptions`], which name the program to run. Each [`Server`] has a
//! [`Port`] that stays reserved across restarts, and runs as a [`ServerProcess`]. That is a
//! [`Process`], which cannot outlive its owner, with a log. Internal to gfs: no stability is promised.
// This deals with local files and processes, and never runs in the simulator.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod cluster;
mod folder;
mod launch;
mod ports;
mod process;

pub use cluster::DevCluster;
pub use folder::{Role, Server};
pub use launch::DevOptions;
pub use ports::Port;
pub use process::{Process, ServerProcess};
