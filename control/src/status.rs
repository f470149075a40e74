//! The cluster's health, for `gfs status`.

use gfs_schema::Result;
use gfs_schema::cluster::DiskState;
use gfs_schema::master::{DiskStatus, ServerStatus, Status};

use crate::leader::Leader;
use crate::servers::{Server, Servers};

impl Leader {
    pub async fn status(&self) -> Result<Status> {
        self.wait_for_reports().await;
        self.log.confirm().await?;
        let unreviewed = if self.leads() { self.review_all().await } else { None };
        let (state, servers) = (self.log.state(), self.servers.borrow());
        let counts = state.counts();
        let listed = servers
            .by_address
            .iter()
            .map(|(address, it)| self.server_status(&servers, address, it));
        let listed: Vec<ServerStatus> = listed.collect();
        let hindrance = self.hindrance();
        let mut status = Status {
            cluster: self.cluster_info(),
            writable: hindrance.is_none() && self.log.check_room().is_ok(),
            alarms: hindrance
                .into_iter()
                .chain(self.log.alarm())
                .chain(unreviewed)
                .chain(refusals(&listed))
                .collect(),
            servers: listed,
            masters: self.log.masters(),
            files: counts.files,
            directories: counts.directories,
            trash_entries: counts.trash_entries,
            chunks: counts.chunks,
            open_chunks: counts.open_chunks,
            clone_limits: state.clone_limits(),
            revoked: state.revoked().to_vec(),
            supported_level: self.supported_level(),
            ..Status::default()
        };
        self.repairs.describe(&mut status);
        Ok(status)
    }

    /// Why a new file could not be written.
    fn hindrance(&self) -> Option<String> {
        if !self.leads() {
            let note = "this is one master's shadow view: it may lag, and it does not judge chunks";
            return Some(note.into());
        }
        if let Some(hold) = &*self.hold.borrow() {
            return Some(hold.to_string());
        }
        self.lack_of_servers()
    }

    fn server_status(&self, servers: &Servers, address: &str, server: &Server) -> ServerStatus {
        let locations = self.locations.borrow();
        let own = servers.disks.iter().filter(|(_, disk)| disk.address == address);
        let mut disks: Vec<DiskStatus> = own
            .map(|(id, disk)| DiskStatus {
                info: disk.info.clone(),
                draining: disk.draining,
                replicas: locations.count_on(*id) as u64,
            })
            .collect();
        for folder in &server.unusable {
            // A missing folder is shown once, as the disk that used to be in it.
            if folder.state == DiskState::Refused
                || disks.iter().all(|it| it.info.path != folder.path)
            {
                disks.push(DiskStatus { info: folder.clone(), ..DiskStatus::default() });
            }
        }
        disks.sort_by(|a, b| a.info.path.cmp(&b.info.path));
        ServerStatus {
            address: address.into(),
            rack: server.rack.clone(),
            alive: servers.is_alive(server),
            silent_ms: (self.clock() - server.heard).as_millis() as u64,
            host: server.host.clone(),
            load: server.load,
            disks,
        }
    }
}

fn refusals(servers: &[ServerStatus]) -> impl Iterator<Item = String> {
    servers.iter().filter(|server| server.alive).flat_map(|server| {
        let refused = server.disks.iter().filter(|disk| disk.info.state == DiskState::Refused);
        refused.map(|disk| format!("{} {}: {}", server.address, disk.info.path, disk.info.problem))
    })
}
