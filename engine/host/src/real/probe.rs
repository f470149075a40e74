//! Chooses a thread's back end by trying io_uring first.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;

use monoio::time::TimeDriver;
use monoio::{FusionRuntime, IoUringDriver, LegacyDriver, RuntimeBuilder};

use super::ring::Ring;
use super::{bell, process};

const SOCKET_RING_ENTRIES: u32 = 256;
/// Many kernels count rings as locked memory, over all of a user's processes. With less than this,
/// which threads got theirs would be a matter of luck.
const LOCKED_MEMORY_BYTES_MIN: u64 = 1 << 20;

static RING_REFUSAL: OnceLock<String> = OnceLock::new();
static DIRECT_REFUSAL: OnceLock<String> = OnceLock::new();

type Runtime = FusionRuntime<TimeDriver<IoUringDriver>, TimeDriver<LegacyDriver>>;

pub struct Backend {
    pub runtime: Runtime,
    pub bell: OwnedFd,
    pub ring: Option<Ring>,
}

impl Backend {
    pub fn name(&self) -> &'static str {
        if self.ring.is_some() { "io_uring" } else { "epoll" }
    }
}

pub fn start() -> io::Result<Backend> {
    let locked_memory_bytes = process::limits().locked_memory_bytes;
    let bell = bell::descriptor()?;
    let attempt = if epoll_is_forced()? {
        Err("GFS_IO=epoll is set".to_owned())
    } else if locked_memory_bytes < LOCKED_MEMORY_BYTES_MIN {
        Err(format!(
            "the locked-memory limit of {} KiB is too low for io_uring; raise `ulimit -l` to 8192",
            locked_memory_bytes >> 10
        ))
    } else {
        start_rings(&bell).map_err(|error| format!("io_uring is refused: {error}"))
    };
    match attempt {
        Ok((runtime, ring)) => Ok(Backend { runtime, bell, ring: Some(ring) }),
        Err(reason) => {
            let runtime = RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?.into();
            RING_REFUSAL.get_or_init(|| {
                tracing::warn!(event = "io_fallback", "using epoll and disk threads: {reason}");
                reason
            });
            Ok(Backend { runtime, bell, ring: None })
        }
    }
}

fn epoll_is_forced() -> io::Result<bool> {
    let choice = std::env::var_os("GFS_IO").unwrap_or_default();
    match choice.to_str() {
        Some("" | "io_uring") => Ok(false),
        Some("epoll") => Ok(true),
        _ => Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("GFS_IO is {choice:?}; set it to io_uring or epoll, or unset it"),
        )),
    }
}

fn start_rings(bell: &OwnedFd) -> io::Result<(Runtime, Ring)> {
    let ring = Ring::new(bell.as_fd())?;
    let build = |setup| {
        let builder = RuntimeBuilder::<IoUringDriver>::new().with_entries(SOCKET_RING_ENTRIES);
        builder.uring_builder(setup).enable_timer().build()
    };
    // Without this, each packet interrupts a busy thread to say that its socket is ready. The
    // thread enters the kernel after every turn anyway. Linux has it from 5.19.
    let plain = io_uring_of_monoio::IoUring::builder();
    let runtime = build(plain.clone().setup_coop_taskrun().clone()).or_else(|_| build(plain))?;
    Ok((runtime.into(), ring))
}

/// Notes that the owner of the file at `path` has to use buffered I/O.
pub fn note_direct_refusal(path: &Path) {
    let folder = path.parent().unwrap_or(path);
    DIRECT_REFUSAL.get_or_init(|| format!("O_DIRECT is refused in {}", folder.display()));
}

/// The first refusal of each kind that any thread of the process has met.
pub fn fallback() -> Option<String> {
    let refusals = [RING_REFUSAL.get(), DIRECT_REFUSAL.get()];
    refusals.into_iter().flatten().cloned().reduce(|first, second| format!("{first}; {second}"))
}
