//! Stale replicas, copies, their order and limits, surplus copies and rebalancing.

use std::collections::BTreeSet;
use std::time::Duration;

use gfs_client::Client;
use gfs_client::cluster::Order;
use gfs_tests::sim::{Cluster, Inspector, Layout, eventually};

use crate::rig::*;

#[test]
fn stale_replica_is_never_served_and_is_replaced_in_place() {
    scenario(Layout::default(), async |cluster, client| {
        put(client, "/f", CHUNK).await;
        let replica = first_chunk(client, "/f").await.replicas.remove(0);
        let (server, _) = cluster.find(replica.disk);
        server.kill();
        let file = client.open("/f").await.unwrap();
        file.write_at(0, &vec![7; CHUNK]).await.unwrap();
        file.close().await.unwrap();
        let status =
            await_status(client, "the chunk waits", |status| !status.waiting.is_empty()).await;
        assert!(status.below_goal == 1 && !status.waiting[0].reason.is_empty());
        limit_clones(client, 0, 1, 0).await;
        server.start();
        let stale = async || {
            Some(first_chunk(client, "/f").await).filter(|it| {
                it.others.iter().any(|copy| copy.condition == gfs_client::cluster::Condition::Stale)
            })
        };
        let location = eventually("the stale replica is reported", stale).await;
        Inspector::default().read(&location, &replica).await.unwrap_err();
        limit_clones(client, 1, 1, 0).await;
        await_whole(client, "/f").await;
        let location = first_chunk(client, "/f").await;
        assert!(Inspector::default().read(&location, &replica).await.unwrap() == vec![7; CHUNK]);
    });
}

#[test]
fn partial_copy_never_counts_and_its_source_outlasts_a_drain() {
    let length = 4 << 20;
    scenario(
        Layout { chunk_bytes: length as u64, ..Layout::default() },
        async |cluster, client| {
            let bytes = put_with_goal(client, "/f", length, 1).await;
            let location = first_chunk(client, "/f").await;
            let (source_server, source) = cluster.find(location.replicas[0].disk);
            limit_clones(client, 1, 1, length / 4).await;
            client.set_goal("/f", 2).await.unwrap();
            let half_copied = async || {
                let is_half = |drive: &gfs_tests::sim::Drive, draft| {
                    drive
                        .machine
                        .read_file(draft)
                        .is_some_and(|part| part.starts_with(&bytes[..length / 2]))
                };
                cluster
                    .drives()
                    .into_iter()
                    .find(|it| it.drafts().iter().any(|draft| is_half(it, draft.clone())))
            };
            let destination = eventually("a copy is half done", half_copied).await;
            cluster.find(destination.id).0.kill();
            limit_clones(client, 0, 1, 0).await;
            cluster.find(destination.id).0.start();
            client
                .administer(Order::Drain { disks: vec![source.id], draining: true })
                .await
                .unwrap();
            idle(30).await;
            assert_eq!(holders(&first_chunk(client, "/f").await), [source.id].into());
            assert!(destination.chunks().is_empty() && destination.drafts().is_empty());
            limit_clones(client, 1, 1, 0).await;
            until("the source is empty", || source.chunks().is_empty()).await;
            source_server.kill();
            assert!(client.check("/f", true).await.unwrap().is_healthy());
            assert_holds(client, "/f", &bytes).await;
        },
    );
}

/// Writes files of one copy, and raises their goals while copying is paused.
async fn owe_copies(client: &Client, files: &[(&str, usize, u8)]) {
    limit_clones(client, 0, 1, 0).await;
    for &(path, chunks, goal) in files {
        put_with_goal(client, path, chunks * CHUNK, 1).await;
        client.set_goal(path, goal).await.unwrap();
    }
}

fn copies(cluster: &Cluster, handle: gfs_client::cluster::ChunkHandle) -> usize {
    cluster.drives().iter().filter(|drive| drive.chunks().contains(&handle)).count()
}

#[test]
fn repair_takes_the_furthest_from_its_goal_first_and_the_trash_last() {
    scenario(Layout::default(), async |cluster, client| {
        let files = [("/trashed", 1, 2), ("/near", 1, 2), ("/far", 1, 3)];
        owe_copies(client, &files).await;
        let mut handles = Vec::new();
        for (path, ..) in files {
            handles.push(first_chunk(client, path).await.chunk.handle);
        }
        client.remove("/trashed").await.unwrap();
        idle(2).await;
        limit_clones(client, 1, 1, CHUNK).await;
        let mut history = Vec::new();
        eventually("all are at their goals", async || {
            history.push(handles.iter().map(|&handle| copies(cluster, handle)).collect::<Vec<_>>());
            history.dedup();
            (history.last()? == &[2, 2, 3]).then_some(())
        })
        .await;
        assert_eq!(
            (&history[1][..], &history[3][..]),
            (&[1, 1, 2][..], &[1, 2, 3][..]),
            "{history:?}"
        );
    });
}

#[test]
fn chunk_that_blocks_a_writer_is_copied_ahead_of_the_queue() {
    scenario(Layout::default(), async |cluster, client| {
        owe_copies(client, &[("/queue", 8, 3), ("/f", 1, 2)]).await;
        limit_clones(client, 1, 1, CHUNK / 10).await;
        let file = client.open("/f").await.unwrap();
        file.write_at(0, b"now").await.unwrap();
        file.flush().await.unwrap();
        assert!(first_chunk(client, "/f").await.replicas.len() >= 2);
        assert_eq!(stored(cluster), 8 + 2, "the queue has moved");
    });
}

#[test]
fn copies_keep_to_the_limits_of_the_cluster_of_a_server_and_of_bandwidth() {
    // With four servers, one copy for each leaves room for two.
    for (per_cluster, per_server, at_once) in [(1, 8, 1), (3, 8, 3), (8, 1, 2)] {
        play(per_cluster.into(), &servers(4), async |cluster, client| {
            owe_copies(client, &[("/f", 12, 2)]).await;
            let (began, mut most) = (gfs_host::now(), 0);
            limit_clones(client, per_cluster, per_server, CHUNK).await;
            eventually("all copies are made", async || {
                most = most.max(cluster.drives().iter().map(|drive| drive.drafts().len()).sum());
                (stored(cluster) == 24).then_some(())
            })
            .await;
            assert_eq!(most, at_once);
            assert!(began.elapsed() >= Duration::from_secs(12 / at_once as u64));
        });
    }
}

#[test]
fn surplus_copies_leave_the_fullest_disks_and_keep_two_racks() {
    scenario(Layout { servers: 4, racks: 2, ..Layout::default() }, async |cluster, client| {
        let bytes = put_with_goal(client, "/f", CHUNK, 4).await;
        await_whole(client, "/f").await;
        // Both disks of one rack are fuller than those of the other.
        let drives = cluster.drives();
        for (drive, mebibytes) in drives.iter().zip([10, 1000, 20, 40]) {
            drive.disk.set_capacity(mebibytes << 20);
        }
        idle(2).await;
        client.set_goal("/f", 2).await.unwrap();
        await_whole(client, "/f").await;
        assert_eq!(holders(&first_chunk(client, "/f").await), [drives[1].id, drives[2].id].into());
        until("the surplus is gone", || stored(cluster) == 2).await;
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn new_chunks_are_spread_over_racks_and_inherit_their_directorys_goal() {
    scenario(Layout { servers: 6, racks: 2, ..Layout::default() }, async |_, client| {
        client.create_dir("/d").await.unwrap();
        client.set_goal("/d", 2).await.unwrap();
        put(client, "/d/f", 8 * CHUNK).await;
        for location in client.locate("/d/f").await.unwrap() {
            let racks: BTreeSet<_> =
                location.replicas.iter().map(|replica| &replica.rack).collect();
            assert_eq!((location.replicas.len(), racks.len()), (2, 2));
        }
    });
}

#[test]
fn new_server_is_filled_gradually_and_then_the_cluster_rests() {
    scenario(Layout { disk_bytes: 24 << 20, ..Layout::default() }, async |cluster, client| {
        let bytes = put(client, "/f", 40 * CHUNK).await;
        let new = cluster.add_server().await.drive(0);
        until("the new server has a fair share", || {
            assert!(stored(cluster) >= 120 && new.drafts().len() <= 4);
            new.chunks().len() >= 20
        })
        .await;
        idle(120).await;
        let moves = client.status().await.unwrap().clones_done;
        idle(60).await;
        assert_eq!(client.status().await.unwrap().clones_done, moves);
        assert!(moves <= 30 && stored(cluster) == 120, "{moves} moves");
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn more_chunks_in_trouble_than_the_queue_holds_are_counted_and_repaired() {
    let layout = Layout { chunk_bytes: 4096, ..servers(4) };
    play(0, &layout, async |cluster, client| {
        let mut files = Vec::new();
        for file in 0..60 {
            files.push(put(client, &format!("/{file}"), 100 * 4096).await);
        }
        await_status(client, "all is closed", |status| status.open_chunks == 0).await;
        limit_clones(client, 0, 1, 0).await;
        let fullest = cluster.drives().into_iter().max_by_key(|it| it.chunks().len()).unwrap();
        let lost = fullest.chunks().len() as u64;
        cluster.find(fullest.id).0.kill();
        let status = await_status(client, "the loss shows", |it| it.below_goal > 0).await;
        assert!(lost > 4096 && status.below_goal == lost && status.unavailable == 0);
        assert_eq!(status.waiting.iter().map(|it| it.chunks).sum::<u64>(), lost);
        cluster.master.restart();
        await_status(client, "the new leader has counted them", |status| {
            let is_paused = |reason: &str| reason.contains("paused");
            status.below_goal == lost
                && status.waiting.iter().any(|it| it.chunks == lost && is_paused(&it.reason))
        })
        .await;
        limit_clones(client, 64, 64, 0).await;
        await_status(client, "all is repaired", |status| status.below_goal == 0).await;
        assert_eq!(stored(cluster) as u64, 3 * 6000 + lost);
        assert_holds(client, "/59", &files[59]).await;
    });
}

#[test]
fn appends_after_a_goal_is_raised_from_one_are_on_two_disks() {
    scenario(servers(3), async |_, client| {
        limit_clones(client, 0, 1, 0).await;
        let file = client.create("/f").await.unwrap();
        client.set_goal("/f", 1).await.unwrap();
        file.append(b"alone ").await.unwrap();
        assert_eq!(first_chunk(client, "/f").await.replicas.len(), 1);
        client.set_goal("/f", 3).await.unwrap();
        file.append(b"in company").await.unwrap();
        assert_eq!(first_chunk(client, "/f").await.replicas.len(), 2);
        assert_holds(client, "/f", b"alone in company").await;
    });
}

#[test]
fn a_raised_goal_holds_at_once_for_the_tail_of_a_file_of_many_chunks() {
    play(0, &Layout { chunk_bytes: 4096, ..servers(3) }, async |_, client| {
        limit_clones(client, 0, 1, 0).await;
        put_with_goal(client, "/f", 300 * 4096 + 1, 1).await;
        let file = client.open("/f").await.unwrap();
        file.append(b"alone").await.unwrap();
        client.set_goal("/f", 3).await.unwrap();
        file.append(b"in company").await.unwrap();
        assert_eq!(client.locate("/f").await.unwrap().last().unwrap().replicas.len(), 2);
    });
}
