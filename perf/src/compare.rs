//! Measuring gfs beside the ceiling, in rounds that alternate between them.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytesize::ByteSize;
use serde::Serialize;

use crate::bare::Bare;
use crate::cluster::Cluster;
use crate::contender::{COPIES, Contender};
use crate::measure::{Sample, Tally};
use crate::pattern::UNIT;
use crate::report::{Percentiles, Setup, Spread};
use crate::scratch;

const SIZE_DEFAULT: u64 = 512 << 20;
/// The default shrinks to fit the disk, but no further than this.
const SIZE_DEFAULT_MIN: u64 = 32 << 20;

#[derive(clap::Parser)]
pub struct Options {
    /// The rounds of gfs, and as many of the ceiling
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long clients start new operations in a round
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    pub time: Duration,
    /// The most to write in a round, or into the file to be read [default: 512MiB, or what fits]
    #[arg(long, value_name = "SIZE")]
    size: Option<ByteSize>,
}

impl Options {
    pub fn rounds(&self) -> u64 {
        self.rounds.into()
    }

    /// The size in units, given that each contender stores it `times` times over.
    pub fn units(&self, dir: &Path, times: u64) -> Result<u64> {
        let stored = times * 2 * COPIES as u64;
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

/// gfs and the ceiling, on one disk. Nothing is deleted until both are done, since freeing blocks
/// would disturb the next round.
pub struct Pair {
    pub gfs: Cluster,
    pub ceiling: Bare,
}

impl Pair {
    pub fn start(dir: &Path) -> Result<Self> {
        Ok(Self { gfs: Cluster::start(dir, |_| {})?, ceiling: Bare::new(dir)? })
    }

    /// Calls `round` with each contender and each round's number.
    pub fn compare(
        &self,
        workload: &'static str,
        clients: usize,
        options: &Options,
        round: impl Fn(&dyn Contender, u64) -> Result<Sample>,
    ) -> Result<Comparison> {
        let (mut gfs, mut ceiling) = (Vec::new(), Vec::new());
        for number in 0..options.rounds() {
            let mut turns: [(_, &dyn Contender, _); 2] =
                [("gfs", &self.gfs, &mut gfs), ("the ceiling", &self.ceiling, &mut ceiling)];
            turns.rotate_left(number as usize % 2);
            for (name, contender, samples) in turns {
                let sample = round(contender, number);
                samples.push(sample.with_context(|| format!("{workload} on {name}"))?);
            }
        }
        let percent = |(gfs, ceiling): (&Sample, &Sample)| {
            100.0 * gfs.megabytes_per_second() / ceiling.megabytes_per_second()
        };
        Ok(Comparison {
            workload,
            clients,
            setup: self.gfs.setup()?,
            percent_of_ceiling: gfs.iter().zip(&ceiling).map(percent).collect(),
            gfs: Figures::of(&gfs),
            ceiling: Figures::of(&ceiling),
        })
    }
}

#[derive(Serialize)]
pub struct Comparison {
    workload: &'static str,
    clients: usize,
    setup: Setup,
    gfs: Figures,
    ceiling: Figures,
    percent_of_ceiling: Spread,
}

#[derive(Serialize)]
struct Figures {
    bytes: u64,
    megabytes_per_second: Spread,
    cpu_seconds_per_gigabyte: f64,
    latency_ms: Percentiles,
}

impl Figures {
    fn of(samples: &[Sample]) -> Self {
        let mut all = Tally::default();
        samples.iter().for_each(|sample| all.add(&sample.tally));
        let cpu_seconds: f64 = samples.iter().map(|sample| sample.cpu_seconds).sum();
        Self {
            bytes: all.bytes,
            megabytes_per_second: samples.iter().map(Sample::megabytes_per_second).collect(),
            cpu_seconds_per_gigabyte: cpu_seconds / (all.bytes as f64 / 1e9),
            latency_ms: Percentiles::in_ms(&all.latency_us),
        }
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} (clients: {}, {})", self.workload, self.clients, self.setup)?;
        writeln!(f, "           MB/s                 CPU-s/GB  p50 ms  p90 ms  p99 ms  max ms")?;
        for (name, figures) in [("gfs", &self.gfs), ("ceiling", &self.ceiling)] {
            let Percentiles { p50, p90, p99, max } = figures.latency_ms;
            let (speed, cpu) = (&figures.megabytes_per_second, figures.cpu_seconds_per_gigabyte);
            writeln!(
                f,
                "  {name:<9}{speed:<21}{cpu:>8.2}{p50:>8.1}{p90:>8.1}{p99:>8.1}{max:>8.1}"
            )?;
        }
        write!(f, "  percent of the ceiling: {}", self.percent_of_ceiling)
    }
}
