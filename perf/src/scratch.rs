//! The folder that a run works in, which is removed however the run ends.
//!
//! The work is done by a child process, whose servers die with it. So a signal, a panic and an
//! abort all come to the same thing here: the child has ended and the folder can go.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use gfs_cluster::Process;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::measure::wait_for;

const FOLDER_VARIABLE: &str = "GFS_BENCH_SCRATCH";
/// The room for journals, logs and the space that chunkservers leave free.
const OVERHEAD_BYTES: u64 = 2 << 30;
const REMOVAL_LIMIT: Duration = Duration::from_secs(10);

/// The folder, if this process is the child.
pub fn given() -> Option<PathBuf> {
    std::env::var_os(FOLDER_VARIABLE).map(PathBuf::from)
}

/// The run's folder in the file system that it is compared with.
pub fn in_mount(mount: &Path, scratch: &Path) -> PathBuf {
    mount.join(scratch.file_name().expect("the folder has a name")).with_extension("mount")
}

/// Runs this command again as the child, with a new folder in `parent` and one in `mount`.
pub fn supervise(parent: &Path, mount: Option<&Path>) -> Result<ExitCode> {
    let mut signals = Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGTERM])?;
    let folder = tempfile::Builder::new().prefix("gfs-bench-").tempdir_in(parent);
    let folder = folder.context("cannot make a folder to work in: choose another --dir")?;
    let second = mount.map(|mount| in_mount(mount, folder.path()));
    if let Some(second) = &second {
        let advice = || format!("cannot make {}: choose another --mount", second.display());
        std::fs::create_dir(second).with_context(advice)?;
    }
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).env(FOLDER_VARIABLE, folder.path());
    let mut child = Process::spawn(command)?;
    let outcome = loop {
        if let Some(signal) = signals.wait().find(|&signal| signal != SIGCHLD) {
            break Ok(128 + signal);
        }
        if let Some(end) = child.ended() {
            break end.code().ok_or_else(|| anyhow!("the run was cut short ({end})"));
        }
    };
    drop(child);
    // A dying server may still add a file.
    for path in second.as_deref().into_iter().chain([folder.path()]) {
        wait_for(&format!("the removal of {}", path.display()), REMOVAL_LIMIT, || {
            Ok(std::fs::remove_dir_all(path).is_ok() || !path.exists())
        })?;
    }
    Ok(ExitCode::from(outcome? as u8))
}

/// How much file data, counting every copy, fits in `dir`.
pub fn room_bytes(dir: &Path) -> Result<u64> {
    Ok(free_bytes(dir)?.saturating_sub(OVERHEAD_BYTES))
}

pub fn require_room(dir: &Path, data_bytes: u64) -> Result<()> {
    let (free, needed) = (free_bytes(dir)?, data_bytes.saturating_add(OVERHEAD_BYTES));
    ensure!(
        free >= needed,
        "{}: {} is free, and this run needs {}: choose another --dir, or a smaller run",
        dir.parent().unwrap_or(dir).display(),
        ByteSize(free),
        ByteSize(needed)
    );
    Ok(())
}

fn free_bytes(dir: &Path) -> Result<u64> {
    let status = rustix::fs::statvfs(dir).with_context(|| dir.display().to_string())?;
    Ok(status.f_bavail.saturating_mul(status.f_frsize))
}
