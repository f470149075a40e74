//! Faults of processes, power, the network and clocks.

use gfs_host::sleep;

use super::{Fault, Nemesis};
use crate::sim::Node;
use crate::sim::dice::{between, millis, one_in, pick, scaled};

const DAY_SECONDS: i64 = 86_400;

impl Nemesis<'_> {
    pub(super) async fn stop(&self, fault: Fault) {
        let node = match fault {
            Fault::KillChunkserver => pick(&self.cluster.servers()),
            Fault::KillMaster => self.cluster.master.clone(),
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
        Fault::Blackout.announce(nodes.len());
        nodes.iter().for_each(|node| node.machine.cut_power());
        let come_back = nodes.iter().map(async |node| {
            sleep(millis(10..=2000)).await;
            self.revive(node);
        });
        futures::future::join_all(come_back).await;
    }

    pub(super) async fn pause(&self) {
        let node = pick(&self.everyone());
        let Some(process) = node.process() else { return };
        Fault::Pause.announce(node.name());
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
                node.machine.set_network_delay(std::time::Duration::ZERO);
            }
        }
    }
}
