//! The trash, and reclaiming chunks.

use gfs_client::{ErrorKind, RemoveOptions};
use gfs_tests::sim::Layout;

use crate::rig::*;

fn trash_of(seconds: u64) -> Layout {
    let mut layout = Layout::default();
    layout.timers.trash = std::time::Duration::from_secs(seconds);
    layout
}

#[test]
fn removed_and_replaced_files_rest_in_the_trash_and_are_then_reclaimed() {
    scenario(trash_of(60), async |cluster, client| {
        let (removed, replaced) = (put(client, "/a", CHUNK).await, put(client, "/b", CHUNK).await);
        let kept = put(client, "/c", CHUNK).await;
        client.remove("/a").await.unwrap();
        client.rename("/c", "/b").await.unwrap();
        idle(50).await;
        for (path, bytes) in [("/a", removed), ("/b", replaced)] {
            client.undelete_to(path, "/back").await.unwrap();
            assert_holds(client, "/back", &bytes).await;
            client.remove("/back").await.unwrap();
        }
        idle(50).await;
        assert_eq!(stored(cluster), 9);
        until("the space is back", || stored(cluster) == 3).await;
        assert_eq!(client.undelete("/back").await.unwrap_err().kind(), ErrorKind::NotFound);
        assert_holds(client, "/b", &kept).await;
    });
}

#[test]
fn wall_clock_jumps_do_not_empty_the_trash() {
    scenario(trash_of(3 * 86_400), async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        cluster.master.machine.shift_wall_clock(-86_400);
        client.remove("/f").await.unwrap();
        cluster.nodes().iter().for_each(|node| node.machine.shift_wall_clock(366 * 86_400));
        idle(10).await;
        cluster.master.restart();
        idle(10).await;
        client.undelete("/f").await.unwrap();
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn interrupted_collection_takes_only_the_chunks_of_deleted_files() {
    for steps in 1..=10 {
        play(steps, &Layout::default(), async |cluster, client| {
            client.create_dir("/doomed").await.unwrap();
            let mut kept = Vec::new();
            for number in 0..6 {
                put(client, &format!("/doomed/{number}"), 20 * KIB).await;
                kept.push(put(client, &format!("/kept{number}"), 20 * KIB).await);
            }
            // A few steps into the removals, that chunkserver and the master lose power.
            let (server, master) = (cluster.servers().remove(0), cluster.master.clone());
            let purge = RemoveOptions::new().recursive(true).purge(true);
            client.remove_with("/doomed", purge).await.unwrap();
            let machines = [server.machine.clone(), master.machine.clone()];
            server
                .drive(0)
                .disk
                .after_changes(steps, move || machines.iter().for_each(|it| it.cut_power()));
            until("the power is cut", || !master.machine.is_powered()).await;
            cluster.nodes().iter().for_each(|node| node.start());
            until("the space is back", || stored(cluster) <= 18).await;
            idle(10).await;
            for (number, bytes) in kept.iter().enumerate() {
                assert_holds(client, &format!("/kept{number}"), bytes).await;
            }
            assert_eq!((stored(cluster), gfs_tests::sim::events::count("replica_copied")), (18, 0));
        });
    }
}

#[test]
fn orphans_of_a_server_that_was_away_and_truncated_chunks_are_reclaimed() {
    play(0, &Layout::default(), async |cluster, client| {
        put(client, "/purged", CHUNK).await;
        let bytes = put(client, "/cut", 3 * CHUNK).await;
        let away = &cluster.servers()[0];
        away.kill();
        client.remove_with("/purged", RemoveOptions::new().purge(true)).await.unwrap();
        client.open("/cut").await.unwrap().set_len(100).await.unwrap();

        idle(600).await;
        until("the others have one chunk each", || stored(cluster) == 4 + 2).await;
        cluster.master.restart();
        away.start();
        until("one chunk is left", || stored(cluster) == 3).await;
        assert_holds(client, "/cut", &bytes[..100]).await;
    });
}
