//! The master alone, with millions of files: its memory, its rates, its restarts and its stalls.
//!
//! The masters are real processes. The chunkservers are stand-ins that only report.

pub mod empty;
mod figures;
mod fill;
mod group;
pub mod heartbeats;
mod load;
mod probe;
mod stand_ins;
mod steps;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;

use crate::report::Report;
use crate::scratch;

/// A checkpoint, the next one and the log, with a snapshot's files added.
const DISK_BYTES_PER_FILE: u64 = 400;

#[derive(clap::Args)]
pub struct Options {
    /// The sizes of the namespace, each measured in turn
    #[arg(long, value_name = "N,…", default_value = "1000000,10000000", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    files: Vec<u64>,
    /// The numbers of masters, each measured in turn
    #[arg(long, value_name = "N,…", default_value = "1,3", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=5))]
    masters: Vec<u8>,
    /// The calls that are under way at once
    #[arg(long, value_name = "N", default_value = "64")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    callers: u16,
    /// The connections that the callers share [default: one each]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    connections: Option<u16>,
    /// How long each kind of call runs in a round
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// The number of kills. There are five times as many rounds of calls
    #[arg(long, value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Give the masters this setting in place of their default
    #[arg(long, value_name = "SIZE", value_parser = crate::parse_size)]
    checkpoint_after: Option<ByteSize>,
    /// Stop after the memory and the rates
    #[arg(long)]
    rates_only: bool,
    /// Keep each namespace in this folder, and use it again if it is there
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

pub fn run(dir: &Path, options: &Options, json: bool) -> Result<()> {
    for &files in &options.files {
        let copies = 1 + options.masters.iter().copied().max().map_or(1, u64::from);
        scratch::require_room(dir, files * copies * DISK_BYTES_PER_FILE)?;
        let scratch = tempfile::tempdir_in(dir)?;
        let filled = options.keep.as_deref().unwrap_or(scratch.path()).join(files.to_string());
        if !filled.join("label").exists() {
            eprintln!("gfs-bench: making {files} files");
            gfs_host::real::run(fill::write_folder(&filled, files))??;
        }
        for &masters in &options.masters {
            let run = steps::measure(dir, &filled, files, masters.into(), options);
            gfs_host::real::run(run)??.print(json)?;
        }
    }
    Ok(())
}
