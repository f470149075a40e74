//! Three masters: losing the leader, the network or the newest folders.

use std::time::Duration;

use futures::join;
use gfs_client::{Client, Config, ErrorKind, RemoveOptions};
use gfs_control::Timers;
use gfs_machine::{Health, World};
use gfs_tests::sim::{Cluster, Layout, events, eventually};

use crate::rig::*;

const TOO_FEW_TO_REBALANCE: usize = 3;

fn assert_undisturbed() {
    let harms = ["replica_copied", "replica_removed", "rollback_detected"];
    assert_eq!(harms.map(events::count), [0; 3]);
}

#[test]
fn with_the_default_timers_a_new_leader_takes_writes_within_three_seconds() {
    let defaults = gfs_control::Config::new("".into(), String::new());
    let (timers, election_timeout) = (Timers::default(), defaults.election_timeout);
    scenario(Layout { timers, election_timeout, ..three() }, async |cluster, client| {
        for round in 0..8 {
            let (leader, path) = (cluster.leader().await, format!("/{round}"));
            leader.kill();
            let start = gfs_host::now();
            let bytes = put(client, &path, 5 * KIB).await;
            assert!(start.elapsed() < Duration::from_secs(3), "{:?}", start.elapsed());
            assert_holds(client, &path, &bytes).await;
            leader.start();
            await_in_step(client).await;
            idle(2).await;
        }
    });
}

#[test]
fn appends_and_renames_take_effect_once_however_the_leader_is_lost() {
    scenario(three(), async |cluster, client| {
        let (file, done) = (client.create("/log").await.unwrap(), std::cell::Cell::new(false));
        client.create_dir("/0").await.unwrap();
        let work = async {
            let (mut expected, mut number) = (Vec::new(), 0);
            while !done.get() {
                let record = vec![number as u8; 20 * KIB];
                assert_eq!(file.append(&record).await.unwrap(), expected.len() as u64);
                expected.extend(record);
                client.rename_new(format!("/{number}"), format!("/{}", number + 1)).await.unwrap();
                number += 1;
                gfs_host::sleep(Duration::from_millis(100)).await;
            }
            expected
        };
        let harm = async {
            for round in 0..8 {
                let leader = cluster.leader().await;
                match round % 4 {
                    0 => leader.kill(),
                    1 => leader.machine.cut_power(),
                    2 => leader.machine.isolate(),
                    _ => leader.process().unwrap().pause(),
                }
                assert_ne!(cluster.leader().await.name(), leader.name());
                idle(1).await;
                leader.machine.rejoin();
                leader.process().inspect(|process| process.resume());
                leader.start();
                await_in_step(client).await;
            }
            done.set(true);
        };
        let (expected, ()) = join!(work, harm);
        assert_holds(client, "/log", &expected).await;
        assert_eq!(events::count("rollback_detected"), 0);
    });
}

#[test]
fn a_new_leader_knows_where_chunks_are_and_disturbs_none() {
    scenario(Layout { servers: 5, ..three() }, async |cluster, client| {
        let bytes = put(client, "/f", TOO_FEW_TO_REBALANCE * CHUNK).await;
        await_in_step(client).await;
        idle(1).await;
        let (leader, registered) = (cluster.leader().await, events::count("server_registered"));
        leader.kill();
        let status = client.status().await.unwrap();
        assert!(status.servers.iter().all(|server| server.alive) && status.below_goal == 0);
        assert!(client.locate("/f").await.unwrap().iter().all(|it| it.replicas.len() == 3));
        idle(30).await;
        assert_holds(client, "/f", &bytes).await;
        assert_eq!(events::count("server_registered"), registered);
        assert_eq!(events::count("disk_away"), 0);
        assert_undisturbed();
    });
}

#[test]
fn a_deposed_leader_and_a_lagging_follower_take_nothing_newer_for_a_rollback_or_an_orphan() {
    scenario(Layout { masters: 5, ..three() }, async |cluster, client| {
        idle(5).await;
        let behind = [cluster.leader().await, followers(cluster).await.remove(0)];
        // Both still hear from the chunkservers.
        for master in &behind {
            cluster
                .masters()
                .iter()
                .for_each(|other| master.machine.partition_from(&other.machine));
        }
        let bytes = put(client, "/new", 3 * CHUNK).await;
        idle(20).await;
        cluster.world.heal_network();
        for master in &behind {
            let id = cluster.member_id(master).await.unwrap();
            client.administer(gfs_client::cluster::Order::HandOver(id)).await.unwrap();
            idle(10).await;
            assert!(client.status().await.unwrap().writable);
        }
        assert_holds(client, "/new", &bytes).await;
        assert_undisturbed();
    });
}

#[test]
fn an_isolated_leader_serves_no_stale_read() {
    scenario(three(), async |cluster, client| {
        let (old, others) = (cluster.leader().await, followers(cluster).await);
        let loyal = cluster.client_with(Config::new([old.address()])).await;
        others.iter().for_each(|other| old.machine.partition_from(&other.machine));
        // Its clock all but stops, so no timer tells it that it is deposed.
        old.machine.set_clock_rate(0.001);
        let offices = events::count("office_taken");
        until("another leads", || events::count("office_taken") > offices).await;
        let fresh = Config::new(others.iter().map(|other| other.address()));
        cluster.client_with(fresh).await.create_dir("/new").await.unwrap();
        let asked = gfs_host::timeout(Duration::from_secs(5), loyal.stat("/new")).await;
        assert!(!matches!(asked, Ok(Err(_))), "{asked:?}");
        old.machine.set_clock_rate(1.0);
        cluster.world.heal_network();
        client.stat("/new").await.unwrap();
    });
}

#[test]
fn a_follower_that_was_cut_off_does_not_unseat_the_leader() {
    scenario(three(), async |cluster, client| {
        let (follower, offices) =
            (followers(cluster).await.remove(0), events::count("office_taken"));
        follower.machine.isolate();
        idle(20).await;
        follower.machine.rejoin();
        await_in_step(client).await;
        assert_eq!(events::count("office_taken"), offices);
    });
}

#[test]
fn a_leader_that_can_send_but_not_hear_is_replaced() {
    scenario(three(), async |cluster, client| {
        let leader = cluster.leader().await;
        followers(cluster).await.iter().for_each(|it| it.machine.block_towards(&leader.machine));
        put(client, "/f", 5 * KIB).await;
        assert_ne!(cluster.leader().await.name(), leader.name());
    });
}

#[test]
fn pausing_all_masters_and_restarting_every_server_in_turn_disturbs_nothing() {
    scenario(Layout { servers: 5, ..three() }, async |cluster, client| {
        let bytes = put(client, "/f", TOO_FEW_TO_REBALANCE * CHUNK).await;
        let processes: Vec<_> = cluster.masters().iter().filter_map(|it| it.process()).collect();
        processes.iter().for_each(|process| process.pause());
        gfs_host::sleep(cluster.layout.timers.dead_after * 10).await;
        processes.iter().for_each(|process| process.resume());
        idle(10).await;
        assert_eq!(events::count("disk_away"), 0);
        for node in cluster.nodes() {
            node.kill();
            gfs_host::sleep(cluster.layout.timers.dead_after / 2).await;
            node.start();
            assert_holds(client, "/f", &bytes).await;
        }
        idle(30).await;
        assert_undisturbed();
    });
}

#[test]
fn all_masters_from_old_copies_hold_writes_under_any_leader_until_the_newer_folders_are_back() {
    scenario(three(), async |cluster, client| {
        let masters = cluster.masters();
        let copy =
            || Vec::from_iter(masters.iter().map(|it| it.machine.copy_out(it.drive(0).path)));
        let swap_in = |folders: &[_]| {
            masters.iter().for_each(|master| master.kill());
            let replaced = copy();
            for (master, folder) in masters.iter().zip(folders) {
                master.machine.copy_in(master.drive(0).path, folder);
                master.start();
            }
            replaced
        };
        let old = copy();
        let bytes = put(client, "/new", CHUNK).await;
        let new = swap_in(&old);
        for _ in 0..2 {
            await_status(client, "the alarm is up", |it| {
                it.alarms.concat().contains("rolled back")
            })
            .await;
            assert_eq!(try_put(client, "/more", 10).await.unwrap_err().kind(), ErrorKind::ReadOnly);
            idle(20).await;
            cluster.leader().await.restart();
        }
        assert_eq!(stored(cluster), 3);
        swap_in(&new);
        assert_holds(client, "/new", &bytes).await;
        put(client, "/more", 10).await;
    });
}

/// Makes `/new`, and starts all masters but the first from copies that lack it. The first returns after
/// `meanwhile`, and must still have it when `seconds` have passed.
async fn outlast_a_majority_from_old_copies(
    cluster: &Cluster<'_>,
    client: &Client,
    seconds: u64,
    meanwhile: impl AsyncFnOnce(),
) {
    let masters = cluster.masters();
    let old = masters[1..].iter().map(|it| (it, it.machine.copy_out(it.drive(0).path)));
    let old: Vec<_> = old.collect();
    client.create_dir("/new").await.unwrap();
    idle(2).await;
    masters.iter().for_each(|master| master.kill());
    for (master, folder) in old {
        master.machine.copy_in(master.drive(0).path, &folder);
        master.start();
    }
    meanwhile().await;
    masters[0].start();
    until("it refuses", || events::count("master_history_contradicted") > 0).await;
    idle(seconds).await;
    masters[1..].iter().for_each(|master| master.kill());
    let shadow = cluster.client_with(cluster.client_config().with_shadow(true)).await;
    shadow.stat("/new").await.unwrap();
}

#[test]
fn a_majority_from_old_copies_does_not_overwrite_the_one_newest_folder() {
    scenario(Layout { checkpoint_log_bytes: 1 << 30, ..three() }, async |cluster, client| {
        let elect = async || drop(cluster.leader().await);
        outlast_a_majority_from_old_copies(cluster, client, 10, elect).await;
    });
}

#[test]
fn a_majority_from_old_copies_does_not_overwrite_the_newest_folder_with_a_checkpoint() {
    scenario(Layout { checkpoint_log_bytes: 8 << 10, ..three() }, async |cluster, client| {
        // With no disk to expose the rollback, the old copies go on taking changes.
        cluster.servers().iter().for_each(|server| server.kill());
        let go_on = async || {
            let other = cluster.client().await;
            for number in 0..50 {
                other.create_dir(format!("/{number}")).await.unwrap();
            }
        };
        outlast_a_majority_from_old_copies(cluster, client, 30, go_on).await;
    });
}

/// Over the seeds, the old copies elect both the same leader as the lost history did, and another.
#[test]
fn a_master_that_has_gone_on_from_an_old_copy_never_joins_the_true_history() {
    for seed in 0..16 {
        play(
            seed,
            &Layout { checkpoint_log_bytes: 1 << 30, ..three() },
            async |cluster, client| {
                let masters = cluster.masters();
                let folder = |index: usize| masters[index].drive(0).path;
                let copy = |index: usize| masters[index].machine.copy_out(folder(index));
                let old = [0, 1].map(copy);
                if seed % 2 == 0 {
                    masters.iter().for_each(|master| master.restart());
                }
                for number in 0..30 {
                    client.create_dir(format!("/{number}")).await.unwrap();
                }
                idle(2).await;
                masters.iter().for_each(|master| master.kill());
                let newest = copy(1);
                for (index, old) in old.iter().enumerate() {
                    masters[index].machine.copy_in(folder(index), old);
                    masters[index].start();
                }
                cluster.leader().await;
                idle(1).await;
                masters.iter().for_each(|master| master.kill());
                masters[1].machine.copy_in(folder(1), &newest);
                masters[1..].iter().for_each(|master| master.start());
                client.create_dir("/true").await.unwrap();
                masters[0].start();
                await_status(client, "it refuses", |status| {
                    status.masters.iter().any(|it| it.problem.contains("does not follow"))
                })
                .await;
                cluster.replace_master(&masters[0]).await;
                await_in_step(client).await;
                assert_eq!(client.list("/").await.unwrap().len(), 31);
            },
        );
    }
}

#[test]
fn one_master_from_an_old_copy_is_brought_up_to_date() {
    scenario(three(), async |cluster, client| {
        let follower = followers(cluster).await.remove(0);
        let old = follower.machine.copy_out(follower.drive(0).path);
        let bytes = put(client, "/f", CHUNK).await;
        await_in_step(client).await;
        follower.kill();
        follower.machine.copy_in(follower.drive(0).path, &old);
        follower.start();
        idle(2).await;
        let id = cluster.member_id(&follower).await.unwrap();
        client.administer(gfs_client::cluster::Order::HandOver(id)).await.unwrap();
        assert_holds(client, "/f", &bytes).await;
        assert_undisturbed();
    });
}

#[test]
fn failing_checkpoints_raise_an_alarm_and_a_leader_whose_log_fails_steps_down() {
    scenario(three(), async |cluster, client| {
        let (leader, follower) = (cluster.leader().await, followers(cluster).await.remove(0));
        [&leader, &follower]
            .iter()
            .for_each(|it| it.drive(0).disk.fail_writes_to(Some("checkpoint")));
        for number in 0..30 {
            client.create_dir(format!("/{number}")).await.unwrap();
        }
        await_status(client, "both alarms are up", |status| {
            status.masters.iter().filter(|it| it.problem.contains("checkpoint")).count() == 2
        })
        .await;
        leader.drive(0).disk.set_health(Health::WritesFail);
        client.create_dir("/later").await.unwrap();
        eventually("the leader exits", async || leader.take_exit()).await;
        assert_eq!(client.list("/").await.unwrap().len(), 31);
    });
}

#[test]
fn a_leader_whose_disk_hangs_in_any_write_hands_over() {
    for steps in 1..=10 {
        play(steps, &three(), async |cluster, client| {
            let leader = cluster.leader().await;
            let disk = leader.drive(0).disk;
            disk.clone().after_changes(steps, move || disk.set_health(Health::Hung));
            for number in 0..10 {
                client.create_dir(format!("/{number}")).await.unwrap();
                idle(1).await;
            }
            until("it hands over", || events::count("master_log_stalled") > 0).await;
            client.create_dir("/later").await.unwrap();
            assert_ne!(cluster.leader().await.name(), leader.name());
        });
    }
}

#[test]
fn collection_across_changes_of_leader_takes_only_the_chunks_of_deleted_files() {
    for steps in 1..=8 {
        play(steps, &three(), async |cluster, client| {
            client.create_dir("/doomed").await.unwrap();
            let mut kept = Vec::new();
            for number in 0..6 {
                put(client, &format!("/doomed/{number}"), 5 * KIB).await;
                kept.push(put(client, &format!("/kept{number}"), 5 * KIB).await);
            }
            let (disk, leader) = (cluster.servers()[0].drive(0).disk, cluster.leader().await);
            let purge = RemoveOptions::new().recursive(true).purge(true);
            client.remove_with("/doomed", purge).await.unwrap();
            let machine = leader.machine.clone();
            disk.after_changes(steps, move || machine.cut_power());
            until("the power is cut", || !leader.machine.is_powered()).await;
            kept.push(put(client, "/kept6", 5 * KIB).await);
            leader.start();
            until("the space is back", || stored(cluster) <= 21).await;
            idle(10).await;
            for (number, bytes) in kept.iter().enumerate() {
                assert_holds(client, &format!("/kept{number}"), bytes).await;
            }
            assert_eq!((stored(cluster), events::count("replica_copied")), (21, 0));
        });
    }
}

#[test]
fn a_leader_whose_wall_clock_is_a_year_ahead_does_not_empty_the_trash() {
    scenario(three(), async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        client.remove("/f").await.unwrap();
        followers(cluster).await.iter().for_each(|it| it.machine.shift_wall_clock(366 * 86_400));
        cluster.leader().await.kill();
        idle(20).await;
        client.undelete("/f").await.unwrap();
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn shadow_reads_work_without_a_quorum_also_after_a_restart() {
    scenario(Layout { checkpoint_log_bytes: 1 << 30, ..three() }, async |cluster, client| {
        let observer = cluster.add_master(false).await;
        let bytes = put(client, "/f", 2 * CHUNK).await;
        idle(2).await;
        for survivor in [followers(cluster).await.remove(0), observer] {
            cluster.masters().iter().for_each(|master| master.machine.cut_power());
            survivor.start();
            let config = cluster.client_config().with_deadline(Duration::from_secs(5));
            let shadow = cluster.client_with(config.clone().with_shadow(true)).await;
            assert_holds(&shadow, "/f", &bytes).await;
            assert!(!shadow.status().await.unwrap().writable);
            shadow.create_dir("/no").await.unwrap_err();
            Client::connect_on_host(config).await.err().unwrap();
        }
        cluster.masters().iter().for_each(|master| master.start());
        let shadow = cluster.client_with(cluster.client_config().with_shadow(true)).await;
        shadow.create_dir("/yes").await.unwrap();
        eventually("the shadow has it", async || shadow.stat("/yes").await.ok()).await;
    });
}

#[test]
fn one_name_with_several_addresses_leads_to_the_leader() {
    scenario(three(), async |cluster, _| {
        let addresses = cluster.masters().iter().map(|master| master.address()).collect();
        cluster.world.set_name("masters:7000", addresses);
        cluster.master.machine.cut_power();
        put(&cluster.client_with(Config::new(["masters:7000"])).await, "/f", 10).await;
    });
}

#[test]
fn a_failover_replays_exactly() {
    let run = || {
        let world = World::new(7);
        world.block_on(async {
            let cluster = Cluster::start(&world, three()).await;
            cluster.leader().await.kill();
            put(&cluster.client().await, "/f", CHUNK).await;
        });
        world.trace_hash()
    };
    assert_eq!(run(), run());
}
