//! `gfs dev`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use gfs_cluster::{DevCluster, DevOptions, Process};
use gfs_host::Logged;
use rustix::process::Signal;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::escape::Escaped;
use crate::output::{count, to_stderr, warn};
use crate::units::parse_chunk_size;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long servers that listen may take to become a cluster, before the user hears why not.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Dev {
    /// Where the cluster keeps its data, ports and logs across restarts
    #[arg(long, value_name = "D", default_value = "gfs-dev")]
    dir: PathBuf,
    /// The number of masters in a new cluster: 1, 3 or 5 [default: as last time, or 1]
    #[arg(id = "master_count", long = "masters", value_name = "N", value_parser = parse_masters)]
    masters: Option<usize>,
    /// The number of chunkservers [default: as last time, or 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    chunkservers: Option<u8>,
    /// The chunk size of a new cluster [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_chunk_size)]
    chunk_size: Option<u64>,
    /// The first master's port, which the other servers' follow; 0 picks free ones [default: as last time, or 7700]
    #[arg(long)]
    port: Option<u16>,
    /// Give a new cluster credentials and TLS, as a real one has
    #[arg(long)]
    secure: bool,
    /// Run this with GFS_CONFIG set, then stop the cluster and exit with its status
    #[arg(last = true)]
    command: Vec<OsString>,
}

fn parse_masters(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|count| [1, 3, 5].contains(count)).ok_or("expected 1, 3 or 5")
}

/// The last signal that asked this process to stop.
struct StopSignal(Arc<AtomicUsize>);

impl StopSignal {
    fn catch() -> Result<Self> {
        let last = Arc::new(AtomicUsize::new(0));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register_usize(signal, last.clone(), signal as usize)?;
        }
        Ok(Self(last))
    }

    fn take(&self) -> Option<Signal> {
        Signal::from_named_raw(self.0.swap(0, Ordering::Relaxed) as i32)
    }
}

impl Dev {
    pub fn run(self) -> Result<ExitCode> {
        let program = std::env::current_exe().context("cannot find the gfs program")?;
        let (mut cluster, failures) = DevCluster::launch(DevOptions {
            masters: self.masters,
            chunkservers: self.chunkservers.map(usize::from),
            chunk_bytes: self.chunk_size,
            port: self.port,
            secure: self.secure,
            ..DevOptions::new(&program, &self.dir)
        })?;
        // One chunkserver that lost its disk is a fault to be tried, and no reason to stop.
        failures.iter().for_each(warn);
        let stop = StopSignal::catch()?;
        if self.command.is_empty() {
            serve(&mut cluster, &stop, &program).map(|()| ExitCode::SUCCESS)
        } else {
            self.run_command(&mut cluster, &stop)
        }
    }

    fn run_command(&self, cluster: &mut DevCluster, stop: &StopSignal) -> Result<ExitCode> {
        match wait_until_ready(cluster, stop, PATIENCE)? {
            // Standard output belongs to the command.
            Readiness::Ready => to_stderr(&(ready_line(cluster) + "\n")),
            Readiness::Hindered(obstacle) => warn(obstacle),
            Readiness::Stopped => return Ok(ExitCode::FAILURE),
        }
        let mut reported = BTreeSet::new();
        let mut process = self.spawn_command(cluster)?;
        loop {
            if let Some(end) = process.ended() {
                let code = end.code().unwrap_or(128 + end.signal().unwrap_or_default());
                return Ok(ExitCode::from(code as u8));
            }
            if let Some(signal) = stop.take() {
                process.signal(signal);
            }
            watch(cluster, &mut reported);
        }
    }

    fn spawn_command(&self, cluster: &DevCluster) -> Result<Process> {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).env("GFS_CONFIG", cluster.config_path());
        command.env_remove("GFS_MASTER").env_remove("GFS_CREDENTIAL");
        Process::spawn(command).with_context(|| format!("cannot run {}", self.command[0].display()))
    }
}

/// Keeps the cluster up until it is told to stop. One that takes no writes stays up too, since its
/// disks may be full, and only a running cluster can delete.
fn serve(cluster: &mut DevCluster, stop: &StopSignal, program: &Path) -> Result<()> {
    let mut patience = PATIENCE;
    loop {
        match wait_until_ready(cluster, stop, patience)? {
            Readiness::Ready => break,
            Readiness::Hindered(obstacle) => warn(obstacle),
            Readiness::Stopped => return Ok(()),
        }
        patience = Duration::MAX;
    }
    // The cluster is of use even if nobody reads this.
    let told = writeln!(std::io::stdout(), "{}\n{}", ready_line(cluster), advice(cluster, program));
    told.or_debug("cannot write to standard output");
    let mut reported = BTreeSet::new();
    while stop.take().is_none() {
        watch(cluster, &mut reported);
    }
    Ok(())
}

enum Readiness {
    Ready,
    Hindered(String),
    Stopped,
}

fn wait_until_ready(
    cluster: &mut DevCluster,
    stop: &StopSignal,
    patience: Duration,
) -> Result<Readiness> {
    let start = Instant::now();
    while stop.take().is_none() {
        match cluster.obstacle()? {
            None => return Ok(Readiness::Ready),
            Some(obstacle) if start.elapsed() > patience => {
                return Ok(Readiness::Hindered(obstacle));
            }
            Some(_) => std::thread::sleep(POLL_INTERVAL),
        }
    }
    Ok(Readiness::Stopped)
}

fn ready_line(cluster: &DevCluster) -> String {
    format!(
        "ready: {} at {} and {}, with data and logs in {}",
        if cluster.masters().len() == 1 { "a master" } else { "masters" },
        cluster.master_addresses().join(","),
        count(cluster.chunkservers().len() as u64, "chunkserver"),
        Escaped::local(cluster.dir())
    )
}

/// Waits a moment, and tells of each server that has ended since the last call.
fn watch(cluster: &mut DevCluster, reported: &mut BTreeSet<usize>) {
    std::thread::sleep(POLL_INTERVAL);
    for index in 0..cluster.servers().len() {
        if let Some(end) = cluster.ended(index)
            && reported.insert(index)
        {
            let server = &cluster.servers()[index];
            warn(format_args!(
                "{} ended ({end}). See {}. To start it again: {}",
                server.addr,
                server.log().display(),
                shlex::try_join(server.command.iter().map(String::as_str)).unwrap_or_default()
            ));
        }
    }
}

fn advice(cluster: &DevCluster, program: &Path) -> String {
    let quoted =
        |path: &Path| shlex::try_quote(&path.to_string_lossy()).unwrap_or_default().into_owned();
    let mut lines = Vec::new();
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let found =
        std::env::split_paths(&search_path).find_map(|dir| dir.join("gfs").canonicalize().ok());
    if let Some(dir) = program.parent().filter(|_| found.as_deref() != Some(program)) {
        lines.push(format!("export PATH={}:\"$PATH\"", quoted(dir)));
    }
    if cluster.master_addresses() != [gfs_client::Config::DEV_MASTER]
        || cluster.config().credential.is_some()
    {
        lines.push(format!("export GFS_CONFIG={}", quoted(&cluster.config_path())));
    }
    let examples = [
        "echo hello | gfs put - /hello",
        "gfs cat /hello",
        "seq 5 | gfs append /log --offsets",
        "gfs locate /log",
        "gfs status",
        "gfs status --page",
    ];
    lines.extend(examples.map(String::from));
    format!(
        "\nTry this in another terminal:\n\n  {}\n\nCtrl-C stops the cluster.",
        lines.join("\n  ")
    )
}
