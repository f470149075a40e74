//! Faults of disks, and what an operator does about them once the round is over.

use std::time::Duration;

use gfs_client::cluster::{DiskState, Order};
use gfs_client::{Client, ErrorKind};
use gfs_machine::Health;

use super::{Fault, Nemesis};
use crate::sim::dice::{between, millis, one_in, pick};
use crate::sim::promise::Promise;
use crate::sim::{Drive, eventually};

const DISKS_PER_SERVER_MAX: usize = 3;

fn label(drive: &Drive) -> String {
    format!("{}:{} ({})", drive.machine.name(), drive.path.display(), drive.id)
}

impl Nemesis<'_> {
    /// Trouble that passes, on any disk, the masters' included.
    pub(super) async fn trouble_disk(&self, fault: Fault) {
        let node = pick(&self.cluster.nodes());
        let everywhere = fault == Fault::DiskFills && one_in(3);
        let drives =
            if everywhere { self.cluster.drives() } else { vec![pick(&node.drives.borrow())] };
        for drive in &drives {
            fault.announce(label(drive));
            match fault {
                Fault::DiskSlow => drive.disk.set_latency(Duration::ZERO..=millis(50..=1000)),
                Fault::DiskHangs => drive.disk.set_health(Health::Hung),
                Fault::DiskFills => drive.disk.set_full(true),
                _ => drive.disk.set_health(pick(&[Health::WritesFail, Health::Failed])),
            }
            if matches!(fault, Fault::DiskFills | Fault::DiskErrors) {
                self.suspect(drive);
            }
            // A chunkserver must get over a full disk unaided.
            if fault == Fault::DiskErrors || (fault == Fault::DiskFills && drive.id.0 == 0) {
                self.ailing.borrow_mut().insert(node.name().to_owned());
            }
        }
        self.outage().await;
        for drive in &drives {
            tracing::info!(disk = label(drive), "recovering");
            drive.disk.set_latency(Duration::from_micros(20)..=self.stage.plan.disk_latency_max);
            drive.disk.set_health(Health::Good);
            drive.disk.set_full(false);
        }
        self.revive(&node);
    }

    pub(super) async fn fail_sync(&self, fault: Fault) {
        let master = self.some_master();
        let drive = if fault == Fault::SyncFails { self.victim() } else { master.drive(0) };
        self.ailing.borrow_mut().insert(drive.machine.name().to_owned());
        drive.disk.fail_syncs(1);
        tracing::info!(disk = label(&drive), "the next sync will fail");
        self.outage().await;
        if drive.disk.syncs_to_fail() == 0 {
            fault.announce(label(&drive));
        }
        drive.disk.fail_syncs(0);
        self.revive(&master);
    }

    pub(super) async fn damage(&self, fault: Fault) {
        let drive = self.victim();
        let files = match fault {
            Fault::MetadataRots | Fault::DiskDies => drive.metadata_files(),
            _ => drive.chunks().into_iter().map(|handle| drive.chunk_file(handle)).collect(),
        };
        if files.is_empty() {
            return;
        }
        let (server, _) = self.cluster.find(drive.id);
        match fault {
            Fault::ChunkFileLost => {
                let file = pick(&files);
                fault.announce(format_args!("{} {}", server.name(), file.display()));
                drive.machine.remove_all(file);
            }
            Fault::DiskDies => {
                fault.announce(label(&drive));
                drive.machine.remove_all(&drive.path);
                drive.disk.set_health(Health::Failed);
            }
            _ => (0..between(1..=4)).map(|_| pick(&files)).for_each(|file| {
                if let Some(offset) = drive.machine.rot(&file) {
                    fault.announce(format_args!(
                        "{} {} at {offset}",
                        server.name(),
                        file.display()
                    ));
                }
            }),
        }
        if matches!(fault, Fault::MetadataRots | Fault::DiskDies) {
            self.ailing.borrow_mut().insert(server.name().to_owned());
            // Metadata is only read at the start.
            if one_in(2) {
                server.kill();
                self.outage().await;
                self.revive(&server);
            }
        }
    }

    pub(super) async fn add_disk(&self) {
        let server = pick(&self.cluster.servers());
        if server.drives.borrow().len() >= DISKS_PER_SERVER_MAX {
            return;
        }
        let Some(drive) = self.cluster.add_drive(&server).await else { return };
        Fault::DiskAdded.announce(label(&drive));
        let order =
            Order::AddDisk { server: server.address(), path: drive.path.display().to_string() };
        let add = async { self.hasty_client().await?.administer(order).await };
        if add.await.is_err() {
            // It takes the disk up at its next start.
            self.ailing.borrow_mut().insert(server.name().to_owned());
        }
    }

    /// Ends all faults. Machines whose disks gave errors are restarted, and no others.
    pub fn relent(&self) {
        tracing::info!("healing");
        self.cluster.world.heal_network();
        let ailing = self.ailing.take();
        for node in self.everyone() {
            node.machine.set_clock_rate(1.0);
            let suspect = node
                .drives
                .borrow()
                .iter()
                .any(|drive| self.stage.suspects.borrow().contains(&drive.id));
            match node.take_exit() {
                _ if ailing.contains(node.name()) => node.kill(),
                Some(error) if !suspect => Promise::HonestErrors
                    .broken(error)
                    .raise(format_args!("{} exited", node.name())),
                _ => {}
            }
        }
        self.cluster.nodes().iter().for_each(|node| self.revive(node));
    }

    /// Replaces the victim if it does not serve any more.
    pub async fn replace_dead_disk(&self, client: &Client) -> gfs_client::Result<()> {
        let Some(victim) = self.victim.borrow().clone() else { return Ok(()) };
        let (server, _) = self.cluster.find(victim.id);
        let serves = eventually("the victim's server reports or exits", async || {
            if server.process().is_none() {
                return Some(false);
            }
            let status = client.status().await.ok()?;
            // An older report may be from before the restart.
            let age_ms = self.stage.plan.layout.timers.heartbeat.as_millis() as u64 * 2;
            let report = status.servers.iter().find(|report| report.address == server.address());
            let report = report.filter(|report| report.alive && report.silent_ms < age_ms)?;
            let state = report
                .disks
                .iter()
                .find(|disk| disk.info.id == victim.id)
                .map(|disk| disk.info.state);
            Some(state == Some(DiskState::Serving))
        });
        if serves.await {
            return Ok(());
        }
        tracing::info!(event = "order_replace_disk", disk = label(&victim));
        server.kill();
        server.take_exit();
        server.drives.borrow_mut().retain(|drive| drive.id != victim.id);
        self.cluster.add_drive(&server).await.expect("a healed machine can format a disk");
        server.start();
        self.victim.take();
        // The master may never have logged it.
        let forget = async || {
            let error = client.administer(Order::Forget { disks: vec![victim.id] }).await.err();
            error.is_none_or(|error| error.kind() == ErrorKind::NotFound).then_some(())
        };
        eventually("the master forgets the dead disk", forget).await;
        Ok(())
    }
}
