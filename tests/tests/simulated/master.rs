//! The master's folder, its disk, its pauses and its clock.

use std::time::Duration;

use gfs_client::{Client, ErrorKind, RemoveOptions};
use gfs_machine::Health;
use gfs_schema::bulk::{Mutate, Operation};
use gfs_schema::chunkserver::Sequence;
use gfs_schema::{Error, ErrorCode, Payload, ProducerId};
use gfs_tests::sim::{Cluster, Layout, events, eventually};
use gfs_wire::Peers;

use crate::cuts::{log_file, tear_next_record};
use crate::rig::*;

async fn await_exit(cluster: &Cluster<'_>) -> Error {
    eventually("the master exits", async || cluster.master.take_exit()).await
}

async fn make_directories(client: &Client, prefix: &str, count: usize) {
    for number in 0..count {
        client.create_dir(format!("/{prefix}{number}")).await.unwrap();
    }
}

#[test]
fn master_from_an_old_copy_reports_it_and_holds_writes_and_deletions() {
    scenario(Layout::default(), async |cluster, client| {
        let (master, folder) = (&cluster.master, cluster.master.drive(0).path);
        let old_bytes = put(client, "/old", CHUNK).await;
        let old = master.machine.copy_out(&folder);
        let new_bytes = put(client, "/new", CHUNK).await;
        master.kill();
        let new = master.machine.copy_out(&folder);
        master.machine.copy_in(&folder, &old);
        master.start();
        await_status(client, "the alarm is up", |status| {
            !status.alarms.is_empty() && !status.writable
        })
        .await;
        assert_eq!(try_put(client, "/more", 10).await.unwrap_err().kind(), ErrorKind::ReadOnly);
        let purge = client.remove_with("/old", RemoveOptions::new().purge(true)).await;
        assert_eq!(purge.unwrap_err().kind(), ErrorKind::ReadOnly);
        idle(60).await;
        assert_eq!(stored(cluster), 6);
        master.kill();
        master.machine.copy_in(&folder, &new);
        master.start();
        assert_holds(client, "/old", &old_bytes).await;
        assert_holds(client, "/new", &new_bytes).await;
        put(client, "/more", 10).await;
    });
}

#[test]
fn master_on_an_empty_folder_or_of_another_cluster_removes_no_chunk() {
    scenario(Layout::default(), async |cluster, client| {
        let (master, folder) = (&cluster.master, cluster.master.drive(0).path);
        let bytes = put(client, "/f", CHUNK).await;
        master.kill();
        let own = master.machine.copy_out(&folder);
        master.machine.remove_all(&folder);
        master.start();
        let refusal = await_exit(cluster).await.message;
        assert!(refusal.contains("/master") && refusal.contains("format"), "{refusal}");
        assert!(master.machine.files(&folder).is_empty());

        let target = folder.clone();
        let format = async move { gfs_control::format(&target, CHUNK as u64).await };
        master.machine.process("format").run(format).await.unwrap().unwrap();
        master.start();
        let stranger = cluster.client().await;
        let status = await_status(&stranger, "the disks are refused", |status| {
            let disks = status.servers.iter().flat_map(|server| &server.disks);
            disks.filter(|disk| disk.info.problem.contains("cluster")).count() == 3
        });
        assert!(!status.await.writable);
        idle(60).await;
        assert_eq!(stored(cluster), 3);

        master.kill();
        master.machine.copy_in(&folder, &own);
        master.start();
        assert_holds(&cluster.client().await, "/f", &bytes).await;
    });
}

#[test]
fn half_a_record_at_the_end_of_the_log_is_dropped_and_a_flip_in_the_middle_is_refused() {
    scenario(
        Layout { checkpoint_log_bytes: 1 << 30, ..Layout::default() },
        async |cluster, client| {
            let master = &cluster.master;
            make_directories(client, "a", 10).await;
            let hasty = impatient_client(cluster, Duration::from_secs(1)).await;
            let name = format!("/{}", "x".repeat(200));
            tear_next_record(master, async || hasty.create_dir(&name).await.unwrap_err()).await;
            master.start();
            assert_eq!(client.list("/").await.unwrap().len(), 10);
            assert_eq!(events::count("master_log_torn"), 1);

            make_directories(client, "b", 10).await;
            master.kill();
            master.machine.flip_bits(log_file(master), 4 * 4096 + 32, 1);
            let damaged = master.machine.read_file(log_file(master));
            master.start();
            let refusal = await_exit(cluster).await.message;
            assert!(refusal.contains("log-"), "{refusal}");
            assert!(master.machine.read_file(log_file(master)) == damaged);
        },
    );
}

#[test]
fn failing_checkpoints_raise_an_alarm_and_a_failing_log_stops_the_master() {
    scenario(
        Layout { checkpoint_log_bytes: 2 << 10, ..Layout::default() },
        async |cluster, client| {
            let (master, disk) = (&cluster.master, cluster.master.drive(0).disk);
            disk.fail_writes_to(Some("checkpoint"));
            make_directories(client, "d", 50).await;
            await_status(client, "the alarm is up", |status| {
                status.alarms.concat().contains("checkpoint")
            })
            .await;
            disk.set_health(Health::WritesFail);
            let hasty = impatient_client(cluster, Duration::from_secs(2)).await;
            hasty.create_dir("/never").await.unwrap_err();
            await_exit(cluster).await;
            master.machine.cut_power();
            disk.set_health(Health::Good);
            disk.fail_writes_to(None);
            master.start();
            assert_eq!(client.list("/").await.unwrap().len(), 50);
        },
    );
}

fn copies_and_removals() -> (u64, u64) {
    (events::count("replica_copied"), events::count("replica_removed"))
}

/// Writes a file, and gives rebalancing time to come to rest.
async fn put_and_rest(client: &Client) -> (Vec<u8>, (u64, u64)) {
    let bytes = put(client, "/f", 6 * CHUNK).await;
    idle(20).await;
    (bytes, copies_and_removals())
}

#[test]
fn master_declares_nobody_dead_for_its_own_pause() {
    scenario(servers(5), async |cluster, client| {
        let (_, before) = put_and_rest(client).await;
        let process = cluster.master.process().unwrap();
        process.pause();
        gfs_host::sleep(cluster.layout.timers.dead_after * 10).await;
        process.resume();
        for _ in 0..100 {
            assert!(client.status().await.unwrap().servers.iter().all(|server| server.alive));
            gfs_host::sleep(Duration::from_millis(50)).await;
        }
        assert_eq!(copies_and_removals(), before);
    });
}

#[test]
fn restarting_one_server_at_a_time_copies_and_deletes_nothing() {
    scenario(servers(5), async |cluster, client| {
        let (bytes, before) = put_and_rest(client).await;
        for node in cluster.nodes() {
            node.kill();
            gfs_host::sleep(cluster.layout.timers.dead_after / 2).await;
            node.start();
            assert_holds(client, "/f", &bytes).await;
        }
        idle(30).await;
        assert_eq!(copies_and_removals(), before);
    });
}

#[test]
fn master_that_starts_before_its_chunkservers_copies_and_deletes_nothing() {
    scenario(servers(5), async |cluster, client| {
        let (bytes, before) = put_and_rest(client).await;
        cluster.nodes().iter().for_each(|node| node.machine.cut_power());
        for node in cluster.nodes() {
            node.start();
            gfs_host::sleep(cluster.layout.timers.dead_after / 8).await;
        }
        idle(30).await;
        assert_holds(client, "/f", &bytes).await;
        assert_eq!(copies_and_removals(), before);
    });
}

#[test]
fn primary_that_resumes_after_losing_its_lease_cannot_write() {
    // With its clock all but stopped, the old primary believes that its lease still holds.
    for clock_rate in [1.0, 0.001] {
        scenario(Layout::default(), async |cluster, client| {
            let file = client.create("/f").await.unwrap();
            file.append(b"one ").await.unwrap();
            let old = lease(cluster, "/f").await;
            let (primary, _) = cluster.find(old.replicas[0].disk);
            primary.machine.set_clock_rate(clock_rate);
            primary.machine.shift_wall_clock(-86_400);
            primary.process().unwrap().pause();
            file.append(b"two ").await.unwrap();
            gfs_host::sleep(cluster.layout.timers.lease * 2).await;
            primary.machine.partition_from(&cluster.master.machine);
            primary.process().unwrap().resume();

            let sequence = Sequence { producer: ProducerId(1), number: 0, settled: 0 };
            let mutate =
                Mutate { version: old.chunk.version, sequence, append: true, ..Mutate::default() };
            let (peers, data) = (
                Peers::new(Duration::from_secs(60), Default::default()),
                Payload::new("late".into()),
            );
            let late = peers.call_at(&old.replicas[0], &old, Operation::Mutate(mutate), data).await;
            assert_eq!(late.unwrap_err().code, ErrorCode::NotPrimary);

            primary.machine.set_clock_rate(1.0);
            primary.restart();
            cluster.world.heal_network();
            file.append(b"three").await.unwrap();
            await_whole(client, "/f").await;
            assert_holds(client, "/f", b"one two three").await;
        });
    }
}

#[test]
fn a_client_whose_last_change_is_forgotten_learns_the_position_from_the_error() {
    let layout = Layout { checkpoint_log_bytes: 64 << 20, ..Layout::default() };
    play(0, &layout, async |cluster, idle| {
        idle.create_dir("/first").await.unwrap();
        let busy = cluster.client().await;
        for _ in 0..=gfs_control::state::REPLIES_MAX / 256 {
            let refused = futures::future::join_all((0..256).map(|_| busy.create_dir("/first")));
            assert!(refused.await.iter().all(Result::is_err));
        }
        let renewals = events::count("request_position_renewed");
        idle.create_dir("/second").await.unwrap();
        assert_eq!(events::count("request_position_renewed"), renewals + 1);
        assert_eq!(events::count("position_asked_for"), 0);
    });
}
