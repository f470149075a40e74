//! Chunkservers that hold no data: each reports its disks and their replicas to every master.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use futures::channel::oneshot;
use gfs_cluster::Port;
use gfs_host::Logged;
use gfs_host::sleep;
use gfs_schema::cluster::{DiskInfo, DiskReport, DiskState, HeartbeatCall, HostInfo, RegisterCall};
use gfs_schema::{ClusterId, DiskId};
use gfs_wire::MasterLink;

use super::fill;
use super::group::PATIENCE;

/// As many as a real chunkserver puts in one heartbeat.
const REPLICAS_MAX: usize = 16 << 10;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

struct Shared {
    cluster: ClusterId,
    /// For each server, the numbers of the files on its first disk. Its other disks are empty.
    held: Vec<Vec<u32>>,
    disks_per_server: usize,
    /// Raised to have all register again.
    generation: AtomicU64,
    /// For each master, the full reports that it has taken.
    reports: Vec<AtomicU64>,
}

/// They stop when this is dropped.
pub struct StandIns {
    shared: Arc<Shared>,
    /// Their addresses. Nothing calls them while every chunk is at its goal.
    _ports: Vec<Port>,
    _stop: oneshot::Sender<()>,
}

impl StandIns {
    pub fn start(cluster: ClusterId, files: u64, masters: Vec<String>) -> Result<Self> {
        let mut held = vec![Vec::new(); fill::DISKS as usize];
        for file in 0..files {
            fill::disks(file).iter().for_each(|disk| held[disk.0 as usize - 1].push(file as u32));
        }
        Self::spawn(cluster, held, 1, masters, Duration::ZERO)
    }

    /// Servers without replicas, whose heartbeats are spread evenly over a second.
    pub fn empty(
        cluster: ClusterId,
        servers: usize,
        disks: usize,
        masters: Vec<String>,
    ) -> Result<Self> {
        let stagger = Duration::from_secs(1) / servers as u32;
        Self::spawn(cluster, vec![Vec::new(); servers], disks, masters, stagger)
    }

    /// Each server starts `stagger` after the one before.
    fn spawn(
        cluster: ClusterId,
        held: Vec<Vec<u32>>,
        disks_per_server: usize,
        masters: Vec<String>,
        stagger: Duration,
    ) -> Result<Self> {
        let reports = masters.iter().map(|_| AtomicU64::new(0)).collect();
        let shared = Arc::new(Shared {
            cluster,
            held,
            disks_per_server,
            generation: AtomicU64::new(0),
            reports,
        });
        let ports = (0..shared.held.len()).map(|_| Port::free()).collect::<Result<Vec<_>>>()?;
        let addresses: Vec<String> = ports.iter().map(Port::address).collect();
        let ((_stop, stopped), theirs) = (oneshot::channel(), shared.clone());
        gfs_host::spawn_thread("stand-ins", None, move || async move {
            for (master, master_address) in masters.into_iter().enumerate() {
                for (server, address) in addresses.iter().cloned().enumerate() {
                    let link = MasterLink::server(
                        vec![master_address.clone()],
                        PATIENCE,
                        Default::default(),
                    );
                    gfs_host::spawn(
                        Reporter { shared: theirs.clone(), link, master, server, address }
                            .run(stagger * server as u32),
                    );
                }
            }
            stopped.await.or_debug("the stand-ins were dropped");
        })?;
        Ok(Self { shared, _ports: ports, _stop })
    }

    /// Has each register and report everything again, as after a restart.
    pub fn report_again(&self) {
        (0..self.shared.reports.len()).for_each(|master| self.forget(master));
        self.shared.generation.fetch_add(1, Relaxed);
    }

    /// Forgets the reports of a master that has been killed.
    pub fn forget(&self, master: usize) {
        self.shared.reports[master].store(0, Relaxed);
    }

    pub fn have_reported(&self) -> bool {
        self.shared
            .reports
            .iter()
            .all(|reports| reports.load(Relaxed) >= self.shared.held.len() as u64)
    }
}

struct Reporter {
    shared: Arc<Shared>,
    link: MasterLink,
    master: usize,
    server: usize,
    address: String,
}

impl Reporter {
    async fn run(self, delay: Duration) {
        sleep(delay).await;
        loop {
            self.register_and_report()
                .await
                .or_debug("the master is down, or has forgotten this server");
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn register_and_report(&self) -> gfs_schema::Result<()> {
        let generation = self.shared.generation.load(Relaxed);
        let host =
            HostInfo { supported_level: gfs_schema::level::LEVEL_MAX, ..HostInfo::default() };
        let register =
            RegisterCall { address: self.address.clone(), host, ..RegisterCall::default() };
        let registered = self.link.call(&register).await?;
        let mut batches = self.shared.held[self.server].chunks(REPLICAS_MAX);
        let (ticket, mut sequence, mut was_complete) = (registered.ticket, 0, false);
        while generation == self.shared.generation.load(Relaxed) {
            let files = batches.next().unwrap_or_default();
            let complete = batches.len() == 0;
            sequence += 1;
            let report = |disk| self.report(disk, if disk == 0 { files } else { &[] }, complete);
            let disks = (0..self.shared.disks_per_server).map(report).collect();
            self.link
                .call(&HeartbeatCall { ticket, sequence, disks, ..Default::default() })
                .await?;
            if complete {
                self.shared.reports[self.master].fetch_add(u64::from(!was_complete), Relaxed);
                was_complete = true;
                sleep(Duration::from_millis(registered.timers.heartbeat_ms)).await;
            }
        }
        Ok(())
    }

    fn report(&self, disk: usize, files: &[u32], complete: bool) -> DiskReport {
        let info = DiskInfo {
            id: DiskId((self.server * self.shared.disks_per_server + disk) as u64 + 1),
            path: format!("/stand-in/{disk}"),
            state: DiskState::Serving,
            capacity_bytes: 1 << 50,
            available_bytes: 1 << 49,
            used_bytes: 1 << 49,
            ..DiskInfo::default()
        };
        let changed = files.iter().map(|file| fill::replica(u64::from(*file))).collect();
        DiskReport { info, cluster: self.shared.cluster, changed, complete, ..Default::default() }
    }
}
