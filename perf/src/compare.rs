//! Measuring gfs beside the ceiling and others, in rounds in which they take turns.

use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use serde::Serialize;

use crate::bare::Bare;
use crate::cluster::Cluster;
use crate::contender::{COPIES, Contender};
use crate::measure::{Sample, Tally};
use crate::mount::Mount;
use crate::mounted::Mounted;
use crate::pattern::UNIT;
use crate::report::{Percentiles, Setup, Spread};
use crate::scratch;

const SIZE_DEFAULT: u64 = 512 << 20;
/// The default shrinks to fit the disk, but no further than this.
const SIZE_DEFAULT_MIN: u64 = 32 << 20;

#[derive(clap::Parser)]
pub struct Options {
    /// The number of clients
    #[arg(long, value_name = "N", default_value = "4")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    clients: u16,
    /// The rounds, in each of which every contender has a turn
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long clients start new operations in a turn
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    pub time: Duration,
    /// The most to write in a turn, or into the file to be read [default: 512MiB, or what fits]
    #[arg(long, value_name = "SIZE", value_parser = crate::parse_size)]
    size: Option<ByteSize>,
    /// The number of masters of each cluster
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    masters: u8,
    /// Reach the first cluster through this many of `gfs mount`, which clients take in turn. It needs root
    #[arg(long, value_name = "N", default_value = "0")]
    pub mounts: u8,
    /// Also measure the file system that this folder is in. It needs root
    #[arg(long, value_name = "DIR")]
    pub mount: Option<PathBuf>,
    /// Also measure servers on these back ends
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    #[arg(value_parser = ["io_uring", "epoll", "glommio"])]
    backends: Vec<String>,
    /// Also measure clusters that differ in this. `same` shows the noise
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    #[arg(value_parser = ["tls", "no-request-log", "same"])]
    variants: Vec<String>,
}

impl Options {
    pub fn clients(&self) -> usize {
        self.clients.into()
    }

    pub fn rounds(&self) -> u64 {
        self.rounds.into()
    }

    /// The size in units, given that each contender stores it `times` times over.
    pub fn units(&self, dir: &Path, times: u64) -> Result<u64> {
        let contenders =
            2 + self.backends.len() + self.variants.len() + usize::from(self.mount.is_some());
        let stored = times * (contenders * COPIES) as u64;
        let fitting = (scratch::room_bytes(dir)? / stored).clamp(SIZE_DEFAULT_MIN, SIZE_DEFAULT);
        let units = self.size.map_or(fitting, |size| size.0) / UNIT;
        scratch::require_room(dir, (units * UNIT).saturating_mul(stored))?;
        Ok(units)
    }
}

/// Counts from 0 for as long as `time` lasts, up to `count_max`. It always yields 0.
pub fn count_for(time: Duration, count_max: u64) -> impl Iterator<Item = u64> {
    let start = Instant::now();
    (0..count_max.max(1)).take_while(move |&count| count == 0 || start.elapsed() < time)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ceiling {
    Included,
    Absent,
}

/// gfs first, and those that it is compared with. Nothing is deleted until all are done, since
/// freeing blocks would disturb later measurements.
pub struct Field<'a> {
    pub contenders: Vec<(String, Box<dyn Contender>)>,
    setup: Setup,
    options: &'a Options,
}

/// One way of taking a turn, given the round's number.
pub type Turn<'a> = (String, Box<dyn Fn(u64) -> Result<Sample> + 'a>);

impl<'a> Field<'a> {
    /// Starts one cluster, for turns that are not those of a [`Contender`].
    pub fn alone(dir: &Path, options: &'a Options) -> Result<(Self, Cluster)> {
        let others = options.backends.len() + options.variants.len() + usize::from(options.mounts);
        anyhow::ensure!(
            others == 0 && options.mount.is_none(),
            "this command takes no --backends, --variants, --mounts or --mount"
        );
        let gfs = Cluster::varied(dir, options.masters.into(), "same")?;
        Ok((Self::empty(&gfs, options)?, gfs))
    }

    fn empty(gfs: &Cluster, options: &'a Options) -> Result<Self> {
        Ok(Self { setup: gfs.setup()?, contenders: Vec::new(), options })
    }

    pub fn start(dir: &Path, options: &'a Options, ceiling: Ceiling) -> Result<Self> {
        let masters = options.masters.into();
        let gfs = Cluster::varied(dir, masters, "same")?;
        let mut field = Self::empty(&gfs, options)?;
        let mut add = |name: &str, it: Box<dyn Contender>| field.contenders.push((name.into(), it));
        match options.mounts {
            0 => add("gfs", Box::new(gfs)),
            mounts => add("gfs mount", Box::new(Mounted::start(gfs, mounts)?)),
        }
        if ceiling == Ceiling::Included {
            add("ceiling", Box::new(Bare::new(dir)?));
        }
        for backend in &options.backends {
            add(backend, Box::new(Cluster::on_backend(dir, masters, backend)?));
        }
        for variant in &options.variants {
            add(variant, Box::new(Cluster::varied(dir, masters, variant)?));
        }
        if let Some(mount) = &options.mount {
            add("mount", Box::new(Mount::new(&[scratch::in_mount(mount, dir)])?));
        }
        Ok(field)
    }

    /// Calls `round` with each contender and each round's number.
    pub fn compare(
        &self,
        workload: &'static str,
        round: impl Fn(&dyn Contender, u64) -> Result<Sample>,
    ) -> Result<Comparison> {
        self.alternate(workload, self.turns("", &round))
    }

    /// A turn for each contender, with `suffix` behind its name.
    pub fn turns<'b>(
        &'b self,
        suffix: &str,
        round: &'b dyn Fn(&dyn Contender, u64) -> Result<Sample>,
    ) -> Vec<Turn<'b>> {
        let turn = |(name, contender): &'b (String, Box<dyn Contender>)| -> Turn<'b> {
            let take = move |number| {
                contender.settle()?;
                let sample = round(&**contender, number)?;
                contender.settle().map(|()| sample)
            };
            (format!("{name}{suffix}"), Box::new(take))
        };
        self.contenders.iter().map(turn).collect()
    }

    /// Another goes first in each round.
    pub fn alternate(&self, workload: &'static str, turns: Vec<Turn>) -> Result<Comparison> {
        let mut samples: Vec<Vec<Sample>> = turns.iter().map(|_| Vec::new()).collect();
        for round in 0..self.options.rounds() {
            for at in (0..turns.len()).map(|it| (it + round as usize) % turns.len()) {
                let (name, take) = &turns[at];
                samples[at].push(take(round).with_context(|| format!("{workload} on {name}"))?);
            }
        }
        let figures = turns.into_iter().zip(&samples);
        let contenders = figures.map(|((name, _), own)| Figures::of(name, own, &samples[0]));
        let (clients, setup) = (self.options.clients(), self.setup.clone());
        Ok(Comparison { workload, clients, setup, contenders: contenders.collect() })
    }
}

#[derive(Serialize)]
pub struct Comparison {
    workload: &'static str,
    clients: usize,
    setup: Setup,
    contenders: Vec<Figures>,
}

#[derive(Serialize)]
struct Figures {
    name: String,
    bytes: u64,
    megabytes_per_second: Spread,
    operations_per_second: Spread,
    cpu_seconds_per_gigabyte: Spread,
    latency_ms: Percentiles,
    /// The first contender's MB/s divided by this one's, round by round.
    first_is_times_as_fast: Spread,
}

impl Figures {
    fn of(name: String, samples: &[Sample], first: &[Sample]) -> Self {
        let mut all = Tally::default();
        samples.iter().for_each(|sample| all.add(&sample.tally));
        let ratio = |(first, own): (&Sample, &Sample)| {
            first.megabytes_per_second() / own.megabytes_per_second()
        };
        Self {
            name,
            bytes: all.bytes,
            megabytes_per_second: samples.iter().map(Sample::megabytes_per_second).collect(),
            operations_per_second: samples.iter().map(Sample::operations_per_second).collect(),
            cpu_seconds_per_gigabyte: samples
                .iter()
                .map(Sample::cpu_seconds_per_gigabyte)
                .collect(),
            latency_ms: Percentiles::in_ms(&all.latency_us),
            first_is_times_as_fast: first.iter().zip(samples).map(ratio).collect(),
        }
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} (clients: {}, {})", self.workload, self.clients, self.setup)?;
        write!(f, "{:16}{:27}{:>9}{:>10}", "", "MB/s", "ops/s", "CPU-s/GB")?;
        write!(f, "  p50 ms  p90 ms  p99 ms  max ms  the first is so many times as fast")?;
        for (place, figures) in self.contenders.iter().enumerate() {
            let Figures { name, megabytes_per_second: speed, .. } = figures;
            let digits = if speed.median < 10.0 { 2 } else { 0 };
            write!(
                f,
                "\n  {name:<14}{speed:<27.digits$}{:>9.0}",
                figures.operations_per_second.median
            )?;
            let Percentiles { p50, p90, p99, max } = figures.latency_ms;
            let cpu = figures.cpu_seconds_per_gigabyte.median;
            write!(f, "{cpu:>10.2}{p50:>8.2}{p90:>8.2}{p99:>8.2}{max:>8.1}")?;
            if place > 0 {
                write!(f, "  {:.2}", figures.first_is_times_as_fast)?;
            }
        }
        Ok(())
    }
}
