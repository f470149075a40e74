//! §6.2.5: kills one chunkserver and then two at once, on the paper's network and under its limits on
//! cloning, while clients read.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use gfs_client::cluster::{ChunkHandle, CloneLimits, Location, Order};
use serde::Serialize;

use super::crew::Crew;
use super::network::{self, CHUNKSERVERS, CLIENTS};
use super::study::Set;
use super::testbed::Testbed;
use crate::contender::COPIES;
use crate::measure::wait_for;
use crate::pattern::UNIT;
use crate::report::Setup;
use crate::scratch;

const CLONES: u32 = CHUNKSERVERS as u32 * 40 / 100;
const CLONE_BYTES_PER_SECOND: u64 = 6_250_000;
const READERS: usize = 8;
const POLL: Duration = Duration::from_millis(100);
const DEATH_LIMIT: Duration = Duration::from_secs(60);
const REPAIR_LIMIT: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
pub struct Options {
    /// The data in the cluster
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = crate::parse_size)]
    set: ByteSize,
    /// Small, so that each server has many chunks, and the last few to be copied count for little
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = crate::parse_size)]
    chunk_size: ByteSize,
}

#[derive(Serialize)]
pub struct Recovery {
    workload: &'static str,
    setup: Setup,
    chunk_bytes: u64,
    limit_megabytes_per_second: f64,
    failures: Vec<Failure>,
}

#[derive(Serialize)]
struct Failure {
    killed: usize,
    replicas_lost: usize,
    bytes_lost: u64,
    /// From the kill until the master has declared the servers dead.
    detection_seconds: f64,
    /// From then until every chunk is at its goal.
    repair_seconds: f64,
    percent_of_limit: f64,
    /// The chunks that had one copy left.
    endangered: usize,
    /// From the detection until each of those had two, and the copies made of any chunk by then.
    endangered_seconds: f64,
    copies_by_then: usize,
    /// From the detection to the end, and for as long again with nothing to repair.
    read_megabytes_per_second: f64,
    read_megabytes_per_second_at_rest: f64,
}

pub fn run(dir: &Path, options: &Options) -> Result<Recovery> {
    network::check_privileges()?;
    // What the dead servers held stays on the disk.
    scratch::require_room(dir, options.set.0.saturating_mul(COPIES as u64 + 1))?;
    let mut testbed = Testbed::start(dir, Some(options.chunk_size.0))?;
    let (client, setup) = (testbed.client.clone(), testbed.setup()?);
    let bytes_per_second = CLONE_BYTES_PER_SECOND;
    let limits = CloneLimits { cluster: CLONES, server: 2, bytes_per_second };
    client.administer(Order::LimitClones(limits))?;
    let mut crew = testbed.crew(CLIENTS)?;
    let set = Set::write(&client, &mut crew, options.set.0 / UNIT)?;
    let failures = [1, 2].map(|count| fail(&mut testbed, &mut crew, &set, count));
    Ok(Recovery {
        workload: "recovery",
        setup,
        chunk_bytes: options.chunk_size.0,
        limit_megabytes_per_second: limit(),
        failures: failures.into_iter().collect::<Result<_>>()?,
    })
}

fn limit() -> f64 {
    f64::from(CLONES) * CLONE_BYTES_PER_SECOND as f64 / 1e6
}

fn chunks(testbed: &Testbed, set: &Set) -> Result<Vec<Location>> {
    let files = set.paths.iter().map(|path| testbed.client.locate(path));
    Ok(files.collect::<Result<Vec<_>, _>>()?.concat())
}

/// The server that holds most, or the two that share most.
fn victims(chunks: &[Location], count: usize) -> Result<Vec<String>> {
    let mut shared = BTreeMap::<Vec<String>, usize>::new();
    for chunk in chunks {
        let mut servers: Vec<_> = chunk.replicas.iter().map(|it| it.address.clone()).collect();
        for _ in 0..servers.len() {
            let mut group = servers[..count.min(servers.len())].to_vec();
            group.sort();
            *shared.entry(group).or_default() += 1;
            servers.rotate_left(1);
        }
    }
    Ok(shared.into_iter().max_by_key(|(_, chunks)| *chunks).context("the set is empty")?.0)
}

fn fail(testbed: &mut Testbed, crew: &mut Crew, set: &Set, count: usize) -> Result<Failure> {
    let before = chunks(testbed, set)?;
    let victims = victims(&before, count)?;
    let lost =
        |chunk: &Location| chunk.replicas.iter().filter(|it| victims.contains(&it.address)).count();
    let endangered = before.iter().filter(|chunk| lost(chunk) == COPIES - 1);
    let endangered: BTreeSet<ChunkHandle> = endangered.map(|it| it.chunk.handle).collect();
    let replicas_lost: usize = before.iter().map(lost).sum();
    let bytes_lost = before.iter().map(|chunk| lost(chunk) as u64 * chunk.length).sum();

    eprintln!("gfs-bench: killing {}", victims.join(" and "));
    let killed = Instant::now();
    victims.iter().for_each(|address| testbed.kill(address));
    wait_for("the master to notice", DEATH_LIMIT, || {
        Ok(testbed
            .client
            .status()?
            .servers
            .iter()
            .all(|it| !it.alive || !victims.contains(&it.address)))
    })?;
    let detected = Instant::now();
    let readers = crew.start(READERS, |_| set.read(u64::MAX))?;
    let mut safe = endangered.is_empty().then_some((0.0, 0));
    while safe.is_none() {
        let now = chunks(testbed, set)?;
        if now.iter().all(|chunk| chunk.replicas.len() > 1) {
            let missing: usize =
                now.iter().map(|it| COPIES.saturating_sub(it.replicas.len())).sum();
            safe = Some((detected.elapsed().as_secs_f64(), replicas_lost - missing));
        }
        ensure!(detected.elapsed() < REPAIR_LIMIT, "chunks with one copy are not being repaired");
        std::thread::sleep(POLL);
    }
    wait_for("the repair", REPAIR_LIMIT, || {
        std::thread::sleep(POLL);
        let is_whole = |chunk: &Location| chunk.replicas.len() >= COPIES;
        Ok(testbed.client.status()?.below_goal == 0 && chunks(testbed, set)?.iter().all(is_whole))
    })?;
    let (repair, meanwhile) = (detected.elapsed(), readers.stop()?);

    let readers = crew.start(READERS, |_| set.read(u64::MAX))?;
    std::thread::sleep(repair);
    let at_rest = readers.stop()?;
    let (endangered_seconds, copies_by_then) = safe.expect("the loop has ended");
    Ok(Failure {
        killed: count,
        replicas_lost,
        bytes_lost,
        detection_seconds: (detected - killed).as_secs_f64(),
        repair_seconds: repair.as_secs_f64(),
        percent_of_limit: 100.0 * bytes_lost as f64 / 1e6 / repair.as_secs_f64() / limit(),
        endangered: endangered.len(),
        endangered_seconds,
        copies_by_then,
        read_megabytes_per_second: meanwhile.megabytes_per_second(),
        read_megabytes_per_second_at_rest: at_rest.megabytes_per_second(),
    })
}

impl Display for Recovery {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (chunk, limit) = (ByteSize(self.chunk_bytes), self.limit_megabytes_per_second);
        write!(f, "recovery (chunks of {chunk}, a limit of {limit} MB/s, {})", self.setup)?;
        self.failures.iter().try_for_each(|failure| write!(f, "\n{failure}"))
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { killed, replicas_lost, detection_seconds, repair_seconds, .. } = self;
        writeln!(
            f,
            "  servers killed: {killed}, with {replicas_lost} replicas of {}",
            ByteSize(self.bytes_lost)
        )?;
        write!(
            f,
            "    noticed after {detection_seconds:.1} s, and repaired in {repair_seconds:.1} s more"
        )?;
        writeln!(f, ": {:.0}% of the limit", self.percent_of_limit)?;
        if let Self { endangered: 1.., endangered_seconds, copies_by_then, .. } = self {
            write!(f, "    the {} chunks with one copy left had two after ", self.endangered)?;
            writeln!(f, "{endangered_seconds:.1} s, when {copies_by_then} copies had been made")?;
        }
        let (meanwhile, at_rest) =
            (self.read_megabytes_per_second, self.read_megabytes_per_second_at_rest);
        let percent = 100.0 * meanwhile / at_rest;
        write!(
            f,
            "    {READERS} readers got {meanwhile:.1} MB/s meanwhile: {percent:.0}% of {at_rest:.1} at rest"
        )
    }
}
