//! `gfs master`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use gfs_control::{Config, Timers};

use super::shared::Shared;
use crate::config::{ClusterFlags, parse_address};
use crate::units::{parse_duration, parse_interval, parse_size};
use crate::web::Server;

#[derive(clap::Args)]
pub struct Master {
    /// A folder made by `gfs format master`
    #[arg(long)]
    dir: PathBuf,
    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = gfs_client::Config::DEV_MASTER, value_parser = parse_address)]
    listen: String,
    /// Where others reach this master [default: the address that it listens on]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    advertise: Option<String>,
    /// A leader that is silent for three to four times this is replaced [default: 400ms]
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    election_timeout: Option<Duration>,
    /// Write a checkpoint whenever the log has grown by this much
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    checkpoint_after: Option<u64>,
    /// Start from the short timers of `gfs dev`
    #[arg(long, hide = true)]
    dev_timers: bool,
    /// How often chunkservers report
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    heartbeat: Option<Duration>,
    /// How long a chunkserver may be silent before it counts as dead
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    dead_after: Option<Duration>,
    /// How long an idle primary keeps its lease
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    lease: Option<Duration>,
    /// How long a request waits for a silent server
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    peer_timeout: Option<Duration>,
    /// How long to wait for a dead chunkserver before copying its chunks
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    repair_delay: Option<Duration>,
    /// How long removed files can be undeleted
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    trash: Option<Duration>,
    /// How long a client may use a chunk before it must ask a master again
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    token_lifetime: Option<Duration>,
    /// A mount that is silent for this long loses its locks
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    session_timeout: Option<Duration>,
    /// The most connections at once
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    connections: Option<u32>,
    #[command(flatten)]
    shared: Shared,
}

impl Master {
    pub fn run(self, cluster: &ClusterFlags) -> Result<()> {
        let (security, listen) = self.shared.prepare(cluster, &self.listen)?;
        let mut config = Config::new(self.dir.clone(), listen);
        (config.security, config.logs_requests) = (security.clone(), self.shared.logs_requests());
        config.connections_max = self.connections.map_or(config.connections_max, |n| n as usize);
        config.timers = self.timers();
        config.advertise = self.advertise.clone();
        config.election_timeout = self.election_timeout.unwrap_or(config.election_timeout);
        config.checkpoint_log_bytes = self.checkpoint_after.unwrap_or(config.checkpoint_log_bytes);
        super::on_host(async {
            let http = self.shared.listen_for_http()?;
            crate::heap::keep_trimmed()?;
            let master = gfs_control::Master::start(config).await?;
            self.shared.finish_start(
                Server::Master(master.console()),
                master.address(),
                http,
                security,
            )?;
            Err(master.run().await.into())
        })
    }

    fn timers(&self) -> Timers {
        let base = if self.dev_timers { Timers::dev() } else { Timers::default() };
        Timers {
            heartbeat: self.heartbeat.unwrap_or(base.heartbeat),
            dead_after: self.dead_after.unwrap_or(base.dead_after),
            lease: self.lease.unwrap_or(base.lease),
            peer_timeout: self.peer_timeout.unwrap_or(base.peer_timeout),
            repair_delay: self.repair_delay.unwrap_or(base.repair_delay),
            trash: self.trash.unwrap_or(base.trash),
            token_lifetime: self.token_lifetime.unwrap_or(base.token_lifetime),
            session: self.session_timeout.unwrap_or(base.session),
        }
    }
}
