//! The commands that make and run servers.

pub mod chunkserver;
pub mod format;
pub mod master;

use std::io::{ErrorKind, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// The kernel closes the sockets in a killed process's ring a moment after the process has gone.
const PORT_WAIT: Duration = Duration::from_secs(2);

/// Runs the server `main`, which is to listen on `listen`, until it fails.
fn serve(listen: &str, main: impl Future<Output = Result<()>>) -> Result<()> {
    let deadline = Instant::now() + PORT_WAIT;
    while TcpListener::bind(listen).is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
        && Instant::now() < deadline
    {
        std::thread::sleep(Duration::from_millis(10));
    }
    on_host(main)
}

pub fn on_host<T>(main: impl Future<Output = Result<T>>) -> Result<T> {
    gfs_host::real::run(main).context("cannot set up I/O")?
}

/// Prints the only line of a server's standard output, which whoever started it may wait for.
fn announce(role: &str, address: &str) {
    let _ = writeln!(std::io::stdout(), "listening: {role} at {address}");
}
