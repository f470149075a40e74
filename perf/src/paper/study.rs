//! §6.1: reads, writes and record appends, by more and more clients.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use gfs_client::RemoveOptions;
use gfs_client::blocking::Client;
use serde::Serialize;

use super::agent::{Job, READ_UNITS};
use super::crew::{Crew, Finished};
use super::network::{CHUNKSERVERS, LINK_MEGABYTES_PER_SECOND, TRUNK_MEGABYTES_PER_SECOND};
use crate::contender::COPIES;
use crate::measure::{Tally, wait_for};
use crate::pattern::UNIT;
use crate::report::{Percentiles, Setup, Spread};
use crate::scratch;

/// In units: what each client moves, the set that is read, and what all clients append together.
const DEFAULT_SIZES: (u64, u64, u64) = (256, 4 << 10, 256);
const PAPER_SIZES: (u64, u64) = (1 << 10, 320 << 10);
/// The defaults are halved up to this many times to fit the disk.
const HALVINGS_MAX: u32 = 3;
const COLLECTION_LIMIT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    Read,
    Write,
    Append,
}

impl Workload {
    pub fn name(self) -> &'static str {
        ["read", "write", "append"][self as usize]
    }

    /// What the paper's network allows.
    pub fn limit(self, clients: f64) -> f64 {
        (clients * LINK_MEGABYTES_PER_SECOND).min(match self {
            Self::Read => TRUNK_MEGABYTES_PER_SECOND,
            Self::Write => LINK_MEGABYTES_PER_SECOND * CHUNKSERVERS as f64 / COPIES as f64,
            Self::Append => LINK_MEGABYTES_PER_SECOND,
        })
    }

    /// The clients and the MB/s that the paper's text gives.
    pub fn in_the_paper(self) -> [(usize, f64); 2] {
        let (one, sixteen) = [(10.0, 94.0), (6.3, 35.0), (6.0, 4.8)][self as usize];
        [(1, one), (16, sixteen)]
    }
}

#[derive(clap::Args)]
#[group(id = "study")]
pub struct Options {
    #[arg(long, value_name = "NAME,…", value_delimiter = ',', default_value = "read,write,append")]
    workloads: Vec<Workload>,
    /// The numbers of clients [default: 1, 2, 4 and so on, and all that there are]
    #[arg(long, value_name = "N,…", value_delimiter = ',')]
    counts: Vec<usize>,
    #[arg(long, value_name = "N", default_value = "2")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// What each client reads, writes or appends [default: 256MiB, and 256MiB of appends in all]
    #[arg(long, value_name = "SIZE", value_parser = crate::parse_size)]
    size: Option<ByteSize>,
    /// The size of the set of files that is read [default: 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = crate::parse_size)]
    set: Option<ByteSize>,
    /// The paper's sizes: 1 GiB for each client, and a set of 320 GiB
    #[arg(long, conflicts_with_all = ["size", "set"])]
    full_size: bool,
}

#[derive(Clone, Serialize)]
pub struct Plan {
    #[serde(skip)]
    workloads: Vec<Workload>,
    #[serde(skip)]
    counts: Vec<usize>,
    rounds: u16,
    mebibytes_per_client: u64,
    set_mebibytes: u64,
    /// What all clients append together, unless each appends its full share.
    appended_mebibytes: Option<u64>,
}

impl Options {
    /// `dir` is where the cluster will lie, if it is on this machine.
    pub fn plan(&self, hosts: usize, dir: Option<&Path>) -> Result<Plan> {
        let mut counts = self.counts.clone();
        if counts.is_empty() {
            counts = (0..usize::BITS).map(|it| 1 << it).take_while(|&it| it < hosts).collect();
            counts.push(hosts);
        }
        ensure!(counts.iter().all(|it| (1..=hosts).contains(it)), "--counts run from 1 to {hosts}");
        counts.sort_unstable();
        counts.dedup();
        let units = |size: ByteSize| size.0.div_ceil(UNIT).max(1);
        let (size, set) = match self.full_size {
            true => (Some(PAPER_SIZES.0), Some(PAPER_SIZES.1)),
            false => (self.size.map(units), self.set.map(units)),
        };
        let halved = |times: u32| Plan {
            workloads: self.workloads.clone(),
            counts: counts.clone(),
            rounds: self.rounds,
            mebibytes_per_client: size.unwrap_or(DEFAULT_SIZES.0 >> times),
            set_mebibytes: set.unwrap_or(DEFAULT_SIZES.1 >> times),
            appended_mebibytes: size.is_none().then_some(DEFAULT_SIZES.2 >> times),
        };
        let Some(dir) = dir else { return Ok(halved(0)) };
        let room_bytes = scratch::room_bytes(dir)?;
        let fitting = (0..HALVINGS_MAX).map(halved).find(|plan| plan.disk_bytes() <= room_bytes);
        let plan = fitting.unwrap_or_else(|| halved(HALVINGS_MAX));
        scratch::require_room(dir, plan.disk_bytes()).map(|()| plan)
    }
}

/// A folder in the cluster that is purged when this is dropped.
pub struct Folder<'a>(&'a Client, String);

impl<'a> Folder<'a> {
    pub fn new(client: &'a Client) -> Result<Self> {
        let path = format!("/gfs-bench-{:016x}", rand::random::<u64>());
        client.create_dir(&path)?;
        Ok(Self(client, path))
    }

    fn path(&self, file: usize) -> String {
        format!("{}/{file}", self.1)
    }
}

impl Drop for Folder<'_> {
    fn drop(&mut self) {
        let purge = RemoveOptions::new().recursive(true).purge(true);
        if let Err(error) = self.0.remove_with(&self.1, purge) {
            eprintln!("gfs-bench: left behind: {error}");
        }
    }
}

/// Files for all clients to read.
pub struct Set<'a> {
    _folder: Folder<'a>,
    pub paths: Vec<String>,
    file_units: u64,
}

impl<'a> Set<'a> {
    /// Each of the crew writes one.
    pub fn write(client: &'a Client, crew: &mut Crew, units: u64) -> Result<Self> {
        eprintln!("gfs-bench: writing a set of {} to read", ByteSize(units * UNIT));
        let (folder, files) = (Folder::new(client)?, crew.size());
        let file_units = units.div_ceil(files as u64).max(READ_UNITS);
        let write = |it| Job::Write { path: folder.path(it), stream: it as u64, units: file_units };
        crew.start(files, write)?.finish()?;
        crew.check(files)?;
        Ok(Self {
            paths: (0..files).map(|it| folder.path(it)).collect(),
            _folder: folder,
            file_units,
        })
    }

    pub fn read(&self, units: u64) -> Job {
        Job::Read { paths: self.paths.clone(), file_units: self.file_units, units }
    }
}

impl Plan {
    pub fn clients_max(&self) -> usize {
        *self.counts.last().expect("there is a count")
    }

    fn disk_bytes(&self) -> u64 {
        let written = self.mebibytes_per_client.saturating_mul(self.clients_max() as u64);
        let set = if self.workloads.contains(&Workload::Read) { self.set_mebibytes } else { 0 };
        set.saturating_add(written).saturating_mul(UNIT * COPIES as u64)
    }

    pub fn carry_out(
        self,
        client: &Client,
        crew: &mut Crew,
        testbed: Option<Setup>,
    ) -> Result<Study> {
        let set = self.workloads.contains(&Workload::Read);
        let set = set.then(|| Set::write(client, crew, self.set_mebibytes)).transpose()?;
        let mut runs = BTreeMap::<_, (Vec<f64>, Tally)>::new();
        for round in 1..=self.rounds {
            for &workload in &self.workloads {
                for &clients in &self.counts {
                    let finished = match set.as_ref().filter(|_| workload == Workload::Read) {
                        Some(set) => crew
                            .start(clients, |_| set.read(self.mebibytes_per_client))?
                            .finish()?,
                        None => self.mutate(client, crew, workload, clients, testbed.is_some())?,
                    };
                    let (name, speed) = (workload.name(), finished.megabytes_per_second());
                    eprintln!("gfs-bench: round {round}, {name} by {clients}: {speed:.1} MB/s");
                    let (speeds, tally) = runs.entry((workload, clients)).or_default();
                    speeds.push(speed);
                    finished.add_to(tally)?;
                }
            }
        }
        let points = runs.into_iter().map(|((workload, clients), (speeds, tally))| Point {
            workload,
            clients,
            megabytes_per_second: speeds.into_iter().collect(),
            latency_ms: Percentiles::in_ms(&tally.latency_us),
        });
        Ok(Study { workload: "paper", sizes: self, testbed, points: points.collect() })
    }

    fn mutate(
        &self,
        client: &Client,
        crew: &mut Crew,
        workload: Workload,
        clients: usize,
        is_private: bool,
    ) -> Result<Finished> {
        let (folder, used_before) = (Folder::new(client)?, stored_replicas(client)?);
        let appends = workload == Workload::Append;
        let shared = self.appended_mebibytes.filter(|_| appends);
        let units = shared.map_or(self.mebibytes_per_client, |all| all.div_ceil(clients as u64));
        let job = |it| match appends {
            true => Job::Append { path: folder.path(0), stream: it as u64, units },
            false => Job::Write { path: folder.path(it), stream: it as u64, units },
        };
        let finished = crew.start(clients, job)?.finish()?;
        crew.check(clients)?;
        for (file, outcomes) in
            finished.outcomes.chunks(if appends { clients } else { 1 }).enumerate()
        {
            ensure!(outcomes.iter().all(|it| it.offsets.is_sorted()), "records are out of order");
            let mut offsets: Vec<u64> = outcomes.iter().flat_map(|it| it.offsets.clone()).collect();
            offsets.sort_unstable();
            let size = client.stat(folder.path(file))?.size;
            let is_exact = offsets.into_iter().eq((0..size).step_by(UNIT as usize));
            ensure!(is_exact && size.is_multiple_of(UNIT), "a file is not what was written to it");
        }
        drop(folder);
        if is_private {
            // The next run needs the room, and a disk that is not busy freeing it.
            let is_collected = || Ok(stored_replicas(client)? <= used_before);
            wait_for("the removal of replicas", COLLECTION_LIMIT, is_collected)?;
        }
        Ok(finished)
    }
}

fn stored_replicas(client: &Client) -> Result<u64> {
    Ok(client.status()?.servers.iter().flat_map(|it| &it.disks).map(|disk| disk.replicas).sum())
}

#[derive(Serialize)]
pub struct Point {
    pub workload: Workload,
    pub clients: usize,
    pub megabytes_per_second: Spread,
    latency_ms: Percentiles,
}

#[derive(Serialize)]
pub struct Study {
    workload: &'static str,
    sizes: Plan,
    /// Absent for an operator's cluster.
    testbed: Option<Setup>,
    pub points: Vec<Point>,
}

impl Display for Study {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Plan { mebibytes_per_client, set_mebibytes, appended_mebibytes, .. } = self.sizes;
        write!(
            f,
            "Section 6.1: {mebibytes_per_client} MiB a client, a set of {set_mebibytes} MiB"
        )?;
        appended_mebibytes.iter().try_for_each(|all| write!(f, ", {all} MiB of appends in all"))?;
        if let Some(setup) = &self.testbed {
            write!(f, " ({setup})")?;
        }
        write!(
            f,
            "\n  workload  clients  MB/s                    p50 ms  p99 ms  paper  its limit"
        )?;
        for Point { workload, clients, megabytes_per_second, latency_ms } in &self.points {
            let paper = workload.in_the_paper().into_iter().find(|(count, _)| count == clients);
            let paper = paper.map(|(_, speed)| speed.to_string()).unwrap_or_default();
            let (name, limit) = (workload.name(), workload.limit(*clients as f64));
            let Percentiles { p50, p99, .. } = latency_ms;
            write!(f, "\n  {name:<8}{clients:>9}  {megabytes_per_second:<22.1}")?;
            write!(f, "{p50:>8.0}{p99:>8.0}{paper:>7}{limit:>11.1}")?;
        }
        Ok(())
    }
}
