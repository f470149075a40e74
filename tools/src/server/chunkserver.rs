//! `gfs chunkserver`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use gfs_chunkserver::Config;

use super::shared::Shared;
use crate::config::{ClusterFlags, parse_address};
use crate::units::{parse_interval, parse_size};
use crate::web::Server;

/// What no share of the budget counts: the program's code and stacks, the request log, and what the
/// allocator has not yet given back.
const PROGRAM_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
pub struct Chunkserver {
    /// A folder made by `gfs format disk`; give one for each disk
    #[arg(long = "disk", value_name = "DIR", required = true)]
    disks: Vec<PathBuf>,
    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7701", value_parser = parse_address)]
    listen: String,
    /// The address at which others reach this server [default: that of --listen]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    advertise: Option<String>,
    /// The failure domain: a chunk's copies are spread over racks
    #[arg(long, value_name = "LABEL")]
    rack: Option<String>,
    /// The number of pinned threads [default: one for each allowed core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    shards: Option<u16>,
    /// Let the threads run on any core: for servers that share a machine
    #[arg(long)]
    unpinned: bool,
    /// The memory budget; the disks' metadata and some buffers come on top
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// The most connections at once
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    connections: Option<u32>,
    /// The bytes per second at which idle disks are verified; 0 turns that off
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    scrub_rate: Option<u64>,
    /// How often each replica is verified
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    scrub_interval: Option<Duration>,
    /// The most for each journal of a disk and shard; they shrink to fit --memory
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    journal_size: Option<u64>,
    /// The space to leave free on each disk
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    reserve: Option<u64>,
    /// How long a disk operation may take before the disk counts as hung
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    stall_after: Option<Duration>,
    #[command(flatten)]
    shared: Shared,
}

impl Chunkserver {
    pub fn run(self, cluster: &ClusterFlags) -> Result<()> {
        let (security, listen) = self.shared.prepare(cluster, &self.listen)?;
        let mut config = self.config(listen, cluster.config()?.masters)?;
        (config.security, config.logs_requests) = (security.clone(), self.shared.logs_requests());
        super::on_host(async {
            let http = self.shared.listen_for_http()?;
            let server = gfs_chunkserver::Chunkserver::start(config).await?;
            self.shared.finish_start(
                Server::Chunkserver(server.console()),
                server.address(),
                http,
                security,
            )?;
            Err(server.run().await.into())
        })
    }

    fn config(&self, listen: String, masters: Vec<String>) -> Result<Config> {
        // These paths are shown to people in other folders, on other machines.
        let disks = self.disks.iter().map(std::path::absolute).collect::<Result<_, _>>()?;
        let mut config = Config::new(listen, masters, disks);
        config.advertise = self.advertise.clone();
        config.rack = self.rack.clone().unwrap_or_default();
        config.shards = self.shards.map(usize::from);
        config.pinned = !self.unpinned;
        config.memory_bytes = self.memory.map(left_to_divide);
        config.connections_max = self.connections.map_or(config.connections_max, |n| n as usize);
        config.scrub_bytes_per_second = self.scrub_rate.unwrap_or(config.scrub_bytes_per_second);
        config.scrub_interval = self.scrub_interval.unwrap_or(config.scrub_interval);
        let store = &mut config.store;
        store.journal_bytes = self.journal_size.unwrap_or(store.journal_bytes);
        store.reserve_bytes = self.reserve.unwrap_or(store.reserve_bytes);
        store.stall_after = self.stall_after.unwrap_or(store.stall_after);
        Ok(config)
    }
}

fn left_to_divide(memory_bytes: u64) -> u64 {
    memory_bytes - PROGRAM_BYTES.min(memory_bytes / 4)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        server: super::Chunkserver,
    }

    #[test]
    fn the_program_s_own_memory_counts_against_the_budget() {
        for (given, left) in [("16MiB", 12 << 20), ("128MiB", 96 << 20), ("544MiB", 512 << 20)] {
            let command = Command::parse_from(["gfs", "--disk", "d", "--memory", given]);
            let config = command.server.config(String::new(), Vec::new()).unwrap();
            assert_eq!(config.memory_bytes, Some(left));
        }
    }
}
