//! What one run found, and how it is printed.

use std::fmt::{self, Display, Formatter};

use bytesize::ByteSize;
use serde::Serialize;

use super::load::Kind;
use super::probe::Waits;
use crate::report::Spread;

#[derive(Default, Serialize)]
pub struct Figures {
    pub workload: &'static str,
    pub files: u64,
    pub masters: usize,
    pub callers: usize,
    pub connections: usize,
    pub cores: usize,
    pub debug_build: bool,
    /// The machine's, over the last minute, after each step. It includes the run's own.
    pub load_averages: Vec<f64>,
    pub memory: Vec<Memory>,
    pub rates: Vec<Rate>,
    /// For the moment, as in an election. The rates leave them out.
    pub refused_calls: u64,
    pub waits: Vec<Waits>,
    pub listing: Option<Listing>,
    pub outages: Vec<Outage>,
}

/// Of the master that has most.
#[derive(Serialize)]
pub struct Memory {
    pub when: &'static str,
    pub files: u64,
    pub bytes_per_file: f64,
    pub checkpoint_bytes_per_file: f64,
    pub peak_bytes_per_file: f64,
}

#[derive(Serialize)]
pub struct Rate {
    pub call: Kind,
    pub per_second: Spread,
    pub percent_of_empty: Spread,
    /// Of the process that answers.
    pub server_cpu_us: Spread,
}

#[derive(Serialize)]
pub struct Listing {
    pub entries: u64,
    pub seconds: f64,
    pub client_peak_bytes: u64,
    pub master_growth_bytes: u64,
}

#[derive(Serialize)]
pub struct Outage {
    pub after: &'static str,
    pub stat_ms: Spread,
    pub create_ms: Spread,
}

impl Display for Figures {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { files, masters, callers, connections, cores, .. } = self;
        let build = if self.debug_build { "; a debug build, so use --release" } else { "" };
        writeln!(
            f,
            "master (files: {files}, masters: {masters}, callers: {callers}, connections: \
             {connections}, cores: {cores}{build})"
        )?;
        for it in &self.memory {
            writeln!(
                f,
                "  bytes a file {}: {:.1}, of which the checkpoint {:.1}; peak {:.1} (files: {})",
                it.when,
                it.bytes_per_file,
                it.checkpoint_bytes_per_file,
                it.peak_bytes_per_file,
                it.files
            )?;
        }
        writeln!(f, "  {:8}{:28}{:20}server CPU-µs", "call", "a second", "percent of empty")?;
        for Rate { call, per_second, percent_of_empty, server_cpu_us } in &self.rates {
            let call = format!("{call:?}").to_lowercase();
            writeln!(f, "  {call:8}{per_second:28}{percent_of_empty:20}{server_cpu_us}")?;
        }
        for Waits { during, seconds, stat_ms_max, create_ms_max, sync_ms_max, .. } in &self.waits {
            writeln!(
                f,
                "  longest wait during {during} ({seconds:.1} s): stat {stat_ms_max:.0} ms, \
                 create {create_ms_max:.0} ms, a bare sync {sync_ms_max:.0} ms"
            )?;
        }
        if let Some(Listing { entries, seconds, client_peak_bytes, master_growth_bytes }) =
            self.listing
        {
            let (client, master) = (ByteSize(client_peak_bytes), ByteSize(master_growth_bytes));
            writeln!(
                f,
                "  `gfs ls` of {entries} entries: {seconds:.1} s, {client} at its peak; the master \
                 grew by {master}"
            )?;
        }
        for Outage { after, stat_ms, create_ms } in &self.outages {
            writeln!(f, "  ms after {after}: until a stat {stat_ms}, a create {create_ms}")?;
        }
        writeln!(f, "  calls refused for the moment: {}", self.refused_calls)?;
        let loads: Spread = self.load_averages.iter().copied().collect();
        write!(f, "  load average: {:.1} ({:.1} to {:.1})", loads.median, loads.min, loads.max)
    }
}
