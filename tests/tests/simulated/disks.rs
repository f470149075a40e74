//! Disks that are missing, full, hung, drained or new.

use std::time::Duration;

use gfs_client::ErrorKind;
use gfs_client::cluster::{DiskState, Order, Status};
use gfs_client::{RemoveOptions, Result};
use gfs_machine::Health;
use gfs_tests::sim::{Layout, eventually};

use crate::rig::*;

#[test]
fn unmounted_disk_is_shown_as_missing_and_its_folder_stays_empty() {
    scenario(Layout { disks_per_server: 2, ..Layout::default() }, async |cluster, client| {
        let bytes = put(client, "/f", 4 * CHUNK).await;
        let server = &cluster.servers()[0];
        let (lost, kept) = (server.drive(0), server.drive(1));
        server.kill();
        server.machine.unmount(&lost.path);
        server.start();
        await_status(client, "the disk is missing", |status| {
            let mut disks = status.servers.iter().flat_map(|server| &server.disks);
            disks.any(|disk| {
                disk.info.state == DiskState::Missing && lost.path.ends_with(&disk.info.path)
            })
        })
        .await;
        put(client, "/g", CHUNK).await;
        await_whole(client, "/g").await;
        until("the other disk has everything", || kept.chunks().len() == 5).await;
        assert_holds(client, "/f", &bytes).await;
        assert!(server.machine.files(&lost.path).is_empty());
    });
}

#[test]
fn full_disks_say_so_still_read_and_delete_and_then_take_writes_again() {
    scenario(Layout { disk_bytes: 12 << 20, ..Layout::default() }, async |cluster, client| {
        let mut files = Vec::new();
        let error = loop {
            let path = format!("/f{}", files.len());
            match try_put(client, &path, 2 * CHUNK + 100).await {
                Ok(bytes) => files.push((path, bytes)),
                Err(error) => break error,
            }
        };
        assert_eq!(error.cause_kind(), ErrorKind::NoSpace, "{error}");
        assert!(files.len() > 4);
        // Something else takes the reserve as well.
        cluster.drives().iter().for_each(|drive| drive.disk.set_capacity(drive.disk.used_bytes()));
        cluster.nodes().iter().for_each(|node| node.restart());
        for (path, bytes) in &files {
            assert_holds(client, path, bytes).await;
        }
        let error = try_put(client, "/more", CHUNK).await.unwrap_err();
        assert_eq!(error.cause_kind(), ErrorKind::NoSpace, "{error}");
        for (path, _) in &files {
            client.remove_with(path, RemoveOptions::new().purge(true)).await.unwrap();
        }
        let bytes =
            eventually("a write works", async || try_put(client, "/new", CHUNK).await.ok()).await;
        assert_holds(client, "/new", &bytes).await;
    });
}

#[test]
fn work_leaves_a_hung_disk_within_seconds_and_memory_stays_bounded() {
    for member in 0..3 {
        play(member as u64, &servers(4), async |cluster, client| {
            let (file, record) = (client.create("/f").await.unwrap(), vec![7; 60 * KIB]);
            file.append(&record).await.unwrap();
            let (server, drive) =
                cluster.find(first_chunk(client, "/f").await.replicas[member].disk);
            drive.disk.set_health(Health::Hung);
            let began = gfs_host::now();
            file.append(&record).await.unwrap();
            assert!(
                began.elapsed() < cluster.layout.store.stall_after * 3,
                "{:?}",
                began.elapsed()
            );
            for _ in 0..100 {
                file.append(&record).await.unwrap();
            }
            let is_stalled = |status: &Status| {
                disk_status(status, drive.id)
                    .is_some_and(|disk| disk.info.state == DiskState::Stalled)
            };
            let status = await_status(client, "the disk is shown as stalled", is_stalled).await;
            let report = status.servers.iter().find(|it| it.address == server.address()).unwrap();
            assert!(report.alive && report.load.request_bytes <= 2 * record.len() as u64);
            assert_holds(client, "/f", &record.repeat(102)).await;
            drive.disk.set_health(Health::Good);
            await_whole(client, "/f").await;
        });
    }
}

#[test]
fn read_with_every_chunkserver_stopped_fails_in_time_and_names_each_address() {
    for power_cut in [false, true] {
        scenario(Layout::default(), async |cluster, _| {
            let deadline = Duration::from_secs(10);
            let client = impatient_client(cluster, deadline).await;
            put(&client, "/f", CHUNK).await;
            for server in cluster.servers() {
                if power_cut { server.machine.cut_power() } else { server.kill() }
            }
            // Before the master has noticed, and after.
            for _ in 0..2 {
                let began = gfs_host::now();
                let outcome: Result<usize> = get(&client, "/f").await.map(|bytes| bytes.len());
                let message = outcome.unwrap_err().to_string();
                assert!(began.elapsed() < deadline + Duration::from_secs(1));
                for server in cluster.servers() {
                    assert!(message.contains(&server.address()), "{message}");
                }
            }
        });
    }
}

#[test]
fn drained_disk_is_emptied_while_its_chunks_keep_their_goal() {
    scenario(servers(4), async |cluster, client| {
        let (bytes, drive) = (put(client, "/f", 6 * CHUNK).await, cluster.drives().remove(0));
        assert!(!drive.chunks().is_empty());
        client.administer(Order::Drain { disks: vec![drive.id], draining: true }).await.unwrap();
        until("the disk is empty", || {
            assert!(stored(cluster) >= 18);
            drive.chunks().is_empty()
        })
        .await;
        put(client, "/g", 4 * CHUNK).await;
        assert!(drive.chunks().is_empty());
        cluster.servers()[0].kill();
        assert!(client.check("/f", true).await.unwrap().is_healthy());
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn disk_added_to_a_running_server_takes_over_from_a_drained_one() {
    scenario(Layout::default(), async |cluster, client| {
        put(client, "/f", 3 * CHUNK).await;
        let server = &cluster.servers()[0];
        let (old, new) = (server.drive(0), cluster.add_drive(server).await.unwrap());
        let path = new.path.display().to_string();
        client.administer(Order::AddDisk { server: server.address(), path }).await.unwrap();
        client.administer(Order::Drain { disks: vec![old.id], draining: true }).await.unwrap();
        until("the chunks have moved", || old.chunks().is_empty() && new.chunks().len() == 3).await;
        await_whole(client, "/f").await;
    });
}
