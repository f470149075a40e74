//! The first write to a chunk that a snapshot shares.

use std::time::Duration;

use gfs_client::{Client, ErrorKind};
use gfs_tests::sim::{Layout, events};

use crate::cuts::{at_every_step, cut_during};
use crate::rig::*;

async fn share(client: &Client, length: usize) -> Vec<u8> {
    let bytes = put(client, "/f", length).await;
    client.snapshot("/f", "/copy").await.unwrap();
    bytes
}

#[test]
fn only_the_chunk_that_is_written_is_copied_and_its_bytes_stay_on_their_machines() {
    scenario(servers(5), async |cluster, client| {
        let bytes = share(client, 3 * CHUNK).await;
        let (before, file) = (client.locate("/f").await.unwrap(), client.open("/f").await.unwrap());
        assert_eq!(file.read_bytes_at(0, 3 * CHUNK).await.unwrap().concat(), bytes);
        let servers = cluster.servers();
        for (index, server) in servers.iter().enumerate() {
            servers[..index].iter().for_each(|other| server.machine.partition_from(&other.machine));
        }
        file.write_at(CHUNK as u64 + 7, b"new").await.unwrap();
        await_event("copied_on_write", 1).await;
        cluster.world.heal_network();
        let expected = patched(&bytes, CHUNK + 7, b"new");
        assert!(file.read_bytes_at(0, 3 * CHUNK).await.unwrap().concat() == expected);
        let after = client.locate("/f").await.unwrap();
        assert_eq!(after.iter().map(|it| it.shared).collect::<Vec<_>>(), [true, false, true]);
        assert_eq!(holders(&after[1]), holders(&before[1]));
        assert_eq!((events::count("creation_failed"), stored(cluster)), (0, 12));
        assert_holds(client, "/copy", &bytes).await;
    });
}

#[test]
fn reader_with_old_locations_never_sees_the_other_sides_writes() {
    scenario(Layout::default(), async |cluster, client| {
        let bytes = share(client, SMALL).await;
        let reader = client.open("/f").await.unwrap();
        write(client, "/f", 0, b"mine").await.unwrap();
        write(client, "/copy", 0, b"other").await.unwrap();
        assert_eq!(reader.read_bytes_at(0, SMALL).await.unwrap().concat(), bytes);
        idle(600).await;
        until("the original is reclaimed", || stored(cluster) == 6).await;
        assert_eq!(reader.read_bytes_at(0, 4).await.unwrap().concat(), b"mine");
    });
}

#[test]
fn damaged_original_is_copied_from_a_peer() {
    scenario(Layout::default(), async |cluster, client| {
        let bytes = share(client, CHUNK).await;
        let handle = first_chunk(client, "/f").await.chunk.handle;
        limit_clones(client, 0, 1, 0).await;
        for (block, drive) in (0..).zip(cluster.drives()) {
            drive.machine.flip_bits(drive.chunk_file(handle), block * 64 * KIB as u64 + 9, 1);
        }
        write(client, "/f", 5, b"new").await.unwrap();
        assert!(events::count("copy_by_blocks") > 0);
        await_whole(client, "/f").await;
        assert_holds(client, "/f", &patched(&bytes, 5, b"new")).await;
        assert_holds(client, "/copy", &bytes).await;
    });
}

#[test]
fn block_that_is_corrupt_everywhere_fails_the_write_and_is_not_copied_as_sound() {
    play(0, &Layout::default(), async |cluster, client| {
        share(client, CHUNK).await;
        let handle = first_chunk(client, "/f").await.chunk.handle;
        cluster.drives().iter().for_each(|it| it.machine.flip_bits(it.chunk_file(handle), 9, 1));
        let impatient = impatient_client(cluster, Duration::from_secs(3)).await;
        let error = write(&impatient, "/f", CHUNK - 3, b"new").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert_eq!(first_chunk(client, "/f").await.chunk.handle, handle);
    });
}

#[test]
fn copy_goes_to_other_servers_when_holders_are_dead_or_full() {
    scenario(servers(5), async |cluster, client| {
        let bytes = share(client, CHUNK).await;
        limit_clones(client, 0, 1, 0).await;
        let replicas = first_chunk(client, "/f").await.replicas;
        cluster.find(replicas[0].disk).0.kill();
        cluster.find(replicas[1].disk).1.disk.set_full(true);
        write(client, "/f", 5, b"new").await.unwrap();
        await_whole(client, "/f").await;
        assert_holds(client, "/f", &patched(&bytes, 5, b"new")).await;
        assert_holds(client, "/copy", &bytes).await;
    });
}

#[test]
fn power_cut_at_each_step_of_a_copy_on_write_harms_neither_side() {
    let cuts: [(usize, &[usize]); 3] = [(0, &[0, 1, 2, 3]), (1, &[1]), (1, &[0, 1, 2, 3])];
    for (watched, victims) in cuts {
        at_every_step(2, async |cluster, client, steps| {
            let old = share(client, 100 * KIB).await;
            let work = async |client: Client| write(&client, "/f", 70_000, b"new").await.unwrap();
            let done = cut_during(cluster, (watched, steps), victims, work).await;
            cluster.nodes().iter().for_each(|node| node.start());
            for path in ["/f", "/copy"] {
                await_whole(client, path).await;
            }
            let found = get(client, "/f").await.unwrap();
            assert!(found == patched(&old, 70_000, b"new") || (found == old && !done));
            assert_holds(client, "/copy", &old).await;
            assert_eq!(events::count("replica_damaged"), 0);
            done
        });
    }
}
