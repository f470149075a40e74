//! Chooses a thread's back end by trying io_uring first.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;

use super::ring::Ring;
use super::runtime::Runtime;
use super::{process, wakeup};

/// Many kernels count rings as locked memory, over all of a user's processes. With less than this,
/// which threads got theirs would be a matter of luck.
const LOCKED_MEMORY_BYTES_MIN: u64 = 1 << 20;

static RING_REFUSAL: OnceLock<String> = OnceLock::new();
static DIRECT_REFUSAL: OnceLock<String> = OnceLock::new();

pub struct Backend {
    pub name: &'static str,
    pub runtime: Runtime,
    pub wakeup: OwnedFd,
    pub ring: Option<Ring>,
}

type Start = fn() -> io::Result<Runtime>;

/// The back ends that need io_uring, by their names in `GFS_IO`. The first is the default.
const ON_RINGS: &[(&str, Start)] = &[
    ("io_uring", Runtime::on_io_uring),
    #[cfg(feature = "glommio")]
    ("glommio", Runtime::on_glommio),
];

pub fn start() -> io::Result<Backend> {
    let locked_memory_bytes = process::limits().locked_memory_bytes;
    let wakeup = wakeup::descriptor()?;
    let attempt = match chosen()? {
        None => Err("GFS_IO=epoll is set".to_owned()),
        Some(_) if locked_memory_bytes < LOCKED_MEMORY_BYTES_MIN => Err(format!(
            "the locked-memory limit of {} KiB is too low for io_uring; raise `ulimit -l` to 8192",
            locked_memory_bytes >> 10
        )),
        Some((name, start)) => Ring::new(wakeup.as_fd())
            .and_then(|ring| Ok((name, start()?, ring)))
            .map_err(|error| format!("io_uring is refused: {error}")),
    };
    match attempt {
        Ok((name, runtime, ring)) => Ok(Backend { name, runtime, wakeup, ring: Some(ring) }),
        Err(reason) => {
            let runtime = Runtime::on_epoll()?;
            RING_REFUSAL.get_or_init(|| {
                tracing::warn!(event = "io_fallback", "using epoll and disk threads: {reason}");
                reason
            });
            Ok(Backend { name: "epoll", runtime, wakeup, ring: None })
        }
    }
}

/// The back end that `GFS_IO` names, or `None` for epoll.
fn chosen() -> io::Result<Option<(&'static str, Start)>> {
    let choice = std::env::var_os("GFS_IO").unwrap_or_default();
    let found = ON_RINGS.iter().copied().find(|(name, _)| choice.is_empty() || choice == *name);
    if found.is_none() && choice != "epoll" {
        let names: Vec<&str> = ON_RINGS.iter().map(|(name, _)| *name).collect();
        let advice = format!("this build has {} and epoll", names.join(", "));
        let why =
            format!("GFS_IO is {choice:?}, and {advice}: set it to one of those, or unset it");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
    }
    Ok(found)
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
