//! Replicas that decay, and syncs that fail.

use std::time::Duration;

use gfs_client::cluster::Condition;
use gfs_client::{Client, ErrorKind};
use gfs_schema::limits::BLOCK_BYTES;
use gfs_tests::sim::{Cluster, Drive, Inspector, Layout, events, eventually};

use crate::rig::*;

#[test]
fn replica_whose_sync_failed_never_counts_for_the_write_and_is_replaced() {
    for length in [100, 40 * KIB] {
        scenario(servers(4), async |cluster, client| {
            let file = client.create("/f").await.unwrap();
            file.append(b"first").await.unwrap();
            let before = first_chunk(client, "/f").await;
            let (server, drive) = cluster.find(before.replicas[1].disk);
            limit_clones(client, 0, 1, 0).await;
            drive.disk.fail_syncs(1);
            file.append(&vec![7; length]).await.unwrap();
            assert_eq!(drive.disk.syncs_to_fail(), 0);
            assert!(!holders(&first_chunk(client, "/f").await).contains(&drive.id));
            limit_clones(client, 4, 4, 0).await;
            server.machine.cut_power();
            server.start();
            await_whole(client, "/f").await;
            assert_holds(client, "/f", &[&b"first"[..], &vec![7; length]].concat()).await;
        });
    }
}

/// Stops a server, lets `harm` loose on its disk, and demands right bytes throughout and a repair.
fn survives(harm: impl Fn(&Drive)) {
    scenario(Layout::default(), async |cluster, client| {
        let (large, small) =
            (put(client, "/large", CHUNK).await, put(client, "/small", SMALL).await);
        let server = &cluster.servers()[0];
        // A start moves what is in the journal to a checkpoint, and a later file is only in the journal.
        server.restart();
        await_whole(client, "/large").await;
        idle(1).await;
        let late = put(client, "/late", SMALL).await;
        server.kill();
        harm(&server.drive(0));
        server.start();
        for (path, bytes) in [("/large", large), ("/small", small), ("/late", late)] {
            for _ in 0..10 {
                assert_holds(client, path, &bytes).await;
                gfs_host::sleep(cluster.layout.timers.heartbeat).await;
            }
            await_whole(client, path).await;
        }
        // Now the harmed disk must do alone.
        cluster.servers()[1..].iter().for_each(|other| other.kill());
        for path in ["/large", "/small", "/late"] {
            get(client, path).await.unwrap();
        }
    });
}

fn files_named(drive: &Drive, part: &str) -> Vec<std::path::PathBuf> {
    let mut files = drive.machine.files(&drive.path);
    files.retain(|path| path.to_string_lossy().contains(part));
    assert!(!files.is_empty(), "no file is named like {part}");
    files
}

fn garble(drive: &Drive, part: &str) {
    for file in files_named(drive, part) {
        (0..50).for_each(|_| _ = drive.machine.rot(&file));
    }
}

#[test]
fn flipped_cut_and_missing_chunk_files_are_read_around_and_repaired() {
    survives(|drive| garble(drive, "chunks/"));
    survives(|drive| {
        files_named(drive, "chunks/").iter().for_each(|file| drive.machine.write_file(file, b"x"))
    });
    survives(|drive| {
        files_named(drive, "chunks/").iter().for_each(|file| drive.machine.remove_all(file))
    });
}

#[test]
fn damaged_journal_and_checksums_are_read_around_and_repaired() {
    survives(|drive| garble(drive, "journal-"));
    survives(|drive| garble(drive, "checkpoint-"));
}

#[test]
fn data_whose_checksums_are_lost_is_never_served_unchecked() {
    survives(|drive| {
        garble(drive, "chunks/");
        garble(drive, "journal-");
        garble(drive, "checkpoint-");
    });
}

async fn flip_in_block(cluster: &Cluster<'_>, client: &Client, blocks: [u64; 3]) {
    let location = first_chunk(client, "/f").await;
    for (replica, block) in location.replicas.iter().zip(blocks) {
        let (_, drive) = cluster.find(replica.disk);
        drive.machine.flip_bits(
            drive.chunk_file(location.chunk.handle),
            block * BLOCK_BYTES + 9,
            1,
        );
    }
}

#[test]
fn chunk_with_a_different_bad_block_on_each_replica_is_rebuilt() {
    scenario(Layout::default(), async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        flip_in_block(cluster, client, [0, 1, 2]).await;
        assert_holds(client, "/f", &bytes).await;
        await_whole(client, "/f").await;
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn block_that_is_bad_everywhere_fails_alone_is_named_and_keeps_its_copies() {
    scenario(Layout::default(), async |cluster, client| {
        let (bytes, block) = (put(client, "/f", CHUNK).await, BLOCK_BYTES as usize);
        flip_in_block(cluster, client, [1, 1, 1]).await;
        for _ in 0..2 {
            assert_eq!(get(client, "/f").await.unwrap_err().kind(), ErrorKind::Corrupt);
            let file = client.open("/f").await.unwrap();
            for range in [0..block, 2 * block..CHUNK] {
                let found = file.read_bytes_at(range.start as u64, range.len()).await.unwrap();
                assert!(found.concat() == bytes[range]);
            }
            let check = client.check("/f", true).await.unwrap();
            assert_eq!(check.chunks[0].unreadable, vec![BLOCK_BYTES..2 * BLOCK_BYTES; 1]);
            idle(60).await;
            assert_eq!(stored(cluster), 3);
        }
    });
}

#[test]
fn only_sound_copy_does_not_go_stale_while_its_server_is_away() {
    for master_restarts in [false, true] {
        scenario(Layout::default(), async |cluster, client| {
            let bytes = put_with_goal(client, "/f", CHUNK, 2).await;
            let location = first_chunk(client, "/f").await;
            let [(_, rotten), (away, _)] =
                [0, 1].map(|it| cluster.find(location.replicas[it].disk));
            away.kill();
            rotten.machine.flip_bits(rotten.chunk_file(location.chunk.handle), 9, 1);
            if master_restarts {
                cluster.master.restart();
            }
            let hasty = impatient_client(cluster, std::time::Duration::from_secs(20)).await;
            let file = hasty.open("/f").await.unwrap();
            file.write_at(BLOCK_BYTES, &bytes[BLOCK_BYTES as usize..]).await.unwrap();
            file.flush().await.unwrap_err();
            away.start();
            await_whole(client, "/f").await;
            assert_holds(client, "/f", &bytes).await;
        });
    }
}

#[test]
fn damaged_copy_that_is_away_stays_current_while_it_has_what_the_others_lack() {
    scenario(Layout::default(), async |cluster, client| {
        let bytes = put_with_goal(client, "/f", CHUNK, 2).await;
        limit_clones(client, 0, 1, 0).await;
        let location = first_chunk(client, "/f").await;
        for (block, replica) in location.replicas.iter().enumerate() {
            let (drive, at) = (cluster.find(replica.disk).1, block as u64 * BLOCK_BYTES + 9);
            drive.machine.flip_bits(drive.chunk_file(location.chunk.handle), at, 1);
        }
        assert!(!client.check("/f", true).await.unwrap().is_healthy());
        idle(1).await;
        let (away, _) = cluster.find(location.replicas[1].disk);
        away.kill();
        let hasty = impatient_client(cluster, std::time::Duration::from_secs(20)).await;
        let sound = 2 * BLOCK_BYTES as usize;
        write(&hasty, "/f", sound, &bytes[sound..]).await.unwrap_err();
        limit_clones(client, 4, 4, 0).await;
        idle(30).await;
        away.start();
        await_whole(client, "/f").await;
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn scrubbing_finds_and_repairs_rot_that_nobody_reads() {
    let layout = Layout { scrub_bytes_per_second: 1 << 20, ..Layout::default() };
    scenario(layout, async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        let (location, drive) = (first_chunk(client, "/f").await, cluster.drives().remove(0));
        let file = drive.chunk_file(location.chunk.handle);
        drive.machine.rot(&file).unwrap();
        until("the replica is right again", || {
            drive.machine.read_file(&file).as_ref() == Some(&bytes)
        })
        .await;
        assert!(events::count("scrub_found_damage") > 0);
    });
}

#[test]
fn scrubbing_spreads_many_small_replicas_over_time() {
    const FILES: u64 = 100;
    // Their bytes alone would take one second at this rate.
    let (scrub_bytes_per_second, scrub_interval) = (2 << 20, Duration::from_secs(60));
    let layout = Layout { scrub_bytes_per_second, scrub_interval, ..Layout::default() };
    scenario(layout, async |cluster, client| {
        for number in 0..FILES {
            // A smaller one would stay in the journal, and be read from memory.
            put(client, &format!("/{number}"), 20 * KIB).await;
        }
        let disk = cluster.drives().remove(0).disk;
        let mut reads_each_second = Vec::new();
        for _ in 0..100 {
            let before = disk.counts().reads;
            idle(1).await;
            reads_each_second.push(disk.counts().reads - before);
        }
        // The last seconds are after the pass, and show what an idle disk reads anyway.
        let usual = *reads_each_second[90..].iter().min().unwrap();
        let more: Vec<u64> = reads_each_second.iter().map(|it| it.saturating_sub(usual)).collect();
        assert!(more[55..90].iter().sum::<u64>() >= FILES, "no whole pass: {more:?}");
        assert!(more[55..].iter().all(|&reads| reads < FILES / 2), "a burst: {more:?}");
    });
}

#[test]
fn bad_copy_is_replaced_before_it_is_removed() {
    scenario(servers(4), async |cluster, client| {
        put(client, "/f", CHUNK).await;
        limit_clones(client, 0, 1, 0).await;
        let location = first_chunk(client, "/f").await;
        let (_, drive) = cluster.find(location.replicas[0].disk);
        drive.machine.rot(drive.chunk_file(location.chunk.handle)).unwrap();
        Inspector::default().read(&location, &location.replicas[0]).await.unwrap_err();
        await_status(client, "the damage is reported", |status| status.below_goal == 1).await;
        idle(30).await;
        assert_eq!(drive.chunks().len(), 1);
        limit_clones(client, 1, 1, 0).await;
        await_whole(client, "/f").await;
        eventually("the bad copy is gone", async || (stored(cluster) == 3).then_some(())).await;
    });
}

#[test]
fn a_copy_with_a_lost_block_never_displaces_the_sound_replica_that_was_away() {
    scenario(servers(4), async |cluster, client| {
        let bytes = put_with_goal(client, "/f", CHUNK, 2).await;
        await_whole(client, "/f").await;
        let location = first_chunk(client, "/f").await;
        let handle = location.chunk.handle;
        let [(away, _), (_, rotten)] = [0, 1].map(|at| cluster.find(location.replicas[at].disk));
        rotten.machine.rot(rotten.chunk_file(handle)).unwrap();
        away.kill();
        let salvaged = eventually("the master has a third copy", async || {
            let others = first_chunk(client, "/f").await.others;
            others.into_iter().find(|copy| events::was_salvaged(handle, copy.replica.disk))
        });
        assert_eq!(salvaged.await.condition, Condition::Damaged);
        assert!(!events::was_salvaged(handle, rotten.id));
        assert!(get(&impatient_client(cluster, Duration::from_secs(5)).await, "/f").await.is_err());
        away.start();
        await_whole(client, "/f").await;
        assert_holds(client, "/f", &bytes).await;
    });
}
