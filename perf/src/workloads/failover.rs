//! Kills the primary of a chunk that clients are appending to, and times their recovery.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

use super::append;
use crate::cluster::{Cluster, path_of};
use crate::contender::{COPIES, Client};
use crate::measure::{in_parallel, wait_for};
use crate::pattern::Source;
use crate::report::{Setup, Spread};
use crate::scratch;

const RECORD_BYTES: usize = 4096;
/// Each client has had this many records acknowledged before the kill.
const WARM_RECORDS: usize = 50;
const ROUND_BYTES_MAX: u64 = 16 << 20;
const WAIT_LIMIT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Options {
    /// The number of clients
    #[arg(long, value_name = "N", default_value = "4")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    clients: u16,
    /// The number of kills
    #[arg(long, value_name = "N", default_value = "10")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The number of chunkservers
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u8).range(3..=64))]
    chunkservers: u8,
}

#[derive(Serialize)]
pub struct Failover {
    workload: &'static str,
    clients: usize,
    setup: Setup,
    resume_ms: Spread,
}

impl Display for Failover {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "failover (clients: {}, {})", self.clients, self.setup)?;
        write!(f, "  ms from kill -9 of the primary until all append again: {}", self.resume_ms)
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<Failover> {
    let (rounds, clients) = (u64::from(options.rounds), usize::from(options.clients));
    scratch::require_room(dir, rounds * ROUND_BYTES_MAX * COPIES as u64)?;
    let mut cluster =
        Cluster::start(dir, |dev| dev.chunkservers = Some(options.chunkservers.into()))?;
    let resume_ms = (0..rounds).map(|file| round(&mut cluster, file, clients));
    let resume_ms = resume_ms.collect::<Result<_>>()?;
    Ok(Failover { workload: "failover", clients, setup: cluster.setup()?, resume_ms })
}

#[derive(Default)]
struct Progress {
    warm_clients: AtomicUsize,
    primary_is_dead: AtomicBool,
}

fn round(cluster: &mut Cluster, file: u64, clients: usize) -> Result<f64> {
    let (producers, progress) = (append::open(cluster, file, clients)?, Progress::default());
    let (kill, produced) = std::thread::scope(|scope| {
        let produce = |index, mut client: Box<dyn Client>| {
            // A client that failed will never be warm, and the round must end all the same.
            let end_wait = |_: &_| progress.warm_clients.store(clients, SeqCst);
            produce(index, &mut *client, &progress).inspect_err(end_wait)
        };
        let producing = scope.spawn(move || in_parallel(producers, produce));
        let warm = || Ok(progress.warm_clients.load(SeqCst) >= clients);
        let kill = wait_for("appends", WAIT_LIMIT, warm).and_then(|()| kill_primary(cluster, file));
        progress.primary_is_dead.store(true, SeqCst);
        (kill, producing.join().expect("a client panicked"))
    });
    let (offsets, resumed): (Vec<_>, Vec<_>) = produced?.into_iter().unzip();
    let (victim, killed) = kill?;
    append::check(cluster, file, RECORD_BYTES, &offsets)?;

    cluster.servers.restart(victim)?;
    cluster.servers.wait_until_ready()?;
    wait_for("repair", WAIT_LIMIT, || Ok(cluster.servers.status()?.below_goal == 0))?;
    let last = resumed.into_iter().max().context("there are no clients")?;
    Ok((last - killed).as_secs_f64() * 1e3)
}

/// Appends until a record that began after the primary's death is acknowledged, and says when.
fn produce(
    index: usize,
    client: &mut dyn Client,
    progress: &Progress,
) -> Result<(Vec<u64>, Instant)> {
    let (mut source, mut offsets) = (Source::new(index as u64), Vec::new());
    loop {
        let last = progress.primary_is_dead.load(SeqCst);
        offsets.push(client.append(source.start_of_unit(offsets.len() as u64, RECORD_BYTES))?);
        if last {
            return Ok((offsets, Instant::now()));
        }
        if offsets.len() == WARM_RECORDS {
            progress.warm_clients.fetch_add(1, SeqCst);
        }
    }
}

/// Returns the primary's index, and the moment before the signal.
fn kill_primary(cluster: &mut Cluster, file: u64) -> Result<(usize, Instant)> {
    let chunks = cluster.connect()?.locate(path_of(file))?;
    let tail = chunks.last().filter(|tail| !tail.chunk.closed);
    let primary = tail.and_then(|tail| tail.replicas.first()).context("the file has no primary")?;
    let victim = cluster.servers.index_of(&primary.address).context("the primary is unknown")?;
    let killed = Instant::now();
    cluster.servers.kill(victim);
    Ok((victim, killed))
}
