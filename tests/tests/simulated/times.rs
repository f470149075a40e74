//! A file's modification time follows its writes.

use std::time::{Duration, SystemTime};

use gfs_client::{Attributes, Client};
use gfs_tests::sim::Layout;

use crate::rig::*;

fn long_leases() -> Layout {
    let mut layout = Layout::default();
    layout.timers.lease = Duration::from_secs(600);
    layout
}

fn time_of_day() -> SystemTime {
    SystemTime::UNIX_EPOCH + gfs_host::wall_clock()
}

/// As `stat`, `list` and `find` all give it.
async fn modified(client: &Client, path: &str) -> SystemTime {
    let found = client.stat(path).await.unwrap();
    let listed = [client.list("/").await.unwrap(), client.find(path).await.unwrap()].concat();
    let same: Vec<_> = listed.iter().filter(|it| it.metadata.id == found.id).collect();
    assert!(same.len() == 2 && same.iter().all(|it| it.metadata.modified == found.modified));
    found.modified
}

/// Runs a write, and checks that the file's time is then one at which it was under way.
async fn assert_dates(client: &Client, path: &str, write: impl Future<Output = ()>) -> SystemTime {
    idle(3).await;
    let began = time_of_day();
    write.await;
    let (ended, time) = (time_of_day(), modified(client, path).await);
    assert!((began..=ended).contains(&time), "{time:?} is not from {began:?} to {ended:?}");
    time
}

#[test]
fn each_synced_write_moves_the_time_and_closing_does_not() {
    scenario(long_leases(), async |cluster, client| {
        put(client, "/f", CHUNK + SMALL).await;
        let (file, reader) = (client.open("/f").await.unwrap(), cluster.client().await);
        for offset in [0, CHUNK, 5, CHUNK + 5] {
            assert_dates(&reader, "/f", async { _ = file.append(b"record").await.unwrap() }).await;
            let write = async {
                file.write_at(offset as u64, b"x").await.unwrap();
                file.sync().await.unwrap();
            };
            assert_dates(&reader, "/f", write).await;
        }
        let before = reader.stat("/f").await.unwrap();
        idle(5).await;
        file.close().await.unwrap();
        let after = reader.stat("/f").await.unwrap();
        assert_eq!((after.modified, after.changed), (before.modified, before.changed));
    });
}

#[test]
fn the_time_of_a_write_that_nobody_saw_outlasts_a_close_a_dead_primary_and_a_new_leader() {
    for fault in 0..5 {
        play(fault, &long_leases(), async |cluster, client| {
            let file = client.create("/f").await.unwrap();
            file.append(b"first").await.unwrap();
            let primary = cluster.find(first_chunk(client, "/f").await.replicas[0].disk).0;
            idle(10).await;
            let began = time_of_day();
            file.append(b"second").await.unwrap();
            let ended = time_of_day();
            match fault {
                0 => {}
                1 => primary.kill(),
                2 => cluster.master.restart(),
                3 => {
                    cluster.master.restart();
                    client.rename("/f", "/rotated").await.unwrap();
                    client.rename("/rotated", "/f").await.unwrap();
                }
                _ => {
                    idle(2).await;
                    cluster.nodes().iter().for_each(|node| node.restart());
                }
            }
            client.snapshot("/f", "/closed").await.unwrap();
            idle(10).await;
            for path in ["/f", "/closed"] {
                assert!((began..=ended).contains(&modified(client, path).await), "{path}");
            }
        });
    }
}

#[test]
fn a_time_that_is_set_stays_until_the_next_write() {
    scenario(long_leases(), async |cluster, client| {
        let file = client.create("/f").await.unwrap();
        let year = Duration::from_secs(365 * 86_400);
        for set in [SystemTime::UNIX_EPOCH - year, time_of_day() - year, time_of_day() + year] {
            assert_dates(client, "/f", async { _ = file.append(b"record").await.unwrap() }).await;
            file.append(b"unseen").await.unwrap();
            client.set_attributes("/f", Attributes::new().modified(set)).await.unwrap();
            assert_eq!(modified(client, "/f").await, set);
            cluster.master.restart();
            idle(5).await;
            assert_eq!(modified(client, "/f").await, set);
        }
        file.close().await.unwrap();
        assert!(modified(client, "/f").await > time_of_day());
    });
}

#[test]
fn appends_cost_no_log_entry_each_and_a_shadow_is_only_seconds_behind() {
    scenario(long_leases(), async |cluster, client| {
        let file = client.create("/f").await.unwrap();
        let position = async || client.status().await.unwrap().cluster.position;
        let (first, began) = (position().await, gfs_host::now());
        for _ in 0..500 {
            file.append(b".").await.unwrap();
            client.stat("/f").await.unwrap();
            gfs_host::sleep(Duration::from_millis(10)).await;
        }
        let rounds = began.elapsed().div_duration_f64(2 * cluster.layout.timers.heartbeat);
        assert!(position().await - first <= rounds as u64 + 5);
        let mut config = cluster.client_config();
        config.shadow = true;
        let logged = cluster.client_with(config).await.stat("/f").await.unwrap().modified;
        assert!(time_of_day() < logged + Duration::from_secs(1));
    });
}

#[test]
fn wrong_clocks_on_the_chunkservers_do_not_show_in_the_time() {
    for shift in [-86_400, 86_400] {
        play(0, &long_leases(), async |cluster, client| {
            cluster.servers().iter().for_each(|node| node.machine.shift_wall_clock(shift));
            let file = client.create("/f").await.unwrap();
            file.append(b"first").await.unwrap();
            idle(10).await;
            file.append(b"second").await.unwrap();
            let (now, margin) = (time_of_day(), Duration::from_millis(100));
            assert!((now - margin..now + margin).contains(&modified(client, "/f").await));
        });
    }
}

#[test]
fn a_snapshot_is_created_when_it_is_taken_and_keeps_its_modification_time() {
    scenario(Layout::default(), async |_, client| {
        client.create_dir("/d").await.unwrap();
        idle(60).await;
        let began = time_of_day();
        client.snapshot("/d", "/copy").await.unwrap();
        let (source, copy) =
            (client.stat("/d").await.unwrap(), client.stat("/copy").await.unwrap());
        assert!((began..=time_of_day()).contains(&copy.created) && source.created < began);
        assert_eq!(copy.modified, source.modified);
    });
}
