//! Registration and heartbeats: the master learns what each disk holds, and checks that the disk
//! belongs to this cluster and to this history.

use gfs_host::now;
use gfs_schema::cluster::{
    DiskInfo, DiskReport, DiskState, HeartbeatCall, HeartbeatReply, Refusal, RegisterCall,
    RegisterReply, ServerTimers,
};
use gfs_schema::log::{Action, KnownDisk};
use gfs_schema::{DiskId, ErrorCode, Result};

use crate::leader::Leader;
use crate::servers::{Disk, Server, Standing};

const SERVERS_MAX: usize = 16_384;
const DISKS_PER_SERVER_MAX: usize = 256;
/// For an address and for a rack label.
const NAME_BYTES_MAX: usize = 300;

impl Leader {
    pub fn register(&self, call: RegisterCall) -> Result<RegisterReply> {
        let RegisterCall { address, rack, host } = call;
        if address.is_empty() || address.len().max(rack.len()) > NAME_BYTES_MAX {
            let rule = format!(
                "a server needs an address, and that and its rack have at most {NAME_BYTES_MAX} bytes"
            );
            return Err(ErrorCode::Invalid.because(rule));
        }
        self.check_chunkserver_level(host.supported_level)?;
        let mut servers = self.servers.borrow_mut();
        if servers.by_address.len() >= SERVERS_MAX && !servers.by_address.contains_key(&address) {
            return Err(
                ErrorCode::Busy.because(format!("a cluster has at most {SERVERS_MAX} servers"))
            );
        }
        tracing::info!(event = "server_registered", address, rack, "a chunkserver registered");
        let (ticket, heard) = (gfs_host::random().max(1), self.clock());
        servers
            .by_address
            .insert(address, Server { rack, host, ticket, heard, ..Server::default() });
        let timers = ServerTimers {
            heartbeat_ms: self.timers.heartbeat.as_millis() as u64,
            peer_timeout_ms: self.timers.peer_timeout.as_millis() as u64,
        };
        let revoked = self.log.state().revoked().to_vec();
        Ok(RegisterReply { ticket, timers, tokens: self.signer().key(), revoked })
    }

    /// If this master leads, a quorum must have confirmed that since the call arrived.
    pub fn heartbeat(&self, call: HeartbeatCall) -> Result<HeartbeatReply> {
        let address = self.hear(&call)?;
        let (mut reply, mut unusable, mut listed) =
            (HeartbeatReply::default(), Vec::new(), Vec::new());
        for report in call.disks {
            let id = report.info.id;
            if id == DiskId::NONE {
                unusable.push(report.info);
            } else if let Err(error) = self.admit(&address, &report) {
                let (state, problem) = (DiskState::Refused, error.to_string());
                unusable.push(DiskInfo { state, problem, ..report.info });
                reply.refused.push(Refusal { disk: id, error });
            } else {
                self.check_continuous(&address, id)?;
                self.take_report(&address, call.ticket, report);
                listed.push(id);
            }
        }
        self.note_unlisted(&address, &listed, unusable);
        self.review_grace();
        (reply.leading, reply.masters) = (self.leads(), self.log.addresses());
        reply.tokens = self.signer().key();
        reply.revoked = self
            .log
            .state()
            .revoked()
            .get(call.revocations as usize..)
            .unwrap_or_default()
            .to_vec();
        reply.extended = call.leases.into_iter().filter(|lease| self.extend_lease(lease)).collect();
        if self.trusts_own_history() {
            // Before now, a mark of ours could overwrite the one that would expose a rollback.
            reply.mark = Some(self.log.state().mark());
            reply.garbage = listed.iter().flat_map(|&disk| self.take_garbage(disk)).collect();
        }
        Ok(reply)
    }

    /// Returns the address of the server whose heartbeat this is.
    fn hear(&self, call: &HeartbeatCall) -> Result<String> {
        let mut servers = self.servers.borrow_mut();
        let mut all = servers.by_address.iter_mut();
        let Some((address, server)) =
            all.find(|(_, it)| it.ticket == call.ticket && it.ticket != 0 && !it.outdated)
        else {
            return Err(ErrorCode::Unregistered.because("the master does not know this ticket"));
        };
        self.check_chunkserver_level(server.host.supported_level)?;
        if call.sequence <= server.sequence || call.disks.len() > DISKS_PER_SERVER_MAX {
            return Err(ErrorCode::Invalid.because("the heartbeat is late, or has too many disks"));
        }
        (server.sequence, server.heard, server.load) = (call.sequence, self.clock(), call.load);
        Ok(address.clone())
    }

    fn admit(&self, address: &str, report: &DiskReport) -> Result<()> {
        let (id, cluster) = (report.info.id, self.log.cluster());
        if report.cluster != cluster {
            return Err(ErrorCode::WrongCluster.because(format!(
                "the disk belongs to cluster {}, and this master to {cluster}; start the master from \
                 that cluster's folder, or point this server at it. Nothing on the disk is changed",
                report.cluster
            )));
        }
        if self.leads() {
            self.check_mark(id, address, report.mark);
        }
        // A disk that has moved is taken over as soon as its old server has stopped reporting it.
        if let Some(disk) = self.servers.borrow().disks.get(&id)
            && disk.address != address
            && disk.ticket != 0
            && self.clock() - disk.heard <= self.timers.report_lag()
        {
            return Err(ErrorCode::Exists.because(format!(
                "disk {id} is in use at {}; a copy of a disk does not count, so format a new one",
                disk.address
            )));
        }
        Ok(())
    }

    /// A server reports a disk in full once for each ticket. If the master has dropped that since,
    /// because the disk was forgotten or turned up elsewhere, the server must register again.
    fn check_continuous(&self, address: &str, id: DiskId) -> Result<()> {
        let mut servers = self.servers.borrow_mut();
        let known_under = servers.disks.get(&id).map(|disk| disk.ticket);
        let server = servers.by_address.get_mut(address).expect("the server was just heard");
        if !server.reported.insert(id) && known_under != Some(server.ticket) {
            server.ticket = 0;
            return Err(ErrorCode::Unregistered.because(format!("disk {id} must report afresh")));
        }
        Ok(())
    }

    fn take_report(&self, address: &str, ticket: u64, report: DiskReport) {
        let (id, clock) = (report.info.id, self.clock());
        let (mut servers, mut locations) = (self.servers.borrow_mut(), self.locations.borrow_mut());
        let new = || Disk { last_serving: clock, ..Disk::new(address.into(), DiskInfo::default()) };
        let disk = servers.disks.entry(id).or_insert_with(new);
        if disk.ticket != ticket {
            (disk.address, disk.ticket) = (address.into(), ticket);
            (disk.since, disk.complete, disk.shunned_until) = (now(), false, clock);
            locations.begin_report(id);
        }
        (disk.info, disk.heard, disk.seems_down) = (report.info, clock, false);
        (disk.mark, disk.fresh) = (report.mark, true);
        if disk.info.state == DiskState::Serving {
            disk.last_serving = clock;
        }
        for replica in report.changed {
            let is_news = locations.report(id, replica);
            // All of a disk's first report is reviewed when it ends.
            if disk.complete || (disk.known_whole && is_news) {
                self.repairs.review([replica.handle]);
            }
        }
        report.removed.iter().for_each(|&handle| locations.remove(id, handle));
        self.repairs.review(report.removed);
        if report.complete && !disk.complete {
            if locations.end_report(id) || !disk.known_whole {
                self.repairs.review_disk(id);
            }
            (disk.complete, disk.known_whole) = (true, true);
        }
        drop((servers, locations));
        self.review_disk(id);
    }

    /// Marks the server's other disks as missing.
    fn note_unlisted(&self, address: &str, listed: &[DiskId], unusable: Vec<DiskInfo>) {
        let mut servers = self.servers.borrow_mut();
        let mut missing = Vec::new();
        for (id, disk) in servers.disks.iter_mut().filter(|(_, disk)| disk.address == address) {
            if !listed.contains(id) {
                let folder = unusable.iter().find(|folder| folder.path == disk.info.path);
                let problem =
                    folder.map_or("its server no longer has it", |folder| &folder.problem);
                (disk.info.state, disk.info.problem) = (DiskState::Missing, problem.into());
                missing.push(*id);
            }
        }
        if let Some(server) = servers.by_address.get_mut(address) {
            server.unusable = unusable;
        }
        drop(servers);
        missing.into_iter().for_each(|id| self.review_disk(id));
    }

    pub fn notice_silence(&self) {
        let disks: Vec<DiskId> = self.servers.borrow().disks.keys().copied().collect();
        disks.into_iter().for_each(|id| self.review_disk(id));
        let mut servers = self.servers.borrow_mut();
        servers.drop_empty_servers();
        servers.count_racks();
        self.repairs.review(self.locations.borrow_mut().tidy());
    }

    fn review_disk(&self, id: DiskId) {
        let mut servers = self.servers.borrow_mut();
        if !servers.review(id) {
            return;
        }
        let disk = &servers.disks[&id];
        let (address, path) = (&disk.address, &disk.info.path);
        match disk.standing {
            Standing::Up => tracing::info!(event = "disk_up", %id, address, path, "a disk serves"),
            Standing::Away => {
                tracing::warn!(event = "disk_away", %id, address, path, "a disk is away")
            }
            Standing::Lost => {
                tracing::warn!(event = "disk_lost", %id, address, path, "a disk is lost")
            }
        }
        self.repairs.review_disk(id);
        self.repairs.circumstances_changed();
    }

    /// Takes in what another leader has logged about disks.
    pub fn follow_log(&self) {
        self.log.take_touched();
        let (mut servers, state) = (self.servers.borrow_mut(), self.log.state());
        state.disks().for_each(|known| servers.expect(known));
        let forgotten =
            servers.disks.iter().filter(|(id, it)| it.logged && state.disk(**id).is_none());
        let forgotten: Vec<DiskId> = forgotten.map(|(id, _)| *id).collect();
        drop((servers, state));
        forgotten.into_iter().for_each(|id| self.drop_disk(id));
    }

    pub fn drop_disk(&self, id: DiskId) {
        let (mut servers, mut locations) = (self.servers.borrow_mut(), self.locations.borrow_mut());
        let disk = servers.disks.remove(&id).filter(|disk| disk.info.state != DiskState::Missing);
        if let Some(server) = disk.and_then(|disk| servers.by_address.get_mut(&disk.address)) {
            server.outdated = true;
        }
        locations.forget(id);
        self.repairs.review_disk(id);
    }

    /// Logs where each disk is, so that the next leader knows whom to wait for.
    pub async fn record_disks(&self) -> Result<()> {
        let _entries = self.disk_entries.lock().await;
        let changed: Vec<KnownDisk> = {
            let (servers, state) = (self.servers.borrow(), self.log.state());
            let entries = servers.disks.keys().filter_map(|&id| self.disk_entry(id));
            entries.filter(|entry| state.disk(entry.id) != Some(entry)).collect()
        };
        let proposals = changed.into_iter().map(|entry| self.propose(Action::SetDisk(entry)));
        futures::future::try_join_all(proposals).await.map(drop)
    }

    pub fn disk_entry(&self, id: DiskId) -> Option<KnownDisk> {
        let servers = self.servers.borrow();
        let disk = servers.disks.get(&id)?;
        let (address, rack) = (disk.address.clone(), servers.rack(disk).into());
        Some(KnownDisk { id, address, rack, path: disk.info.path.clone(), draining: disk.draining })
    }
}
