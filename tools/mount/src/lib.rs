//! `gfs mount`: FUSE over the public client. docs/mount.md is the manual. The Rust here is internal
//! to gfs: no stability is promised.
//!
//! An inode's number is its file id, so nothing is counted or kept for those that the kernel knows. The kernel's write-back
//! cache stays off, since it would choose the offsets of appends itself.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod cache;
mod clients;
mod convert;
mod directories;
mod filesystem;
mod interrupt;
mod kernel;
mod listing;
mod locks;
mod open;
mod session;
mod shared;
mod space;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use fuser::asynchronous::AsyncAdapter;
use fuser::{MountOption, SessionACL, SessionUnmounter};
use gfs_client::Config;
use tokio::runtime::Runtime;

use filesystem::Filesystem;
use kernel::Kernel;
use shared::Shared;

const READ_AHEAD_KIB: u32 = 1024;

#[derive(Default)]
pub struct Options {
    /// The directory of the cluster that is shown.
    pub root: Vec<u8>,
    /// For the table of mounts.
    pub source: String,
    flags: Vec<MountOption>,
    is_shared: bool,
    caches_reads: bool,
}

impl Options {
    /// Takes one option as `mount -o` spells it.
    pub fn set(&mut self, word: &str) -> Result<(), String> {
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
                self.caches_reads = true;
                return Ok(());
            }
            // These hold anyway, or are meant for `mount` and systemd.
            "rw" | "nodev" | "nosuid" | "exec" | "async" | "noatime" | "relatime" | "defaults"
            | "_netdev" | "nofail" | "auto" | "noauto" => return Ok(()),
            _ if word.starts_with("x-") => return Ok(()),
            _ => {
                return Err(format!(
                    "no such option as `{word}`: there are allow_other, cache, ro, dev, suid, \
                     noexec, sync and root=PATH"
                ));
            }
        };
        self.flags.push(flag);
        Ok(())
    }
}

pub struct Mount {
    kernel: JoinHandle<io::Result<()>>,
    unmounter: Option<SessionUnmounter>,
    shared: Arc<Shared>,
    runtime: Runtime,
}

impl Mount {
    pub fn start(config: Config, point: &Path, options: Options) -> io::Result<Self> {
        let about_point = |error: io::Error| {
            io::Error::new(error.kind(), format!("{}: {error}", point.display()))
        };
        if !point.metadata().map_err(about_point)?.is_dir() {
            return Err(about_point(io::ErrorKind::NotADirectory.into()));
        }
        Kernel::check_access()?;
        // One thread keeps the kernel's reads in order, which the client's read-ahead goes by. No
        // request blocks it.
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("gfs-mount")
            .enable_time()
            .build()?;
        let shared = Arc::new(runtime.block_on(Shared::connect(config, &options))?);
        runtime.spawn(session::keep_alive(shared.clone()));

        let mut settings = fuser::Config::default();
        settings.acl = if options.is_shared { SessionACL::All } else { SessionACL::Owner };
        settings.mount_options = options.flags;
        settings.mount_options.extend([
            MountOption::FSName(options.source),
            MountOption::Subtype("gfs".into()),
            MountOption::DefaultPermissions,
        ]);
        let adapter =
            AsyncAdapter::with_runtime(Filesystem(shared.clone()), runtime.handle().clone());
        let mut session = fuser::Session::new(adapter, point, &settings).map_err(about_point)?;
        let _ = shared.kernel.set(Kernel::of(&session)?);
        let unmounter = Some(session.unmount_callable());
        let kernel = std::thread::Builder::new().name("gfs-fuse".into()).spawn(|| session.run())?;
        widen_read_ahead(point);
        Ok(Self { kernel, unmounter, shared, runtime })
    }

    /// Gives, once, what another thread can unmount it with.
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

/// Only root may. Others keep the kernel's 128 KiB.
fn widen_read_ahead(point: &Path) {
    if let Ok(found) = point.metadata() {
        let device =
            format!("{}:{}", rustix::fs::major(found.dev()), rustix::fs::minor(found.dev()));
        let setting = PathBuf::from_iter(["/sys/class/bdi", &device, "read_ahead_kb"]);
        let _ = std::fs::write(setting, READ_AHEAD_KIB.to_string());
    }
}
