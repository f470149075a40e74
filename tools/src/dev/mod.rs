//! A cluster of real server processes on loopback: `gfs dev`, and the same for tests and benchmarks.

mod cluster;
pub(crate) mod command;
mod folder;
mod launch;
mod ports;
mod process;

pub use cluster::DevCluster;
pub use folder::{Role, Server};
pub use launch::DevOptions;
pub use ports::Port;
pub use process::{Process, ServerProcess};
