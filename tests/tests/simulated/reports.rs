//! The master's side of heartbeats, driven by a server that only reports.

use std::cell::Cell;
use std::time::Duration;

use gfs_client::Client;
use gfs_schema::cluster::{
    DiskInfo, DiskReport, DiskState, HeartbeatCall, HostInfo, RegisterCall, ReplicaReport,
};
use gfs_schema::{ChunkHandle, ClusterId, DiskId, ErrorCode, Result};
use gfs_tests::sim::{Cluster, Layout};
use gfs_wire::{MasterLink, Security};

use crate::rig::*;

const DISK: DiskId = DiskId(7);

struct Reporter {
    master: MasterLink,
    cluster: ClusterId,
    ticket: u64,
    sequence: Cell<u64>,
}

impl Reporter {
    async fn register(cluster: &Cluster<'_>, address: &str) -> Self {
        let (masters, patience) = (cluster.client_config().masters, Duration::from_secs(5));
        let id = MasterLink::client(masters.clone(), patience, Security::default())
            .cluster()
            .await
            .unwrap()
            .id;
        let master = MasterLink::server(masters, patience, Security::default());
        let host =
            HostInfo { supported_level: gfs_schema::level::LEVEL_MAX, ..HostInfo::default() };
        let call = RegisterCall { address: address.into(), host, ..RegisterCall::default() };
        let ticket = master.call(&call).await.unwrap().ticket;
        Self { master, cluster: id, ticket, sequence: Cell::new(0) }
    }

    /// Reports one replica, of a chunk that the master never made and so keeps.
    async fn report(&self, number: u64, complete: bool) -> Result<()> {
        let handle = ChunkHandle(u64::MAX - number);
        let disk = DiskReport {
            info: DiskInfo { id: DISK, state: DiskState::Serving, ..DiskInfo::default() },
            cluster: self.cluster,
            changed: vec![ReplicaReport { handle, ..ReplicaReport::default() }],
            complete,
            ..DiskReport::default()
        };
        self.sequence.update(|sequence| sequence + 1);
        let (ticket, sequence, disks) = (self.ticket, self.sequence.get(), vec![disk]);
        let call = HeartbeatCall { ticket, sequence, disks, ..HeartbeatCall::default() };
        self.master.call(&call).await.map(drop)
    }
}

async fn replicas(client: &Client) -> u64 {
    disk_status(&client.status().await.unwrap(), DISK).unwrap().replicas
}

#[test]
fn a_lost_reply_to_the_last_page_of_a_report_loses_no_location() {
    scenario(Layout::default(), async |cluster, client| {
        let server = Reporter::register(cluster, "reporter:1").await;
        for (number, complete) in [(1, false), (2, true), (2, false), (3, true)] {
            server.report(number, complete).await.unwrap();
        }
        assert_eq!(replicas(client).await, 3);
    });
}

#[test]
fn a_server_that_gets_its_disk_back_from_a_twin_must_report_it_in_full() {
    scenario(Layout::default(), async |cluster, client| {
        let first = Reporter::register(cluster, "first:1").await;
        let twin = Reporter::register(cluster, "twin:1").await;
        // Long enough to lose the disk. Twice this is still short of being dead.
        let silence = cluster.layout.timers.heartbeat.mul_f64(3.6);
        first.report(1, true).await.unwrap();
        gfs_host::sleep(silence).await;
        twin.report(2, true).await.unwrap();
        gfs_host::sleep(silence).await;
        let error = first.report(3, true).await.unwrap_err();
        assert!(
            error.code == ErrorCode::Unregistered && error.message.contains("afresh"),
            "{error}"
        );
        assert_eq!(replicas(client).await, 1);
    });
}
