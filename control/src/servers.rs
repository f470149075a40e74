//! The chunkservers and their disks, as heartbeats show them. No I/O.
//!
//! A server is known by its address and a disk by its label, so a disk keeps its identity when it
//! moves. Durations are times on the master's clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_host::Instant;
use gfs_schema::cluster::{DiskInfo, DiskState, HostInfo, Load};
use gfs_schema::common::{Mark, Replica};
use gfs_schema::log::KnownDisk;
use gfs_schema::{ChunkHandle, DiskId};

use crate::Timers;
use crate::writing::Writing;

#[derive(Default)]
pub struct Server {
    pub rack: String,
    pub host: HostInfo,
    pub load: Load,
    /// 0 until it registers with this leader.
    pub ticket: u64,
    pub sequence: u64,
    pub heard: Duration,
    /// The disks that it has reported under this ticket.
    pub reported: BTreeSet<DiskId>,
    /// Its folders that are missing or refused.
    pub unusable: Vec<DiskInfo>,
    /// New replicas placed on it, fading with time.
    pub recent: f64,
    /// One of its disks was forgotten, so it must register and report everything again.
    pub outdated: bool,
}

pub struct Disk {
    pub address: String,
    pub info: DiskInfo,
    pub draining: bool,
    /// The registration under which it last reported, or 0.
    pub ticket: u64,
    /// When that registration first reported it.
    pub since: Instant,
    /// Whether it has ever told this leader all its replicas.
    pub known_whole: bool,
    /// Whether it has done so under `ticket`.
    pub complete: bool,
    pub heard: Duration,
    pub last_serving: Duration,
    pub shunned_until: Duration,
    /// An order to it has failed since its last heartbeat.
    pub seems_down: bool,
    /// As last noticed, so that each change is acted on once.
    pub standing: Standing,
    /// The last that it showed.
    pub mark: Mark,
    /// It has reported since this master last took office.
    pub fresh: bool,
    /// It has been seen in the log, so if it is no longer there it was forgotten.
    pub logged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Up,
    /// Not serving, and still waited for.
    Away,
    Lost,
}

pub struct Servers {
    timers: Timers,
    clock: Duration,
    pub by_address: BTreeMap<String, Server>,
    pub disks: BTreeMap<DiskId, Disk>,
    pub writing: Writing,
    /// When a disk last came up. Others are likely to follow it.
    last_return: Duration,
    racks_in_service: usize,
}

impl Disk {
    pub fn new(address: String, info: DiskInfo) -> Self {
        Self {
            address,
            info,
            draining: false,
            ticket: 0,
            since: Instant::default(),
            known_whole: false,
            complete: false,
            heard: Duration::ZERO,
            last_serving: Duration::ZERO,
            shunned_until: Duration::ZERO,
            seems_down: false,
            standing: Standing::Away,
            mark: Mark::default(),
            fresh: false,
            logged: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.standing == Standing::Up
    }

    /// What replicas may take up in all. Other users of the file system do not count.
    pub fn room_bytes(&self) -> u64 {
        self.info.used_bytes.saturating_add(self.info.available_bytes).max(1)
    }

    pub fn fullness(&self) -> f64 {
        self.info.used_bytes as f64 / self.room_bytes() as f64
    }
}

impl Servers {
    pub fn new<'a>(timers: Timers, known: impl Iterator<Item = &'a KnownDisk>) -> Self {
        let (by_address, disks, writing, clock, last_return) = Default::default();
        let mut servers =
            Self { timers, clock, by_address, disks, writing, last_return, racks_in_service: 0 };
        known.for_each(|disk| servers.expect(disk));
        servers
    }

    /// Takes in what the log says about a disk.
    pub fn expect(&mut self, known: &KnownDisk) {
        let disk = self.disks.entry(known.id).or_insert_with(|| {
            let KnownDisk { id, address, rack, path, .. } = known.clone();
            let problem = "it has not reported to this master".into();
            let info = DiskInfo { id, path, problem, ..DiskInfo::default() };
            let server = Server { rack, heard: self.clock, ..Server::default() };
            self.by_address.entry(address.clone()).or_insert(server);
            Disk { last_serving: self.clock, ..Disk::new(address, info) }
        });
        (disk.draining, disk.logged) = (known.draining, true);
    }

    pub fn set_clock(&mut self, clock: Duration) {
        let fading = 0.5f64.powf((clock - self.clock).div_duration_f64(self.timers.dead_after));
        self.by_address.values_mut().for_each(|server| server.recent *= fading);
        self.clock = clock;
        self.writing.expire(clock);
    }

    /// Counts the chunk against the servers of `disks`, until its next use would have been reported.
    pub fn note_writing(&mut self, handle: ChunkHandle, disks: &[DiskId]) {
        let servers = disks.iter().filter_map(|id| Some(self.disks.get(id)?.address.clone()));
        self.writing.note(handle, servers.collect(), self.clock + self.timers.report_lag());
    }

    pub fn is_alive(&self, server: &Server) -> bool {
        server.ticket != 0 && self.clock - server.heard < self.timers.dead_after
    }

    pub fn standing(&self, disk: DiskId) -> Standing {
        self.disks.get(&disk).map_or(Standing::Lost, |disk| disk.standing)
    }

    pub fn is_up(&self, disk: DiskId) -> bool {
        self.standing(disk) == Standing::Up
    }

    pub fn rack(&self, disk: &Disk) -> &str {
        self.by_address.get(&disk.address).map_or("", |server| &server.rack)
    }

    pub fn replica(&self, id: DiskId) -> Option<Replica> {
        let disk = self.disks.get(&id)?;
        Some(Replica { disk: id, address: disk.address.clone(), rack: self.rack(disk).into() })
    }

    /// Has new replicas go elsewhere for a while, if they can.
    pub fn shun(&mut self, disk: DiskId) {
        if let Some(disk) = self.disks.get_mut(&disk) {
            (disk.shunned_until, disk.seems_down) = (self.clock + self.timers.dead_after, true);
        }
    }

    pub fn is_shunned(&self, disk: &Disk) -> bool {
        self.clock < disk.shunned_until
    }

    /// Brings one disk's standing up to date, and tells whether it changed.
    pub fn review(&mut self, id: DiskId) -> bool {
        let Some(disk) = self.disks.get_mut(&id) else { return false };
        let silence = self.clock - disk.last_serving;
        let standing = match disk.info.state {
            DiskState::Serving if silence < self.timers.dead_after => Standing::Up,
            DiskState::Failed => Standing::Lost,
            _ if silence < self.timers.dead_after + self.timers.repair_delay => Standing::Away,
            _ => Standing::Lost,
        };
        let changed = std::mem::replace(&mut disk.standing, standing) != standing;
        if changed && standing == Standing::Up {
            self.last_return = self.clock;
        }
        if changed {
            self.count_racks();
        }
        changed
    }

    pub fn count_racks(&mut self) {
        let serving = self.disks.values().filter(|disk| disk.is_up() && !disk.draining);
        self.racks_in_service = serving.map(|disk| self.rack(disk)).collect::<BTreeSet<_>>().len();
    }

    /// The racks that could take a replica.
    pub fn racks_in_service(&self) -> usize {
        self.racks_in_service
    }

    /// Drops dead servers whose disks have all moved or been forgotten.
    pub fn drop_empty_servers(&mut self) {
        let dead = self.by_address.iter().filter(|(_, server)| !self.is_alive(server));
        let unused = |address: &&String| self.disks.values().all(|disk| disk.address != **address);
        let gone: Vec<String> = dead.map(|(address, _)| address).filter(unused).cloned().collect();
        gone.iter().for_each(|address| drop(self.by_address.remove(address)));
    }

    /// Whether what is missing now is really missing, and not just about to be reported.
    pub fn have_settled(&self) -> bool {
        let reporting = |disk: &Disk| !disk.known_whole && disk.standing != Standing::Lost;
        let all_up = self.disks.values().all(Disk::is_up);
        !self.disks.values().any(reporting)
            && (all_up || self.clock >= self.last_return + self.timers.report_lag())
    }
}
