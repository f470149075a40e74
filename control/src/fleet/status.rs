//! The chunkservers' part of the cluster's status.

use gfs_schema::cluster::{DiskState, Load};
use gfs_schema::level::stated;
use gfs_schema::master::{DiskStatus, ServerStatus};

use super::Fleet;
use super::servers::{Server, Servers};

impl Fleet {
    pub fn server_statuses(&self) -> Vec<ServerStatus> {
        let servers = self.servers();
        let all = servers.by_address.iter();
        all.map(|(address, server)| self.server_status(&servers, address, server)).collect()
    }

    /// Of each chunkserver, at its last heartbeat.
    pub fn loads(&self) -> Vec<(String, Load)> {
        self.servers().by_address.iter().map(|(address, it)| (address.clone(), it.load)).collect()
    }

    /// The address of each master and chunkserver, with its highest level or 0 if it has not said.
    pub fn supported_levels(&self) -> Vec<(String, u32)> {
        let masters = self.log.masters().into_iter();
        let masters =
            masters.map(|it| (it.address, if it.reachable { it.supported_level } else { 0 }));
        let servers = self.servers();
        let chunkservers = servers.by_address.iter().map(|(address, server)| {
            let has_said = servers.is_alive(server);
            (address.clone(), if has_said { stated(server.host.supported_level) } else { 0 })
        });
        masters.chain(chunkservers).collect()
    }

    fn server_status(&self, servers: &Servers, address: &str, server: &Server) -> ServerStatus {
        let locations = self.locations.borrow();
        let own = server.disks.iter().map(|id| (id, &servers[*id]));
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

/// An alarm for each disk that the master has refused.
pub fn refusals(servers: &[ServerStatus]) -> impl Iterator<Item = String> {
    servers.iter().filter(|server| server.alive).flat_map(|server| {
        let refused = server.disks.iter().filter(|disk| disk.info.state == DiskState::Refused);
        refused.map(|disk| format!("{} {}: {}", server.address, disk.info.path, disk.info.problem))
    })
}
