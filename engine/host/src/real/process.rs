//! What the threads of the process share: its limits, its cores, and the abort after a panic.

use std::io::Write;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use rustix::process::{Resource, Rlimit, getpid, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Logged;

pub struct Limits {
    /// Fewer than `allowed` where a control group rations CPU time.
    pub cores: usize,
    pub descriptors: usize,
    pub locked_memory_bytes: u64,
    allowed: Vec<usize>,
}

static LIMITS: LazyLock<Limits> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Some(getpid())).unwrap_or_default();
    Limits {
        cores: std::thread::available_parallelism().map_or(1, NonZero::get),
        descriptors: usize::try_from(raise(Resource::Nofile)).unwrap_or(usize::MAX),
        locked_memory_bytes: raise(Resource::Memlock),
        allowed: (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect(),
    }
});

/// The first call raises the soft limits to the hard ones.
pub fn limits() -> &'static Limits {
    &LIMITS
}

/// Returns the limit that holds afterwards, whether or not it could be raised.
fn raise(resource: Resource) -> u64 {
    let maximum = getrlimit(resource).maximum;
    setrlimit(resource, Rlimit { current: maximum, maximum }).or_debug("cannot raise a soft limit");
    getrlimit(resource).current.unwrap_or(u64::MAX)
}

/// Pins this thread to one of the allowed cores. `None` gives it all of them, since a new thread
/// inherits the pin of the one that started it.
pub fn pin_thread(core: Option<usize>) {
    let allowed = &limits().allowed;
    let mut set = CpuSet::new();
    for (index, &candidate) in allowed.iter().enumerate() {
        if core.is_none_or(|core| core % allowed.len() == index) {
            set.set(candidate);
        }
    }
    if let Err(error) = sched_setaffinity(None, &set) {
        tracing::debug!(event = "pin_refused", %error, "the thread runs on the cores it inherited");
    }
}

/// A server that lost a task would look alive and do half its job, so a panic ends the process.
pub fn abort_on_panic<T>(work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        // Written directly, since output that a test harness has captured is lost in an abort.
        writeln!(std::io::stderr(), "gfs: aborting because a task panicked: {message}")
            .or_debug("cannot write to standard error");
        std::process::abort()
    })
}
