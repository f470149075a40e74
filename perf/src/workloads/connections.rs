//! Keeps many connections to one chunkserver busy, and reports the most memory that it held.
//!
//! Every connection is a client of its own with 1 MiB under way: three in four read it, and the
//! rest overwrite it. Together they ask for far more than the budget.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use futures::future::{Either, select, try_join_all};
use gfs_client::{Bytes, Client, Config, File};
use serde::Serialize;

use crate::cluster::{Cluster, path_of};
use crate::compare::count_for;
use crate::contender::Contender;
use crate::measure::peak_resident_bytes;
use crate::pattern::{Expected, Source, UNIT, UNIT_BYTES};
use crate::report::Setup;
use crate::scratch;

const SERVER: usize = 1;
const READ_FILE: u64 = 0;
const WRITTEN_FILE: u64 = 1;
const FILE_UNITS: u64 = 64;
/// Small enough that each file lies on several shards.
const CHUNK_BYTES: u64 = 8 << 20;
const WRITER_EVERY: u64 = 4;
const STATUS_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Options {
    /// The number of busy connections
    #[arg(long, value_name = "N", default_value = "1000")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// The chunkserver's memory budget
    #[arg(long, value_name = "SIZE", default_value = "128MiB", value_parser = crate::parse_size)]
    memory: ByteSize,
    /// How long clients start new operations
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    time: Duration,
}

#[derive(Serialize)]
pub struct Connections {
    workload: &'static str,
    connections: u16,
    setup: Setup,
    /// The most that the chunkserver reported in a heartbeat.
    connections_reported: u64,
    megabytes_per_second: f64,
    budget_bytes: u64,
    idle_resident_bytes: u64,
    peak_resident_bytes: u64,
}

impl Display for Connections {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "connections (clients: {}, {})", self.connections, self.setup)?;
        writeln!(f, "  connections that the chunkserver reported: {}", self.connections_reported)?;
        writeln!(f, "  MB/s: {:.0}", self.megabytes_per_second)?;
        writeln!(f, "  budget: {}", ByteSize(self.budget_bytes))?;
        writeln!(f, "  resident memory at start: {}", ByteSize(self.idle_resident_bytes))?;
        write!(f, "  peak resident memory: {}", ByteSize(self.peak_resident_bytes))
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<Connections> {
    scratch::require_room(dir, 2 * FILE_UNITS * UNIT)?;
    let cluster = Cluster::start(dir, |dev| {
        dev.chunkservers = Some(1);
        dev.chunk_bytes = Some(CHUNK_BYTES);
        dev.chunkserver_args = vec!["--memory".into(), options.memory.0.to_string()];
    })?;
    let pid = cluster.servers.servers()[SERVER].pid;
    let idle_resident_bytes = peak_resident_bytes(pid)?;
    let units = FILE_UNITS.min(options.connections.into());
    // Both start with the same bytes, so that a lost overwrite shows.
    for file in [READ_FILE, WRITTEN_FILE] {
        let (mut writer, mut source) = (cluster.open(file)?, Source::new(READ_FILE));
        (0..units).try_for_each(|unit| writer.write(unit * UNIT, source.unit(unit)))?;
        writer.flush()?;
    }
    let (megabytes_per_second, connections_reported) =
        gfs_host::real::run(load(cluster.config(), options))??;
    let mut reader = cluster.open(WRITTEN_FILE)?;
    let writers = (0..options.connections.into()).step_by(WRITER_EVERY as usize);
    for unit in 0..units {
        let is_written = writers.clone().any(|index: u64| index % FILE_UNITS == unit);
        let stream = if is_written { WRITTEN_FILE } else { READ_FILE };
        Expected::new(stream, unit * UNIT, UNIT_BYTES).read(&mut *reader, unit * UNIT)?;
    }
    Ok(Connections {
        workload: "connections",
        connections: options.connections,
        setup: cluster.setup()?,
        connections_reported,
        megabytes_per_second,
        budget_bytes: options.memory.0,
        idle_resident_bytes,
        peak_resident_bytes: peak_resident_bytes(pid)?,
    })
}

/// Runs all the clients on this thread. Returns their MB/s, and the most connections reported.
async fn load(config: Config, options: &Options) -> Result<(f64, u64)> {
    let mut source = Source::new(WRITTEN_FILE);
    let units: Vec<_> = (0..FILE_UNITS).map(|i| Bytes::copy_from_slice(source.unit(i))).collect();
    let mut tasks = Vec::new();
    for index in 0..u64::from(options.connections) {
        let client = Client::connect_on_host(config.clone()).await;
        let client = client.with_context(|| format!("client {index} (see `ulimit -n`)"))?;
        let (writes, unit) = (index.is_multiple_of(WRITER_EVERY), index % FILE_UNITS);
        let file = client.open(path_of(if writes { WRITTEN_FILE } else { READ_FILE })).await?;
        let data = writes.then(|| units[unit as usize].clone());
        tasks.push(keep_busy(file, unit * UNIT, data, options.time));
    }
    let (observer, mut reported) = (Client::connect_on_host(config).await?, 0);
    let (start, mut busy) = (gfs_host::now(), try_join_all(tasks));
    let bytes: u64 = loop {
        match select(&mut busy, gfs_host::sleep(STATUS_INTERVAL)).await {
            Either::Left((moved, _)) => break moved?.iter().sum(),
            Either::Right(_) => {
                let servers = observer.status().await?.servers;
                reported = servers.iter().map(|s| s.load.connections).fold(reported, u64::max);
            }
        }
    };
    Ok((bytes as f64 / 1e6 / start.elapsed().as_secs_f64(), reported))
}

/// Overwrites the unit at `offset` again and again if there is `data`, and otherwise reads it.
async fn keep_busy(file: File, offset: u64, data: Option<Bytes>, time: Duration) -> Result<u64> {
    let mut bytes = 0;
    for _ in count_for(time, u64::MAX) {
        if let Some(data) = &data {
            file.write_bytes_at(offset, data.clone()).await?;
            file.flush().await?;
        } else {
            let mut expected = Expected::new(READ_FILE, offset, UNIT_BYTES);
            let parts = file.read_bytes_at(offset, UNIT_BYTES).await?;
            parts.iter().try_for_each(|part| expected.check(part))?;
            expected.finish()?;
        }
        bytes += UNIT;
    }
    Ok(bytes)
}
