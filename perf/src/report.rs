//! The parts that results are made of, and how results are printed.

use std::fmt::{self, Display, Formatter};
use std::io::Write;

use anyhow::{Context, Result};
use gfs_client::cluster::Status;
use hdrhistogram::Histogram;
use serde::Serialize;

pub trait Report: Serialize + Display {
    fn print(&self, json: bool) -> Result<()> {
        let text = if json { serde_json::to_string(self)? } else { format!("{self}\n") };
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }
}

impl<T: Serialize + Display> Report for T {}

/// What a result was measured on.
#[derive(Clone, Serialize)]
pub struct Setup {
    pub chunkservers: usize,
    pub cores: usize,
    pub backend: String,
    pub direct: bool,
    pub debug_build: bool,
}

impl Setup {
    pub fn of(status: &Status) -> Result<Self> {
        let server = status.servers.first().context("the cluster has no chunkserver")?;
        Ok(Self {
            chunkservers: status.servers.len(),
            cores: std::thread::available_parallelism()?.get(),
            backend: server.host.backend.clone(),
            direct: server.disks.iter().all(|disk| disk.info.direct),
            debug_build: cfg!(debug_assertions),
        })
    }
}

impl Display for Setup {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { chunkservers, cores, backend, .. } = self;
        let disk = if self.direct { "O_DIRECT" } else { "buffered I/O" };
        let build = if self.debug_build { "; a debug build, so use --release" } else { "" };
        write!(f, "chunkservers: {chunkservers}, cores: {cores}, {backend}, {disk}{build}")
    }
}

/// One figure from each round.
#[derive(Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub rounds: Vec<f64>,
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Self {
        let rounds = Vec::from_iter(figures);
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len().checked_sub(1).expect("there is at least one round");
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, min: sorted[0], max: sorted[last], rounds }
    }
}

impl Display for Spread {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (Self { median, min, max, .. }, digits) = (self, f.precision().unwrap_or(0));
        let text = format!("{median:.digits$} ({min:.digits$} to {max:.digits$})");
        write!(f, "{text:<0$}", f.width().unwrap_or(0))
    }
}

#[derive(Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
}

impl Percentiles {
    pub fn in_ms(microseconds: &Histogram<u64>) -> Self {
        let at = |quantile| microseconds.value_at_quantile(quantile) as f64 / 1e3;
        Self { p50: at(0.5), p90: at(0.9), p99: at(0.99), max: at(1.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(Spread::from_iter([9.0, 1.0, 2.0]).to_string(), "2 (1 to 9)");
        assert_eq!(Spread::from_iter([9.0, 1.0, 4.0, 2.0]).to_string(), "3 (1 to 9)");
    }
}
