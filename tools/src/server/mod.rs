//! The commands that make and run servers.

pub mod chunkserver;
pub mod format;
pub mod master;
mod request_files;
mod shared;

use anyhow::{Context, Result};

pub fn on_host<T>(main: impl Future<Output = Result<T>>) -> Result<T> {
    gfs_host::real::run(main).context("cannot set up I/O")?
}
