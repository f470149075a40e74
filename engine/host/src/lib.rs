//! The seam between gfs and the machine: clocks, randomness, tasks, sockets and files.
//!
//! Every thread that runs gfs code has a current [`Host`], and the free functions of this crate
//! forward to it. A host gives the time as an [`Instant`], runs each [`Task`], and opens
//! [`fs::File`]s and [`net::Stream`]s, which both read into an aligned [`Buffer`]. [`real`] provides
//! the hosts that ship, and the simulator provides its own, so the same code runs in both.
//!
//! [`locks::Locks`], [`Backoff`] and [`Logged`] are for the tasks on any host. Internal to gfs: no
//! stability is promised.

mod buffer;
pub mod fs;
pub mod locks;
mod logged;
mod memory;
pub mod net;
pub mod real;
mod task;
mod time;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

pub use buffer::{
    ALIGNMENT, Buffer, buffer_bytes_in_use, free_unwanted_buffers, is_aligned, limit_idle_buffers,
};
pub use futures::future::LocalBoxFuture;
pub use logged::Logged;
pub use memory::prefetch;
pub use task::{Task, reply, spawn, spawn_thread, yield_now};
pub use time::{
    Backoff, Instant, TimedOut, now, sleep, sleep_until, timeout, timeout_at, wait_at_most,
    wait_until,
};

/// Builds the first task of a new thread, on that thread.
pub type ThreadMain = Box<dyn FnOnce() -> LocalBoxFuture<'static, ()> + Send>;

/// What one thread of one process sees of its machine.
pub trait Host {
    /// A monotonic clock that all threads of the process share.
    fn now(&self) -> Instant;
    /// The time of day. It may jump, so it is only ever shown to people.
    fn wall_clock(&self) -> SystemTime;
    fn sleep_until(&self, deadline: Instant) -> LocalBoxFuture<'static, ()>;
    fn random(&self) -> u64;
    /// Bytes that nobody can guess.
    fn secret(&self) -> [u8; 32];
    /// Queues a task on this thread. Its waker works from any thread.
    fn spawn(&self, task: LocalBoxFuture<'static, ()>);
    /// Starts a thread with a host of the same kind, which ends when `main` does. `core` pins it
    /// to that one of the allowed cores, counted modulo their number.
    fn spawn_thread(&self, name: &str, core: Option<usize>, main: ThreadMain) -> io::Result<()>;
    fn facts(&self) -> Facts;
    fn network(&self) -> &dyn net::Network;
    fn file_system(&self) -> &dyn fs::FileSystem;
}

/// What the process has to work with.
#[derive(Clone, Debug)]
pub struct Facts {
    /// The cores that it may run on.
    pub cores: usize,
    /// The descriptors that it may hold open.
    pub descriptors: usize,
    /// How it does I/O, such as `io_uring` or `epoll`.
    pub backend: &'static str,
    /// Why it does not use the back end that it would prefer.
    pub fallback: Option<String>,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Host>>> = const { RefCell::new(None) };
}

/// Makes `host` this thread's host, and returns the one that it replaces.
pub fn replace_host(host: Option<Rc<dyn Host>>) -> Option<Rc<dyn Host>> {
    CURRENT.replace(host)
}

fn current() -> Rc<dyn Host> {
    CURRENT.with_borrow(|host| host.clone().expect("this thread has no gfs host"))
}

pub fn has_host() -> bool {
    CURRENT.try_with(|host| host.borrow().is_some()).unwrap_or(false)
}

pub fn facts() -> Facts {
    current().facts()
}

/// The time of day, as the time since 1970.
pub fn wall_clock() -> Duration {
    current().wall_clock().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// Random bits, good for ids but not for secrets.
pub fn random() -> u64 {
    current().random()
}

/// Bytes that nobody can guess.
pub fn secret() -> [u8; 32] {
    current().secret()
}

/// A random number below `bound`, which must not be zero.
pub fn random_below(bound: usize) -> usize {
    (random() % bound as u64) as usize
}
