//! `gfs admin`.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use gfs_client::blocking::Client;
use gfs_client::cluster::{CloneLimits, DiskId, DiskState, Order, Status};
use serde_json::json;

use super::disks;
use super::status::{describe_limits, limits_json};
use crate::config::{ClusterFlags, parse_address};
use crate::failure::Usage;
use crate::output::{Output, count, warn};
use crate::units::parse_size;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
pub enum Admin {
    #[command(flatten)]
    Servers(Servers),
    #[command(flatten)]
    Masters(super::masters::Masters),
    #[command(flatten)]
    Backups(super::backup::Backups),
    #[command(flatten)]
    Credentials(crate::credentials::Credentials),
    /// Raise the cluster's feature level once all its servers are upgraded. This cannot be undone
    FinalizeUpgrade(super::upgrade::FinalizeUpgrade),
    /// List the leading master's background jobs, with the progress and last error of each
    Jobs,
}

#[derive(clap::Subcommand)]
pub enum Servers {
    /// Move all replicas off chunkservers or disks, which keep serving meanwhile
    Drain {
        #[command(flatten)]
        targets: Targets,
        /// Return only when they are empty, however long that takes
        #[arg(long)]
        wait: bool,
    },
    /// Let chunkservers or disks take replicas again
    Undrain(Targets),
    /// Declare dead chunkservers or disks gone for good, so that nothing waits for them
    Forget(Targets),
    /// Have a running chunkserver take up a folder made by `gfs format disk`
    AddDisk {
        /// The chunkserver's address
        #[arg(value_parser = parse_address)]
        server: String,
        /// An absolute path on its machine
        dir: String,
    },
    /// Show or change the limits on copying for repair and rebalancing
    Clones(Clones),
}

#[derive(clap::Args)]
pub struct Targets {
    /// A chunkserver's address or a disk's id, as in `gfs status`
    #[arg(value_name = "SERVER|DISK", required = true)]
    names: Vec<String>,
}

#[derive(clap::Args)]
pub struct Clones {
    /// Copies at once in the cluster; 0 pauses repair
    #[arg(long, value_name = "N")]
    cluster: Option<u32>,
    /// Copies at once from or to one chunkserver
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    server: Option<u32>,
    /// Bytes per second for each copy; 0 is no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    rate: Option<u64>,
}

impl Admin {
    pub fn run(self, flags: &ClusterFlags, out: &mut Output) -> Result<()> {
        match self {
            Self::Servers(order) => order.run(&flags.connect()?, out),
            Self::Masters(order) => order.run(&flags.connect()?, out),
            Self::Backups(order) => order.run(flags, out),
            Self::Credentials(order) => order.run(flags, out),
            Self::Jobs => super::jobs::show(&flags.connect()?, out),
            Self::FinalizeUpgrade(order) => order.run(&flags.connect()?, out),
        }
    }
}

impl Servers {
    fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        match self {
            Self::Drain { targets, wait } => {
                let disks =
                    targets.order(client, |disks| Order::Drain { disks, draining: true })?;
                if wait {
                    wait_until_empty(client, &disks)?;
                    return report(&disks, "drained", out);
                }
                report(&disks, "draining; follow it with `gfs status`", out)
            }
            Self::Undrain(targets) => {
                let disks =
                    targets.order(client, |disks| Order::Drain { disks, draining: false })?;
                report(&disks, "in use again", out)
            }
            Self::Forget(targets) => {
                report(&targets.order(client, |disks| Order::Forget { disks })?, "forgotten", out)
            }
            Self::AddDisk { server, dir } => add_disk(client, server, dir, out),
            Self::Clones(clones) => clones.run(client, out),
        }
    }
}

impl Targets {
    /// Gives an order about the disks that were named, and returns them.
    fn order(
        &self,
        client: &Client,
        order: impl FnOnce(Vec<DiskId>) -> Order,
    ) -> Result<Vec<DiskId>> {
        let (status, mut ids) = (client.status()?, Vec::new());
        for name in &self.names {
            let named = disks(&status).filter(|(server, disk)| {
                server.address == *name || disk.info.id.to_string() == *name
            });
            let found: Vec<_> =
                named.map(|(_, disk)| disk.info.id).filter(|&id| id != DiskId::NONE).collect();
            ensure!(
                !found.is_empty(),
                "{name}: no such disk, nor a chunkserver with one. See `gfs status`"
            );
            ids.extend(found);
        }
        ids.sort();
        ids.dedup();
        client.administer(order(ids.clone()))?;
        Ok(ids)
    }
}

fn report(disks: &[DiskId], state: &str, out: &mut Output) -> Result<()> {
    let ids: Vec<_> = disks.iter().map(DiskId::to_string).collect();
    if out.wants_json() {
        return out.json(&json!({ "disks": ids }));
    }
    ids.iter().try_for_each(|id| out.line(format_args!("disk {id} is {state}")))
}

fn wait_until_empty(client: &Client, ids: &[DiskId]) -> Result<()> {
    let mut told = BTreeSet::new();
    loop {
        let status = client.status()?;
        let empty = ids.iter().map(|&id| is_empty(&status, id)).collect::<Result<Vec<_>>>()?;
        if !empty.contains(&false) {
            return Ok(());
        }
        for waiting in status.waiting.iter().filter(|waiting| told.insert(waiting.reason.clone())) {
            warn(format_args!(
                "waiting for {}: {}",
                count(waiting.chunks, "chunk"),
                waiting.reason
            ));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn is_empty(status: &Status, id: DiskId) -> Result<bool> {
    let serving = disks(status).find(|(server, disk)| {
        disk.info.id == id && server.alive && disk.info.state == DiskState::Serving
    });
    // A disk that is out of reach may hold the only copy of something, whatever the master counts.
    let Some((_, disk)) = serving else {
        bail!(
            "disk {id}: it does not serve, so it cannot be emptied. Bring it back, or see `gfs admin forget`"
        );
    };
    ensure!(disk.draining, "disk {id}: someone has undrained it");
    Ok(disk.replicas == 0 && disk.info.used_bytes == 0)
}

fn add_disk(client: &Client, server: String, dir: String, out: &mut Output) -> Result<()> {
    ensure!(dir.starts_with('/'), Usage(format!("{dir}: give an absolute path on {server}")));
    client.administer(Order::AddDisk { server: server.clone(), path: dir.clone() })?;
    if out.wants_json() {
        return out.json(&json!({ "addr": server, "dir": dir }));
    }
    out.line(format_args!(
        "{server} now uses {dir}. Add it to `disks` in its config file, or as `--disk {dir}` to its command"
    ))
}

impl Clones {
    fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let old = client.status()?.clone_limits;
        let limits = CloneLimits {
            cluster: self.cluster.unwrap_or(old.cluster),
            server: self.server.unwrap_or(old.server),
            bytes_per_second: self.rate.unwrap_or(old.bytes_per_second),
        };
        if limits != old {
            client.administer(Order::LimitClones(limits))?;
        }
        if out.wants_json() {
            out.json(&limits_json(&limits))
        } else {
            out.line(format_args!("clones: {}", describe_limits(&limits)))
        }
    }
}
