//! Fills one chunkserver with files of 20 kB, measures what they take, kills it, and times its return.

use std::fmt::{self, Display, Formatter};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::contender::Files;
use crate::measure::{in_parallel, peak_resident_bytes, wait_for};
use crate::pattern::{Expected, Source, UNIT};
use crate::report::{Setup, Spread};
use crate::scratch;

const SERVER: usize = 1;
const FILE_BYTES: usize = 20_000;
const WRITERS: usize = 32;
/// Five blocks of data, an inode and a name, with room to spare.
const DISK_BYTES_PER_CHUNK: u64 = 24 << 10;
const WAIT_LIMIT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Options {
    /// The files, each of which is one chunk on the chunkserver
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
    /// What the chunks' files and their folder take, without the inodes.
    disk_bytes: u64,
    inodes: u64,
}

impl Display for Restart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "restart (chunks: {}, {})", self.chunks, self.setup)?;
        writeln!(f, "  ms from exec until it listens: {}", self.listening_ms)?;
        writeln!(f, "  ms from exec until a new client has read from it: {}", self.serving_ms)?;
        writeln!(
            f,
            "  bytes on the disk for each: {}, and inodes in all: {}",
            self.disk_bytes / self.chunks,
            self.inodes
        )?;
        write!(f, "  peak resident memory: {}", bytesize::ByteSize(self.peak_resident_bytes))
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<Restart> {
    let chunks = u64::from(options.chunks);
    scratch::require_room(dir, chunks * DISK_BYTES_PER_CHUNK)?;
    let mut cluster = Cluster::start(dir, |dev| dev.chunkservers = Some(1))?;
    eprintln!("gfs-bench: writing {chunks} chunks");
    fill(&cluster, chunks)?;
    let rounds = (0..options.rounds).map(|_| round(&mut cluster, chunks));
    let rounds = rounds.collect::<Result<Vec<_>>>()?;
    let (disk_bytes, inodes) = space_of(&cluster.servers.servers()[SERVER].dir.join("chunks"))?;
    Ok(Restart {
        disk_bytes,
        inodes,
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
        let mut source = Source::new(first);
        for file in (first..chunks).step_by(WRITERS) {
            Files::put(&client, file, source.start_of_unit(file, FILE_BYTES))?;
        }
        Ok(())
    })?;
    wait_for("the chunks to close", WAIT_LIMIT, || Ok(cluster.servers.status()?.open_chunks == 0))
}

/// The bytes and the inodes that a folder and its files take.
fn space_of(folder: &Path) -> Result<(u64, u64)> {
    let (mut blocks, mut inodes) = (folder.metadata()?.blocks(), 1);
    for entry in folder.read_dir()? {
        (blocks, inodes) = (blocks + entry?.metadata()?.blocks(), inodes + 1);
    }
    Ok((blocks * 512, inodes))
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
    for file in [0, chunks - 1, rand::random_range(0..chunks)] {
        let mut expected = Expected::new(file % WRITERS as u64, file * UNIT, FILE_BYTES);
        expected.check(&Files::get(&cluster.connect()?, file)?)?;
        expected.finish()?;
    }
    Ok((listening_ms, elapsed_ms()))
}
