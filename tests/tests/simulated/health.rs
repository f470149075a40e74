//! What the cluster says about itself is true, and it gets over what passes.

use std::time::Duration;

use gfs_client::cluster::{DiskState, Order, Status};
use gfs_client::{Client, ErrorKind};
use gfs_control::Timers;
use gfs_tests::sim::{Cluster, Layout, events};

use crate::rig::*;

fn has_alarm(status: &Status, phrase: &str) -> bool {
    status.alarms.iter().any(|alarm| alarm.contains(phrase))
}

#[test]
fn a_replica_whose_file_is_removed_or_replaced_while_it_is_open_is_found_and_mended() {
    for is_replaced in [false, true] {
        scenario(Layout::default(), async |cluster, client| {
            let bytes = put(client, "/f", CHUNK).await;
            await_whole(client, "/f").await;
            let drive = cluster.drives().remove(0);
            let file = drive.chunk_file(first_chunk(client, "/f").await.chunk.handle);
            drive.machine.remove_all(&file);
            if is_replaced {
                drive.machine.write_file(&file, &[1; CHUNK]);
            }
            assert!(!client.check("/f", true).await.unwrap().is_healthy());
            await_whole(client, "/f").await;
            assert!(drive.machine.read_file(&file) == Some(bytes));
        });
    }
}

#[test]
fn a_replica_whose_file_is_removed_under_a_writer_is_mended_without_being_read() {
    scenario(Layout::default(), async |cluster, client| {
        let (log, record) = (client.create("/log").await.unwrap(), [7; 64 * KIB]);
        log.append(&record).await.unwrap();
        let drive = cluster.drives().remove(0);
        let file = drive.chunk_file(first_chunk(client, "/log").await.chunk.handle);
        drive.machine.remove_all(&file);
        log.append(&record).await.unwrap();
        log.close().await.unwrap();
        let whole = Some([record; 2].concat());
        until("the file is back", || drive.machine.read_file(&file) == whole).await;
    });
}

#[test]
fn a_disk_that_loses_its_label_a_journal_or_its_checkpoint_while_it_runs_has_failed() {
    for name in ["label", "journal-0-0", "journal-0-1", "checkpoint-0-"] {
        play(0, &servers(4), async |cluster, client| {
            let bytes = put(client, "/f", CHUNK).await;
            let (_, drive) = cluster.find(first_chunk(client, "/f").await.replicas[0].disk);
            let mut files = drive.metadata_files().into_iter();
            let file = files.find(|it| it.to_str().unwrap().contains(name)).unwrap();
            drive.machine.remove_all(file);
            let status = await_status(client, "the disk has failed", |status| {
                disk_status(status, drive.id).is_some_and(|it| it.info.state == DiskState::Failed)
            });
            let problem = disk_status(&status.await, drive.id).unwrap().info.problem.clone();
            assert!(problem.contains("removed"), "{problem}");
            until("the chunk is copied", || stored(cluster) == 4).await;
            assert_holds(client, "/f", &bytes).await;
        });
    }
}

#[test]
fn a_master_that_loses_a_file_while_it_runs_raises_an_alarm() {
    for name in ["/label", "/checkpoint"] {
        play(0, &Layout::default(), async |cluster, client| {
            for number in 0..10 {
                client.create_dir(format!("/{number}")).await.unwrap();
            }
            idle(5).await;
            assert_eq!(client.status().await.unwrap().alarms, [""; 0]);
            let mut files = cluster.master.machine.files("/master").into_iter();
            let file = files.find(|it| it.to_str().unwrap().contains(name)).unwrap();
            cluster.master.machine.remove_all(file);
            await_status(client, "it says so", |it| has_alarm(it, "gfs admin backup")).await;
        });
    }
}

#[test]
fn a_master_warns_before_its_disk_is_full_and_goes_on_when_there_is_room_again() {
    scenario(Layout::default(), async |cluster, client| {
        let (bytes, disk) = (put(client, "/f", SMALL).await, cluster.master.drive(0).disk);
        disk.set_capacity(disk.used_bytes() + 24 * KIB as u64);
        await_status(client, "it warns", |it| has_alarm(it, "nearly full")).await;

        disk.set_full(true);
        let impatient = impatient_client(cluster, Duration::from_secs(5)).await;
        impatient.create_dir("/first").await.unwrap_err();
        let refusal = impatient.create_dir("/second").await.unwrap_err();
        assert!(refusal.to_string().contains("disk is full"), "{refusal}");
        let status = client.status().await.unwrap();
        assert!(!status.writable && has_alarm(&status, "disk is full"), "{:?}", status.alarms);
        assert_holds(client, "/f", &bytes).await;

        disk.set_capacity(1 << 30);
        disk.set_full(false);
        let later = put(client, "/later", SMALL).await;
        await_status(client, "all is well", |it| it.writable && it.alarms.is_empty()).await;
        assert_eq!(events::count("server_exit"), 0);
        cluster.master.machine.cut_power();
        cluster.master.start();
        assert_holds(client, "/later", &later).await;
        assert_eq!(client.stat("/second").await.unwrap_err().kind(), ErrorKind::NotFound);
    });
}

#[test]
fn a_group_goes_on_without_a_master_whose_disk_is_full_and_names_it() {
    for leads in [false, true] {
        scenario(three(), async |cluster, client| {
            let full =
                if leads { cluster.leader().await } else { followers(cluster).await.remove(0) };
            full.drive(0).disk.set_full(true);
            for number in 0..5 {
                put(client, &format!("/{number}"), SMALL).await;
            }
            await_status(client, "the master is named", |status| {
                let mut masters = status.masters.iter();
                masters.any(|it| it.address == full.address() && it.problem.contains("is full"))
            })
            .await;
            full.drive(0).disk.set_full(false);
            await_in_step(client).await;
            assert_eq!(events::count("server_exit"), 0);
        });
    }
}

async fn drain(cluster: &Cluster<'_>, client: &Client, server: usize) -> gfs_client::Result<()> {
    let disks = vec![cluster.drives()[server].id];
    client.administer(Order::Drain { disks, draining: true }).await
}

#[test]
fn a_drain_that_would_stop_all_writes_is_refused() {
    play(0, &Layout::default(), async |cluster, client| {
        let disks = cluster.drives().iter().map(|drive| drive.id).collect();
        client.administer(Order::Drain { disks, draining: true }).await.unwrap_err();
        drain(cluster, client, 0).await.unwrap();
        let refusal = drain(cluster, client, 1).await.unwrap_err();
        assert!(refusal.to_string().contains("stop all writes"), "{refusal}");
        drain(cluster, client, 0).await.unwrap();
        put(client, "/f", SMALL).await;
    });
}

#[test]
fn the_alarm_names_what_stops_writes() {
    play(0, &Layout::default(), async |cluster, client| {
        drain(cluster, client, 0).await.unwrap();
        cluster.servers()[1].kill();
        let status = await_status(client, "writes stop", |it| !it.writable).await;
        assert!(has_alarm(&status, "1 draining") && has_alarm(&status, "1 not serving"));
        assert!(!has_alarm(&status, "space") && !has_alarm(&status, "full"));
        cluster.drives()[2].disk.set_full(true);
        await_status(client, "the full disk counts", |it| has_alarm(it, "1 full")).await;
    });
}

fn default_timers(masters: usize) -> Layout {
    let election_timeout = gfs_control::Config::new("".into(), String::new()).election_timeout;
    Layout { masters, timers: Timers::default(), election_timeout, ..Layout::default() }
}

#[test]
fn masters_with_a_round_trip_of_300_or_450_ms_keep_their_leader_and_can_elect_another() {
    for (masters, round_trip_ms) in [(3, 300), (5, 300), (3, 450)] {
        play(round_trip_ms, &default_timers(masters), async |cluster, client| {
            // A packet is delayed by both its sender and its receiver.
            let delay = Duration::from_millis(round_trip_ms) / 4;
            cluster.masters().iter().for_each(|master| master.machine.set_network_delay(delay));
            for round in 0..2 {
                put(client, &format!("/{round}"), SMALL).await;
                let offices = events::count("office_taken");
                idle(20).await;
                for number in 0..10 {
                    client.create_dir(format!("/{round}-{number}")).await.unwrap();
                }
                assert_eq!(events::count("office_taken"), offices);
                let leader = cluster.leader().await;
                leader.kill();
                await_event("office_taken", offices + 1).await;
                leader.start();
                await_in_step(client).await;
            }
        });
    }
}

#[test]
fn near_masters_replace_their_leader_in_under_one_and_a_half_seconds_on_average() {
    const ROUNDS: u32 = 30;
    play(0, &default_timers(3), async |cluster, client| {
        let mut total = Duration::ZERO;
        for _ in 0..ROUNDS {
            let (leader, offices) = (cluster.leader().await, events::count("office_taken"));
            gfs_host::sleep(Duration::from_millis(gfs_host::random() % 1000)).await;
            let start = gfs_host::now();
            leader.kill();
            await_event("office_taken", offices + 1).await;
            total += start.elapsed();
            leader.start();
            await_in_step(client).await;
        }
        println!("a failover takes {:?}", total / ROUNDS);
        assert!(total / ROUNDS < Duration::from_millis(1500));
    });
}
