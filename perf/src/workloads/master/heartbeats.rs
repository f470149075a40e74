//! What an idle leader spends on the heartbeats of a large cluster.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;

use super::fill;
use super::group::{Caller, Group, until};
use super::stand_ins::StandIns;
use crate::measure::cpu_seconds;
use crate::report::{Report, Spread};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Options {
    /// The numbers of chunkservers, each measured in turn
    #[arg(long, value_name = "N,…", default_value = "200,2000", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u16).range(2..=16_000))]
    servers: Vec<u16>,
    /// The disks of each
    #[arg(long, value_name = "N", default_value = "12", value_parser = clap::value_parser!(u8).range(1..))]
    disks: u8,
    /// How long a round lasts
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// The number of rounds
    #[arg(long, value_name = "N", default_value = "3", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Serialize)]
struct Figures {
    workload: &'static str,
    servers: u16,
    disks_per_server: u8,
    debug_build: bool,
    percent_of_a_core: Spread,
}

impl Display for Figures {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { servers, disks_per_server, percent_of_a_core, .. } = self;
        let build = if self.debug_build { "; a debug build, so use --release" } else { "" };
        writeln!(
            f,
            "heartbeats (chunkservers: {servers}, disks on each: {disks_per_server}{build})"
        )?;
        write!(f, "  the idle leader's use of a core, in percent: {percent_of_a_core:.1}")
    }
}

pub fn run(dir: &Path, options: &Options, json: bool) -> Result<()> {
    let scratch = tempfile::tempdir_in(dir)?;
    let empty = scratch.path().join("empty");
    gfs_host::real::run(fill::write_folder(&empty, 0))??;
    for &servers in &options.servers {
        gfs_host::real::run(measure(dir, &empty, servers, options))??.print(json)?;
    }
    Ok(())
}

async fn measure(dir: &Path, empty: &Path, servers: u16, options: &Options) -> Result<Figures> {
    let group = Group::start(dir, empty, 1, None).await?;
    let (caller, master) = (Caller::new(group.addresses()), &group.members[0]);
    let cluster = caller.cluster().await?.id;
    let stand_ins =
        StandIns::empty(cluster, servers.into(), options.disks.into(), group.addresses())?;
    until("the reports", POLL, async || Ok(stand_ins.have_reported())).await?;
    // The leader logs each disk once, and may then write a checkpoint.
    let disks = u64::from(servers) * u64::from(options.disks);
    let is_idle = async || Ok(caller.cluster().await?.position > disks && master.is_quiet());
    until("the disks to be logged", POLL, is_idle).await?;
    let mut percents = Vec::new();
    for _ in 0..options.rounds {
        let (start, before) = (Instant::now(), cpu_seconds(master.pid())?);
        gfs_host::sleep(options.time).await;
        percents
            .push(100.0 * (cpu_seconds(master.pid())? - before) / start.elapsed().as_secs_f64());
    }
    let alive = caller.status().await?.servers.iter().filter(|server| server.alive).count();
    ensure!(
        alive == usize::from(servers),
        "only {alive} of {servers} chunkservers were heard in time"
    );
    Ok(Figures {
        workload: "heartbeats",
        servers,
        disks_per_server: options.disks,
        debug_build: cfg!(debug_assertions),
        percent_of_a_core: percents.into_iter().collect(),
    })
}
