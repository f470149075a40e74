//! The table of chunkservers and their disks. No I/O.
//!
//! A server is known by its address and a disk by its label, so a disk keeps its identity when it
//! moves. Indexes and counts keep the cost of a heartbeat independent of the size of the cluster.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::time::Duration;

use gfs_schema::cluster::{DiskInfo, DiskState, HostInfo, Load};
use gfs_schema::common::Replica;
use gfs_schema::level::stated;
use gfs_schema::log::KnownDisk;
use gfs_schema::{ChunkHandle, DiskId};

use super::disk::{Disk, Liveness};
use super::writing::Writing;
use crate::Timers;

#[derive(Default)]
pub(super) struct Server {
    pub rack: String,
    pub host: HostInfo,
    pub load: Load,
    /// 0 until it registers with this master.
    pub ticket: u64,
    pub sequence: u64,
    pub heard: Duration,
    /// The disks that were last seen at its address.
    pub disks: BTreeSet<DiskId>,
    /// The disks that it has reported under this ticket.
    pub reported: BTreeSet<DiskId>,
    /// Its folders that are missing or refused.
    pub unusable: Vec<DiskInfo>,
    /// New replicas placed on it, fading with time.
    pub recent: f64,
    /// One of its disks was forgotten, so it must register and report everything again.
    pub outdated: bool,
}

/// The number of disks in each condition that something waits for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Counts {
    not_up: usize,
    /// Not lost, and yet to report all their replicas.
    reporting: usize,
    unheard: usize,
}

impl Counts {
    fn of(disk: &Disk) -> Self {
        Self {
            not_up: (!disk.is_up()).into(),
            reporting: (!disk.has_reported_all && disk.standing != Liveness::Lost).into(),
            unheard: (!disk.fresh).into(),
        }
    }

    fn replace(&mut self, old: Self, new: Self) {
        self.not_up = self.not_up + new.not_up - old.not_up;
        self.reporting = self.reporting + new.reporting - old.reporting;
        self.unheard = self.unheard + new.unheard - old.unheard;
    }
}

#[derive(Default)]
pub struct Servers {
    pub(super) timers: Timers,
    pub(super) clock: Duration,
    pub(super) by_address: BTreeMap<String, Server>,
    pub(super) by_ticket: BTreeMap<u64, String>,
    pub(super) writing: Writing,
    disks: BTreeMap<DiskId, Disk>,
    counts: Counts,
    /// When a disk last came up. Others are likely to follow it.
    last_return: Duration,
    /// Counted when it is first needed after a change.
    racks_in_service: Cell<Option<usize>>,
}

impl Index<DiskId> for Servers {
    type Output = Disk;

    fn index(&self, id: DiskId) -> &Disk {
        &self.disks[&id]
    }
}

impl Servers {
    pub(super) fn new<'a>(timers: Timers, known: impl Iterator<Item = &'a KnownDisk>) -> Self {
        let mut servers = Self { timers, ..Self::default() };
        known.for_each(|disk| servers.add_from_log(disk));
        servers
    }

    pub fn disk(&self, id: DiskId) -> Option<&Disk> {
        self.disks.get(&id)
    }

    /// In order of id.
    pub fn disks(&self) -> impl Iterator<Item = (DiskId, &Disk)> {
        self.disks_from(DiskId::NONE)
    }

    /// All disks, beginning at `first` and wrapping around.
    pub(super) fn disks_from(&self, first: DiskId) -> impl Iterator<Item = (DiskId, &Disk)> {
        self.disks.range(first..).chain(self.disks.range(..first)).map(|(id, disk)| (*id, disk))
    }

    pub fn has_server(&self, address: &str) -> bool {
        self.by_address.contains_key(address)
    }

    pub(super) fn is_alive(&self, server: &Server) -> bool {
        server.ticket != 0 && self.clock - server.heard < self.timers.dead_after
    }

    pub fn standing(&self, disk: DiskId) -> Liveness {
        self.disks.get(&disk).map_or(Liveness::Lost, |disk| disk.standing)
    }

    pub fn is_up(&self, disk: DiskId) -> bool {
        self.standing(disk) == Liveness::Up
    }

    pub fn is_shunned(&self, disk: &Disk) -> bool {
        self.clock < disk.shunned_until
    }

    pub fn rack(&self, disk: &Disk) -> &str {
        self.by_address.get(&disk.address).map_or("", |server| &server.rack)
    }

    pub fn replica(&self, id: DiskId) -> Option<Replica> {
        let disk = self.disks.get(&id)?;
        Some(Replica { disk: id, address: disk.address.clone(), rack: self.rack(disk).into() })
    }

    /// The highest feature level of the disk's server.
    pub(super) fn level_of(&self, disk: &Disk) -> u32 {
        stated(self.by_address.get(&disk.address).map_or(0, |server| server.host.supported_level))
    }

    /// The racks that could take a replica.
    pub fn racks_in_service(&self) -> usize {
        let count = self.racks_in_service.get().unwrap_or_else(|| {
            let serves = |id: &DiskId| self[*id].is_up() && !self[*id].draining;
            let serving = self.by_address.values().filter(|it| it.disks.iter().any(serves));
            serving.map(|server| &server.rack).collect::<BTreeSet<_>>().len()
        });
        self.racks_in_service.set(Some(count));
        count
    }

    /// Whether the disks have had time to report, so that a replica which nobody has reported can be
    /// taken as missing.
    pub fn have_settled(&self) -> bool {
        let is_quiet = self.clock >= self.last_return + self.timers.report_lag();
        self.counts.reporting == 0 && (self.counts.not_up == 0 || is_quiet)
    }

    /// Whether every disk has sent a heartbeat since this master last took office.
    pub(super) fn have_all_been_heard(&self) -> bool {
        self.counts.unheard == 0
    }

    /// Takes in what the log says about a disk.
    pub(super) fn add_from_log(&mut self, known: &KnownDisk) {
        if !self.disks.contains_key(&known.id) {
            let KnownDisk { id, address, rack, path, .. } = known.clone();
            let problem = "it has not reported to this master".into();
            let info = DiskInfo { id, path, problem, ..DiskInfo::default() };
            let server = Server { rack, heard: self.clock, ..Server::default() };
            self.by_address.entry(address.clone()).or_insert(server);
            self.add_disk(id, Disk::new(address, info, self.clock));
        }
        self.update(known.id, |disk| (disk.draining, disk.logged) = (known.draining, true));
    }

    /// The disk's server is in the table.
    pub(super) fn add_disk(&mut self, id: DiskId, disk: Disk) {
        self.by_address.get_mut(&disk.address).expect("a disk has a server").disks.insert(id);
        self.counts.replace(Counts::default(), Counts::of(&disk));
        self.disks.insert(id, disk);
        self.invalidate_rack_count();
    }

    pub(super) fn take_disk(&mut self, id: DiskId) -> Option<Disk> {
        let disk = self.disks.remove(&id)?;
        self.by_address.get_mut(&disk.address).expect("a disk has a server").disks.remove(&id);
        self.counts.replace(Counts::of(&disk), Counts::default());
        self.invalidate_rack_count();
        Some(disk)
    }

    /// For a disk that was forgotten. If its server still has it, that server must register again.
    pub(super) fn remove_disk(&mut self, id: DiskId) {
        let disk = self.take_disk(id).filter(|disk| disk.info.state != DiskState::Missing);
        if let Some(server) = disk.and_then(|disk| self.by_address.get_mut(&disk.address)) {
            server.outdated = true;
        }
    }

    /// Every change to a disk goes through here, which keeps the counts true. Its address must stay.
    pub(super) fn update<T>(
        &mut self,
        id: DiskId,
        change: impl FnOnce(&mut Disk) -> T,
    ) -> Option<T> {
        let disk = self.disks.get_mut(&id)?;
        let (before, was_in_service) = (Counts::of(disk), disk.is_up() && !disk.draining);
        let outcome = change(disk);
        self.counts.replace(before, Counts::of(disk));
        if was_in_service != (disk.is_up() && !disk.draining) {
            self.invalidate_rack_count();
        }
        Some(outcome)
    }

    pub(super) fn invalidate_rack_count(&self) {
        self.racks_in_service.set(None);
    }

    pub fn set_draining(&mut self, id: DiskId, draining: bool) {
        self.update(id, |disk| disk.draining = draining);
    }

    #[cfg(test)]
    pub fn set_standing(&mut self, id: DiskId, standing: Liveness) {
        self.update(id, |disk| disk.standing = standing);
    }

    pub(super) fn mark_all_unheard(&mut self) {
        self.disks.values_mut().for_each(|disk| disk.fresh = false);
        self.counts.unheard = self.disks.len();
    }

    pub(super) fn shun(&mut self, id: DiskId) {
        let until = self.clock + self.timers.dead_after;
        self.update(id, |disk| (disk.shunned_until, disk.seems_down) = (until, true));
    }

    pub(super) fn note_writing(&mut self, handle: ChunkHandle, disks: &[DiskId]) {
        let servers = disks.iter().filter_map(|id| Some(self.disks.get(id)?.address.clone()));
        self.writing.note(handle, servers.collect(), self.clock + self.timers.report_lag());
    }

    pub(super) fn end_writing(&mut self, handle: ChunkHandle) {
        self.writing.end(handle);
    }

    /// Sets the clock, and gives the disks whose standing that changes.
    pub(super) fn advance_to(&mut self, clock: Duration) -> Vec<DiskId> {
        let fading = 0.5f64.powf((clock - self.clock).div_duration_f64(self.timers.dead_after));
        self.by_address.values_mut().for_each(|server| server.recent *= fading);
        self.clock = clock;
        self.writing.expire(clock);
        self.drop_empty_servers();
        let outdated = self.disks().filter(|(_, disk)| disk.standing != self.standing_due(disk));
        let mut changed: Vec<DiskId> = outdated.map(|(id, _)| id).collect();
        changed.retain(|&id| self.review(id));
        changed
    }

    fn standing_due(&self, disk: &Disk) -> Liveness {
        let silence = self.clock - disk.last_serving;
        match disk.info.state {
            DiskState::Serving if silence < self.timers.dead_after => Liveness::Up,
            DiskState::Failed => Liveness::Lost,
            _ if silence < self.timers.dead_after + self.timers.repair_delay => Liveness::Away,
            _ => Liveness::Lost,
        }
    }

    /// Brings one disk's standing up to date, and tells whether it changed.
    pub(super) fn review(&mut self, id: DiskId) -> bool {
        let standings = self.disk(id).map(|disk| (disk.standing, self.standing_due(disk)));
        let Some((_, due)) = standings.filter(|(old, due)| old != due) else { return false };
        self.update(id, |disk| disk.standing = due);
        if due == Liveness::Up {
            self.last_return = self.clock;
        }
        true
    }

    /// Drops dead servers whose disks have all moved or been forgotten.
    fn drop_empty_servers(&mut self) {
        let gone =
            self.by_address.iter().filter(|(_, it)| it.disks.is_empty() && !self.is_alive(it));
        for address in gone.map(|(address, _)| address.clone()).collect::<Vec<_>>() {
            let server = self.by_address.remove(&address).expect("it was just found");
            self.by_ticket.remove(&server.ticket);
        }
    }
}
