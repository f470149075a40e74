//! Makes the requests of a cluster's logs again, on a throwaway cluster (§5.3).

mod plan;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use gfs_client::blocking::{Client, File};
use serde::Serialize;

use crate::cluster::Cluster;
use crate::contender::COPIES;
use crate::measure::{Tally, in_parallel};
use crate::report::{Percentiles, Setup};
use crate::scratch;
use plan::{Action, Plan, Step};

const FILL_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// Request logs, or folders that hold some
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// How many times as fast as it happened; 0 is as fast as it can
    #[arg(long, value_name = "N", default_value = "1")]
    speed: u32,
    /// The clients that share the requests. Each chunk and name stays with one
    #[arg(long, value_name = "N", default_value = "8")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    clients: u16,
}

#[derive(Serialize)]
pub struct Replay {
    workload: &'static str,
    setup: Setup,
    logged_seconds: f64,
    seconds: f64,
    operations: BTreeMap<&'static str, Kind>,
}

#[derive(Serialize)]
struct Kind {
    count: u64,
    bytes: u64,
    latency_ms: Percentiles,
}

struct Player<'a> {
    client: Client,
    noise: &'a [u8],
    files: BTreeMap<usize, File>,
    /// How often each node has been renamed.
    renames: BTreeMap<usize, u64>,
}

impl Player<'_> {
    fn path(&self, node: usize) -> String {
        format!("/{node}.{}", self.renames.get(&node).unwrap_or(&0))
    }

    fn file(&mut self, node: usize) -> Result<&File> {
        let path = self.path(node);
        Ok(match self.files.entry(node) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(self.client.open(path)?),
        })
    }

    fn prepare(&self, number: usize, node: plan::Node) -> Result<()> {
        match node.prepared {
            Some(_) if node.is_directory => self.client.create_dir(self.path(number))?,
            Some(bytes) => {
                let file = self.client.create(self.path(number))?;
                (0..bytes)
                    .step_by(FILL_BYTES)
                    .try_for_each(|at| file.write_at(at, &self.noise[..FILL_BYTES]))?;
                file.close()?;
            }
            None => {}
        }
        Ok(())
    }

    fn take(&mut self, &Step { node, action, .. }: &Step) -> Result<()> {
        let (path, noise) = (self.path(node), self.noise);
        match action {
            Action::Read { offset, bytes } => {
                let read: usize =
                    self.file(node)?.read_bytes_at(offset, bytes)?.iter().map(|it| it.len()).sum();
                ensure!(read == bytes, "{path}: read {read} bytes of {bytes}");
            }
            Action::Write { offset, bytes } => {
                self.file(node)?.write_at(offset, &noise[..bytes])?;
                self.file(node)?.sync()?;
            }
            Action::Append { bytes } => _ = self.file(node)?.append(&noise[..bytes])?,
            Action::Stat => _ = self.client.stat(path)?,
            Action::Locate => _ = self.client.locate(path)?,
            Action::List => _ = self.client.list(path)?,
            Action::Put { bytes } => self.client.put(path, &noise[..bytes])?,
            Action::MakeDirectory => self.client.create_dir_all(path)?,
            Action::Remove => self.client.remove(path)?,
            Action::Rename => {
                *self.renames.entry(node).or_default() += 1;
                self.client.rename(path, self.path(node))?;
            }
        }
        Ok(())
    }
}

pub fn run(dir: &Path, options: &Options) -> Result<Replay> {
    let mut lines = Vec::new();
    gfs_tools::trace::files::scan(&options.logs, &mut |line| {
        lines.extend(plan::action_of(&line).map(|_| line))
    })?;
    let (plan, clients) = (Plan::of(lines), usize::from(options.clients));
    ensure!(!plan.steps.is_empty(), "these logs hold no request of a client that succeeded");
    let written = plan.steps.iter().filter(|it| !matches!(it.action, Action::Read { .. }));
    let written = written.map(|step| step.action.name_and_bytes().1 as u64);
    scratch::require_room(
        dir,
        written.chain(plan.nodes.iter().filter_map(|it| it.prepared)).sum::<u64>() * COPIES as u64,
    )?;
    let (cluster, mut noise) =
        (Cluster::start(dir, |_| {})?, vec![0; gfs_schema::limits::MUTATION_BYTES_MAX as usize]);
    fastrand::fill(&mut noise);
    let connected = (0..clients).map(|_| cluster.connect()).collect::<Result<Vec<_>>>()?;
    let players = in_parallel(connected, |index, client| {
        let player =
            Player { client, noise: &noise, files: BTreeMap::new(), renames: BTreeMap::new() };
        (index..plan.nodes.len())
            .step_by(clients)
            .try_for_each(|it| player.prepare(it, plan.nodes[it]))?;
        Ok(player)
    })?;
    let start = Instant::now();
    let tallies = in_parallel(players, |index, mut player| {
        let mut tallies = BTreeMap::<_, Tally>::new();
        for step in plan.steps.iter().filter(|step| step.node % clients == index) {
            std::thread::sleep(
                step.at
                    .checked_div(options.speed)
                    .unwrap_or_default()
                    .saturating_sub(start.elapsed()),
            );
            let (name, bytes) = step.action.name_and_bytes();
            tallies.entry(name).or_default().time(bytes, || player.take(step))?;
        }
        Ok(tallies)
    })?;
    let (seconds, mut all) = (start.elapsed().as_secs_f64(), BTreeMap::<_, Tally>::new());
    tallies.iter().flatten().for_each(|(name, tally)| all.entry(*name).or_default().add(tally));
    let kind = |it: Tally| Kind {
        count: it.latency_us.len(),
        bytes: it.bytes,
        latency_ms: Percentiles::in_ms(&it.latency_us),
    };
    Ok(Replay {
        workload: "replay",
        setup: cluster.setup()?,
        logged_seconds: plan.steps.last().map_or(0.0, |last| last.at.as_secs_f64()),
        seconds,
        operations: all.into_iter().map(|(name, tally)| (name, kind(tally))).collect(),
    })
}

impl Display for Replay {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { setup, logged_seconds, seconds, .. } = self;
        writeln!(f, "replay ({setup}): {logged_seconds:.1} s of requests in {seconds:.1} s")?;
        write!(f, "{:16}{:>10}{:>10}  p50 ms  p99 ms  max ms", "", "count", "MB/s")?;
        for (name, Kind { count, bytes, latency_ms: Percentiles { p50, p99, max, .. } }) in
            &self.operations
        {
            let rate = *bytes as f64 / 1e6 / seconds;
            write!(f, "\n  {name:<14}{count:>10}{rate:>10.1}{p50:>8.2}{p99:>8.2}{max:>8.1}")?;
        }
        Ok(())
    }
}
