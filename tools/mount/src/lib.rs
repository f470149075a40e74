//! `gfs mount`: FUSE over the public client. docs/mount.md is the manual. The Rust here is internal
//! to gfs: no stability is promised.
//!
//! A [`Mount`] connects to the cluster, and becomes a [`Serving`] that answers the kernel on its `Worker`.
//! `Filesystem` receives each request, and passes it on with the mount's `Shared` state:
//!
//! - `Inodes` has an `Inode` for each node that the kernel knows. Its `KernelView` is a state machine
//!   without I/O, which tracks what the kernel may have cached and decides what it must be told.
//!   `lookup` and `cache` carry that out through `Kernel`.
//! - `Handles` has a `Handle` for each opening of a file. A file's handles share an `OpenFile`, which
//!   orders their reads and writes over one `Pipeline` for each user and lock session.
//! - A `Locker` takes a handle's locks at the master, under the mount's `Session`, and records them in
//!   `Holders`. `fencing` uses that table to stop the processes that have lost a lock.
//! - `Clients` has a client for each local user, so that the master checks that user's rights.
//!
//! The kernel's write-back cache stays off, since it would choose the offsets of appends itself.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod acl;
mod attributes;
mod cache;
mod clients;
mod convert;
mod copying;
mod directory_cache;
mod fencing;
mod file_entries;
mod filesystem;
mod handle;
mod handles;
mod holders;
mod holes;
mod inodes;
mod interrupt;
mod kept_pages;
mod kernel;
mod kernel_check;
mod kernel_view;
mod listing;
mod lock_wait;
mod locks;
mod lookup;
mod names;
mod open_file;
mod pipeline;
mod polling;
mod process;
mod repeats;
mod session;
mod shared;
mod space;
mod sqlite;
mod unnamed;
mod worker;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use fuser::asynchronous::AsyncAdapter;
use fuser::{MountOption, SessionACL, SessionUnmounter};
use gfs_client::Config;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use tokio::runtime::Handle;

use filesystem::Filesystem;
use kernel::Kernel;
use kernel_check::Check;
use process::Status;
use shared::Shared;
use worker::Worker;

const READ_AHEAD_KIB: u32 = 1024;

#[derive(Default)]
pub struct Options {
    /// The directory of the cluster that is shown.
    pub root: Vec<u8>,
    /// The name of the source in the table of mounts.
    pub source: String,
    flags: Vec<MountOption>,
    is_shared: bool,
    uses_page_cache: bool,
    /// How long the kernel may cache names.
    ttl: Duration,
}

impl Options {
    /// Takes one option as `mount -o` spells it.
    pub fn set(&mut self, word: &str) -> Result<(), String> {
        if let Some(time) = word.strip_prefix("ttl=") {
            self.ttl = gfs_settings::parse_duration(time).map_err(|why| format!("ttl: {why}"))?;
            return Ok(());
        }
        let flag = match word {
            "ro" => MountOption::RO,
            "dev" => MountOption::Dev,
            "suid" => MountOption::Suid,
            "noexec" => MountOption::NoExec,
            "sync" => MountOption::Sync,
            "allow_other" => {
                self.is_shared = true;
                return Ok(());
            }
            "cache" => {
                self.uses_page_cache = true;
                return Ok(());
            }
            // These hold anyway, or are meant for `mount` and systemd.
            "rw" | "nodev" | "nosuid" | "exec" | "async" | "noatime" | "relatime" | "defaults"
            | "_netdev" | "nofail" | "auto" | "noauto" => return Ok(()),
            _ if word.starts_with("x-") => return Ok(()),
            _ => {
                return Err(format!(
                    "no such option as `{word}`: there are allow_other, cache, ro, dev, suid, \
                     noexec, sync, root=PATH and ttl=TIME"
                ));
            }
        };
        self.flags.push(flag);
        Ok(())
    }
}

/// A mount that has reached its cluster.
pub struct Mount {
    point: PathBuf,
    options: Options,
    shared: Arc<Shared>,
    runtime: Handle,
}

/// A mount that the kernel sends requests to.
pub struct Serving {
    kernel: JoinHandle<io::Result<()>>,
    unmounter: Option<SessionUnmounter>,
    shared: Arc<Shared>,
    runtime: Handle,
}

fn about(point: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", point.display()))
}

fn usable_point(point: &Path) -> io::Result<PathBuf> {
    // The kernel may answer `stat` of a dead mount from its cache, but never `statfs`.
    if rustix::fs::statfs(point).is_err_and(|it| it == rustix::io::Errno::NOTCONN) {
        return Err(io::Error::other(format!(
            "a mount whose process has ended is still there: remove it with `fusermount3 -uz {}`",
            point.display()
        )));
    }
    if !point.metadata()?.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    point.canonicalize()
}

/// Whether this process was started as `nohup` does it.
pub fn ignores_hangups() -> bool {
    Status::of(std::process::id()).ignores(libc::SIGHUP)
}

impl Mount {
    pub fn connect(config: Config, point: &Path, options: Options) -> io::Result<Self> {
        let point = usable_point(point).map_err(about(point))?;
        Kernel::check_access()?;
        let worker = Worker::start()?;
        let runtime = worker.runtime().clone();
        let shared = Arc::new(runtime.block_on(Shared::connect(worker, config, &options))?);
        runtime.spawn(shared.polling.clone().run());
        runtime.spawn(session::keep_alive(shared.clone()));
        Ok(Self { point, options, shared, runtime })
    }

    /// Mounts it. Of this process's threads, only that of the check may send a request to the mount. If the
    /// process were killed meanwhile, any other would keep the device open, and wait for its reply for ever.
    pub fn start(self) -> io::Result<Serving> {
        let Self { point, options, shared, runtime } = self;
        let mut settings = fuser::Config::default();
        settings.acl = if options.is_shared { SessionACL::All } else { SessionACL::Owner };
        settings.mount_options = options.flags;
        settings.mount_options.extend([
            MountOption::FSName(options.source),
            MountOption::Subtype("gfs".into()),
            MountOption::DefaultPermissions,
        ]);
        let check = Check::prepare(shared.clone(), point.clone())?;
        let adapter = AsyncAdapter::with_runtime(Filesystem(shared.clone()), runtime.clone());
        let mut session = fuser::Session::new(adapter, &point, &settings).map_err(about(&point))?;
        let (kernel, device) = (Kernel::of(&session)?, device_of(&point)?);
        shared.kernel.get_or_init(|| kernel);
        widen_read_ahead(shared.device.get_or_init(|| device));
        let mut unmounter = session.unmount_callable();
        let kernel = std::thread::Builder::new().name("gfs-fuse".into()).spawn(|| session.run())?;
        if let Err(error) = check.run() {
            unmounter.unmount()?;
            return Err(about(&point)(error));
        }
        Ok(Serving { kernel, unmounter: Some(unmounter), shared, runtime })
    }
}

impl Serving {
    /// Returns a function with which another thread can unmount it. Only the first one has an effect.
    pub fn unmounter(&mut self) -> impl FnMut() -> io::Result<()> + Send + use<> {
        let mut unmounter = self.unmounter.take();
        move || unmounter.as_mut().map_or(Ok(()), SessionUnmounter::unmount)
    }

    /// Serves until it is unmounted.
    pub fn wait(self) -> io::Result<()> {
        let outcome =
            self.kernel.join().unwrap_or_else(|_| Err(io::Error::other("the mount has failed")));
        self.runtime.block_on(self.shared.session.end());
        outcome
    }
}

/// Returns the mount's device as `major:minor`. The kernel answers this without a request to the mount.
fn device_of(point: &Path) -> io::Result<String> {
    let found = statx(CWD, point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    Ok(format!("{}:{}", found.stx_dev_major, found.stx_dev_minor))
}

fn widen_read_ahead(device: &str) {
    let setting = PathBuf::from_iter(["/sys/class/bdi", device, "read_ahead_kb"]);
    if let Err(error) = std::fs::write(setting, READ_AHEAD_KIB.to_string()) {
        // Only root may change the setting. Other users keep the kernel's 128 KiB.
        tracing::debug!(event = "read_ahead_not_widened", %error);
    }
}
