//! Faults of processes, power, the network and clocks.

use std::time::Duration;

use gfs_client::cluster::{CloneLimits, Order};
use gfs_host::sleep;

use super::{Fault, Nemesis};
use crate::sim::dice::{between, millis, one_in, pick, scaled};
use crate::sim::{Drive, Node};

const DAY_SECONDS: i64 = 86_400;

impl Nemesis<'_> {
    pub(super) async fn stop(&self, fault: Fault) {
        let node = match fault {
            Fault::KillChunkserver => pick(&self.cluster.servers()),
            Fault::KillMaster => self.some_master(),
            Fault::KillClient => pick(self.clients),
            _ => pick(&self.everyone()),
        };
        fault.announce(node.name());
        if fault == Fault::PowerCut {
            node.machine.cut_power()
        } else {
            node.kill()
        }
        self.outage().await;
        self.revive(&node);
    }

    /// Starts a node that is down, now and then with another number of cores, and so of shards.
    pub(super) fn revive(&self, node: &Node) {
        if node.process().is_none() {
            tracing::info!(node = node.name(), "starting");
            if one_in(4) {
                node.machine.set_cores(between(1..=3) as usize);
            }
            node.start();
        }
    }

    /// Cuts the power right after some write or sync, often one of the recovery from a crash.
    pub(super) async fn cut_power_in_write(&self) {
        let node = pick(&self.cluster.nodes());
        let (disk, machine) = (pick(&node.drives.borrow()).disk, node.machine.clone());
        if one_in(2) {
            tracing::info!(node = node.name(), "restarting");
            node.kill();
            self.revive(&node);
        }
        disk.after_changes(scaled(1..=20), move || {
            Fault::PowerCutInWrite.announce(machine.name());
            machine.cut_power();
        });
        self.outage().await;
        disk.cancel_action();
        self.revive(&node);
    }

    pub(super) async fn black_out(&self) {
        let nodes = if one_in(4) { self.everyone() } else { self.cluster.nodes() };
        let drives = self.cluster.drives();
        if one_in(2) {
            // An acknowledgement that does not wait for its syncs now comes before them.
            drives.iter().for_each(|drive| drive.disk.set_sync_delay(millis(50..=200)));
            self.await_acknowledgements(Duration::from_secs(1)).await;
        }
        Fault::Blackout.announce(nodes.len());
        nodes.iter().for_each(|node| node.machine.cut_power());
        drives.iter().for_each(|drive| drive.disk.set_sync_delay(Duration::ZERO));
        let come_back = nodes.iter().map(async |node| {
            sleep(millis(10..=2000)).await;
            self.revive(node);
        });
        futures::future::join_all(come_back).await;
    }

    /// Provokes slow copies, and stops the destination, the sources or the master during one.
    pub(super) async fn interrupt_copy(&self) {
        let provoke = async {
            let client = self.hasty_client().await?;
            let bytes_per_second = 2 * client.cluster().chunk_size;
            let limits = CloneLimits { cluster: 8, server: 4, bytes_per_second };
            client.administer(Order::LimitClones(limits)).await?;
            client.set_goal(pick(&self.stage.paths()), self.stage.plan.goal_max).await
        };
        provoke.await.ok();
        let Some(destination) = self.await_copy().await else { return };
        let (mut nodes, way) = (self.cluster.servers(), between(0..=2));
        match way {
            0 => nodes = vec![self.cluster.latest_leader()],
            _ => nodes.retain(|server| (server.name() == destination.machine.name()) == (way == 1)),
        }
        Fault::CopyInterrupted.announce(Vec::from_iter(nodes.iter().map(|it| it.name())).join(" "));
        for node in &nodes {
            if one_in(2) { node.machine.cut_power() } else { node.kill() }
        }
        self.outage().await;
        nodes.iter().for_each(|node| self.revive(node));
    }

    async fn await_copy(&self) -> Option<Drive> {
        for _ in 0..60 {
            sleep(millis(30..=100)).await;
            let mut drives = self.cluster.drives().into_iter();
            if let Some(destination) = drives.find(|drive| !drive.drafts().is_empty()) {
                return Some(destination);
            }
        }
        None
    }

    pub(super) async fn pause(&self, fault: Fault) {
        let node = if fault == Fault::Pause {
            pick(&self.everyone())
        } else {
            self.cluster.latest_leader()
        };
        let Some(process) = node.process() else { return };
        fault.announce(node.name());
        process.pause();
        self.outage().await;
        tracing::info!(node = node.name(), "resuming");
        process.resume();
    }

    pub(super) async fn partition(&self, fault: Fault) {
        let everyone = self.everyone();
        let node = pick(&everyone);
        let (mut peers, outwards) = (Vec::new(), one_in(2));
        for peer in everyone.iter().filter(|_| fault == Fault::Isolation || one_in(2)) {
            match fault {
                Fault::OneWayPartition if outwards => node.machine.block_towards(&peer.machine),
                Fault::OneWayPartition => peer.machine.block_towards(&node.machine),
                _ => node.machine.partition_from(&peer.machine),
            }
            peers.push(peer.name());
        }
        fault.announce(format_args!(
            "{} {} {peers:?}",
            node.name(),
            if outwards { "to" } else { "from" }
        ));
        self.outage().await;
        tracing::info!(node = node.name(), "rejoining");
        node.machine.rejoin();
    }

    pub(super) async fn reset_connections(&self) {
        let node = pick(&self.everyone());
        for _ in 0..between(1..=4) {
            Fault::Resets.announce(node.name());
            node.machine.reset_connections(between(1..=3) as usize);
            sleep(millis(1..=100)).await;
        }
    }

    /// Drift and jumps are left in place until the cluster is healed.
    pub(super) async fn distort_time(&self, fault: Fault) {
        let node = pick(&self.everyone());
        fault.announce(node.name());
        match fault {
            Fault::ClockDrift => node.machine.set_clock_rate(pick(&[0.1, 0.5, 0.9, 1.1, 2.0, 5.0])),
            Fault::WallClockJump => {
                node.machine.shift_wall_clock(pick(&[-1, 4, 365]) * DAY_SECONDS)
            }
            _ => {
                node.machine.set_network_delay(millis(10..=500));
                self.outage().await;
                node.machine.set_network_delay(Duration::ZERO);
            }
        }
    }
}
