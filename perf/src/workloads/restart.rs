//! Fills one chunkserver with many chunks, kills it, and times its return.
//!
//! The chunks are as small as chunks get, since start-up depends on their number and not their size.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use gfs_schema::limits::CHUNK_BYTES_MIN;
use serde::Serialize;

use crate::cluster::{self, Cluster};
use crate::contender::Contender;
use crate::measure::{in_parallel, peak_resident_bytes, wait_for};
use crate::pattern::{Expected, Source, UNIT};
use crate::report::{Setup, Spread};
use crate::scratch;

const SERVER: usize = 1;
const CHUNKS_PER_FILE: u64 = UNIT / CHUNK_BYTES_MIN;
const WRITERS: usize = 32;
/// A block of data, an inode and a name, with room to spare.
const DISK_BYTES_PER_CHUNK: u64 = 3 * CHUNK_BYTES_MIN;
const WAIT_LIMIT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Options {
    /// The chunks on the chunkserver
    #[arg(long, value_name = "N", default_value = "100000")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    chunks: u32,
    /// The number of restarts
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Serialize)]
pub struct Restart {
    workload: &'static str,
    chunks: u64,
    setup: Setup,
    listening_ms: Spread,
    serving_ms: Spread,
    peak_resident_bytes: u64,
}

impl Display for Restart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "restart (chunks: {}, {})", self.chunks, self.setup)?;
        writeln!(f, "  ms from exec until it listens: {}", self.listening_ms)?;
        writeln!(f, "  ms from exec until a new client has read from it: {}", self.serving_ms)?;
        write!(f, "  peak resident memory: {}", bytesize::ByteSize(self.peak_resident_bytes))
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<Restart> {
    let chunks = u64::from(options.chunks);
    scratch::require_room(dir, chunks * DISK_BYTES_PER_CHUNK)?;
    let mut cluster = Cluster::start(dir, |dev| {
        dev.chunkservers = Some(1);
        dev.chunk_bytes = Some(CHUNK_BYTES_MIN);
    })?;
    eprintln!("gfs-bench: writing {chunks} chunks");
    fill(&cluster, chunks)?;
    let rounds = (0..options.rounds).map(|_| round(&mut cluster, chunks));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    Ok(Restart {
        workload: "restart",
        chunks,
        setup: cluster.setup()?,
        listening_ms: rounds.iter().map(|round| round.0).collect(),
        serving_ms: rounds.iter().map(|round| round.1).collect(),
        peak_resident_bytes: peak_resident_bytes(cluster.servers.servers()[SERVER].pid)?,
    })
}

fn fill(cluster: &Cluster, chunks: u64) -> Result<()> {
    let client = cluster.connect()?;
    in_parallel(0..WRITERS as u64, |_, first| {
        for file in (first..chunks.div_ceil(CHUNKS_PER_FILE)).step_by(WRITERS) {
            let length = (chunks - file * CHUNKS_PER_FILE).min(CHUNKS_PER_FILE) * CHUNK_BYTES_MIN;
            let writer = cluster::open(&client, file)?;
            writer.write_at(0, &Source::new(file).unit(0)[..length as usize])?;
            writer.close()?;
        }
        Ok(())
    })?;
    wait_for("the chunks to close", WAIT_LIMIT, || Ok(cluster.servers.status()?.open_chunks == 0))
}

/// Returns the milliseconds until the server listens, and until it has served its oldest chunk, its
/// newest and a random one.
fn round(cluster: &mut Cluster, chunks: u64) -> Result<(f64, f64)> {
    wait_for("a report of every chunk", WAIT_LIMIT, || {
        let status = cluster.servers.status()?;
        let disks = status.servers.iter().flat_map(|server| &server.disks);
        Ok(disks.map(|disk| disk.replicas).sum::<u64>() >= chunks)
    })?;
    cluster.servers.kill(SERVER);
    let start = Instant::now();
    let elapsed_ms = || start.elapsed().as_secs_f64() * 1e3;
    cluster.servers.restart(SERVER)?;
    let listening_ms = elapsed_ms();
    for chunk in [0, chunks - 1, rand::random_range(0..chunks)] {
        let (file, offset) = (chunk / CHUNKS_PER_FILE, chunk % CHUNKS_PER_FILE * CHUNK_BYTES_MIN);
        let expected = Expected::new(file, offset, CHUNK_BYTES_MIN as usize);
        expected.read(&mut *cluster.open(file)?, offset)?;
    }
    Ok((listening_ms, elapsed_ms()))
}
