//! The hosts that ship: io_uring, or epoll and disk threads where that is refused.
//!
//! Each thread sleeps in its own runtime, which keeps its timers and watches its sockets.
//! Reads, writes and syncs of files go through a second ring. Calls that can only block, such as
//! `rename` or a name look-up, go to shared worker threads. `GFS_IO=epoll` forces the fallback.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod executor;
mod file;
mod folders;
mod host;
mod mapping;
mod probe;
mod process;
mod ring;
mod runtime;
mod tcp;
mod transfer;
mod wakeup;
mod workers;

use std::io;

pub use tcp::avoid_bbr;

use crate::ThreadMain;

/// Installs a real host on this thread and runs `main` on it. Tasks that are unfinished when
/// `main` ends are dropped.
///
/// A panic in `main` unwinds to the caller. A panic in any other task aborts the process.
pub fn run<F: Future>(main: F) -> io::Result<F::Output> {
    let mut output = None;
    host::run(probe::start()?, Box::pin(async { output = Some(main.await) }));
    Ok(output.expect("the host returns only when `main` has ended"))
}

/// Like [`run`], on a new thread. The calling thread needs no host. Any panic on the new thread
/// aborts the process.
pub fn spawn_thread(name: &str, main: ThreadMain) -> io::Result<()> {
    host::spawn_thread(name, None, main)
}

/// Like [`spawn_thread`], but the thread also runs the tasks of `runtime`, which must be one for the current
/// thread with all its drivers. Its files go to the disk threads.
#[cfg(feature = "on-tokio")]
pub fn spawn_thread_on_tokio(
    name: &str,
    runtime: tokio::runtime::Runtime,
    main: ThreadMain,
) -> io::Result<()> {
    let start = || {
        let (runtime, wakeup) = (runtime::Runtime::Tokio(runtime), wakeup::descriptor()?);
        Ok(probe::Backend { name: "epoll", runtime, wakeup, ring: None })
    };
    host::spawn_thread_with(name, start, main)
}
