//! How registrations and heartbeats change the table of servers. No I/O.

use gfs_schema::cluster::{DiskInfo, DiskState, HeartbeatCall, RegisterCall};
use gfs_schema::common::Mark;
use gfs_schema::level::stated;
use gfs_schema::{DiskId, ErrorCode, Result};

use super::disk::Disk;
use super::servers::{Server, Servers};

const SERVERS_MAX: usize = 16_384;
const DISKS_PER_SERVER_MAX: usize = 256;
/// The limit on an address and on a rack label.
const NAME_BYTES_MAX: usize = 300;

/// Refuses a chunkserver whose highest level, `supported`, is below the cluster's.
fn check_level(level: u32, supported: u32) -> Result<()> {
    let supported = stated(supported);
    if supported < level {
        return Err(ErrorCode::Invalid.because(format_args!(
            "the cluster is at feature level {level}, and this chunkserver supports only level \
             {supported}; upgrade it. Nothing on its disks is changed"
        )));
    }
    Ok(())
}

impl Servers {
    /// Gives the server's ticket. `level` is the cluster's.
    pub(super) fn register(&mut self, call: RegisterCall, level: u32) -> Result<u64> {
        let RegisterCall { address, rack, host } = call;
        if address.is_empty() || address.len().max(rack.len()) > NAME_BYTES_MAX {
            let rule = format!(
                "a server needs an address, and that and its rack have at most {NAME_BYTES_MAX} bytes"
            );
            return Err(ErrorCode::Invalid.because(rule));
        }
        check_level(level, host.supported_level)?;
        if self.by_address.len() >= SERVERS_MAX && !self.has_server(&address) {
            let rule = format!("a cluster has at most {SERVERS_MAX} servers");
            return Err(ErrorCode::Busy.because(rule));
        }
        tracing::info!(event = "server_registered", address, rack, "a chunkserver registered");
        let (ticket, heard) = (gfs_host::random().max(1), self.clock);
        let Server { ticket: old, disks, .. } =
            self.by_address.remove(&address).unwrap_or_default();
        self.by_ticket.remove(&old);
        self.by_ticket.insert(ticket, address.clone());
        self.by_address
            .insert(address, Server { rack, host, ticket, heard, disks, ..Server::default() });
        self.invalidate_rack_count();
        Ok(ticket)
    }

    /// Returns the address of the server whose heartbeat this is. `level` is the cluster's.
    pub(super) fn hear(&mut self, call: &HeartbeatCall, level: u32) -> Result<String> {
        let found = self.by_ticket.get(&call.ticket).and_then(|address| {
            Some((address, self.by_address.get_mut(address).filter(|it| !it.outdated)?))
        });
        let Some((address, server)) = found else {
            return Err(ErrorCode::Unregistered.because("the master does not know this ticket"));
        };
        check_level(level, server.host.supported_level)?;
        if call.sequence <= server.sequence || call.disks.len() > DISKS_PER_SERVER_MAX {
            return Err(ErrorCode::Invalid.because("the heartbeat is late, or has too many disks"));
        }
        (server.sequence, server.heard, server.load) = (call.sequence, self.clock, call.load);
        Ok(address.clone())
    }

    /// A disk that has moved is taken over as soon as its old server has stopped reporting it.
    pub(super) fn check_not_elsewhere(&self, address: &str, id: DiskId) -> Result<()> {
        if let Some(disk) = self.disk(id)
            && disk.address != address
            && disk.ticket != 0
            && self.clock - disk.heard <= self.timers.report_lag()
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
    pub(super) fn check_continuous(&mut self, address: &str, id: DiskId) -> Result<()> {
        let known_under = self.disk(id).map(|disk| disk.ticket);
        let server = self.by_address.get_mut(address).expect("the server was just heard");
        if !server.reported.insert(id) && known_under != Some(server.ticket) {
            self.by_ticket.remove(&std::mem::take(&mut server.ticket));
            return Err(ErrorCode::Unregistered.because(format!("disk {id} must report afresh")));
        }
        Ok(())
    }

    /// Notes a disk of a heartbeat. Tells whether this begins its full report under a new ticket.
    pub(super) fn hear_disk(
        &mut self,
        address: &str,
        ticket: u64,
        info: DiskInfo,
        mark: Mark,
    ) -> bool {
        let (id, clock) = (info.id, self.clock);
        let is_first = self.disk(id).is_none_or(|disk| disk.ticket != ticket);
        if is_first {
            let new = || Disk::new(String::new(), DiskInfo::default(), clock);
            let disk = Disk {
                address: address.into(),
                ticket,
                since: gfs_host::now(),
                complete: false,
                shunned_until: clock,
                ..self.take_disk(id).unwrap_or_else(new)
            };
            self.add_disk(id, disk);
        }
        self.update(id, |disk| {
            if info.state == DiskState::Serving {
                disk.last_serving = clock;
            }
            (disk.info, disk.heard, disk.seems_down) = (info, clock, false);
            (disk.mark, disk.fresh) = (mark, true);
        });
        is_first
    }

    /// Marks the server's disks that are not `listed` as missing, and returns them.
    pub(super) fn note_unlisted(
        &mut self,
        address: &str,
        listed: &[DiskId],
        unusable: Vec<DiskInfo>,
    ) -> Vec<DiskId> {
        let own = self.by_address[address].disks.iter().copied();
        let missing: Vec<DiskId> = own.filter(|id| !listed.contains(id)).collect();
        for &id in &missing {
            self.update(id, |disk| {
                let folder = unusable.iter().find(|folder| folder.path == disk.info.path);
                let problem = folder.map_or("its server no longer has it", |it| &it.problem);
                (disk.info.state, disk.info.problem) = (DiskState::Missing, problem.into());
            });
        }
        self.by_address.get_mut(address).expect("the server was just heard").unusable = unusable;
        missing
    }
}
