//! A read gives the right bytes or an error, and asks for no more than it should.

use std::time::Duration;

use gfs_client::{Error, ErrorKind, File};
use gfs_host::sleep;
use gfs_tests::sim::{events, pattern};

use crate::{KIB, MIB, Scene, get, open, put, read, simulate};

const BLOCK: usize = 64 * KIB;

/// Damages one block on each replica of the file's first chunk.
async fn damage(scene: &Scene<'_>, path: &str, blocks: [usize; 3]) {
    let location = scene.client.locate(path).await.unwrap().remove(0);
    for (replica, block) in location.replicas.iter().zip(blocks) {
        let (_, drive) = scene.cluster.find(replica.disk);
        drive.machine.flip_bits(drive.chunk_file(location.chunk.handle), (block * BLOCK) as u64, 1);
    }
}

#[test]
fn only_a_sequential_reader_is_read_ahead_of() {
    simulate(1, 4 * MIB, async |scene| {
        let data = pattern(1, 4 * MIB);
        put(&scene.client, "/f", &data).await;
        let is_right = async |file: &File, block: usize| {
            Ok::<_, Error>(
                read(file, block * BLOCK, BLOCK).await? == data[block * BLOCK..][..BLOCK],
            )
        };
        let (random, sequential) =
            (open(&scene.client, "/f").await, open(&scene.client, "/f").await);
        for (jump, step) in [0, 40, 9, 33].into_iter().zip(30..) {
            assert_eq!(is_right(&random, jump).await, Ok(true));
            assert_eq!(is_right(&sequential, step).await, Ok(true));
        }
        sleep(Duration::from_millis(500)).await;
        scene.cluster.nodes().iter().for_each(|node| node.kill());
        assert_eq!(is_right(&sequential, 34).await, Ok(true));
        assert_eq!(is_right(&random, 34).await.unwrap_err().kind(), ErrorKind::Unavailable);
    });
}

#[test]
fn a_paused_replica_is_overtaken_before_it_is_given_up() {
    simulate(2, MIB, async |scene| {
        let data = pattern(2, MIB);
        put(&scene.client, "/f", &data).await;
        let file = scene.client.open("/f").await.unwrap();
        scene.cluster.servers()[0].process().unwrap().pause();
        // Each read draws its replica, and one in three draws this one.
        for start in (0..64).rev().map(|read| read % 16 * BLOCK) {
            assert!(read(&file, start, BLOCK).await.unwrap() == data[start..start + BLOCK]);
        }
        assert!(events::count("read_hedged") > 0);
        assert_eq!(events::count("replica_read_failed"), 0);
    });
}

#[test]
fn a_different_bad_block_on_each_replica_loses_nothing() {
    simulate(3, MIB, async |scene| {
        let data = pattern(3, MIB);
        put(&scene.client, "/f", &data).await;
        damage(scene, "/f", [1, 5, 9]).await;
        assert!(get(&scene.client, "/f").await == data);
        assert!(events::count("read_block_by_block") > 0);
    });
}

#[test]
fn a_block_that_is_bad_everywhere_fails_alone_and_is_named() {
    simulate(4, MIB, async |scene| {
        let data = pattern(4, MIB);
        put(&scene.client, "/f", &data).await;
        assert!(scene.client.check("/f", true).await.unwrap().is_healthy());
        damage(scene, "/f", [5; 3]).await;
        let file = scene.client.open("/f").await.unwrap();
        for block in 0..16 {
            let expected = &data[block * BLOCK..][..BLOCK];
            let got = read(&file, block * BLOCK, BLOCK).await;
            let got = got.map(|got| got == expected).map_err(|error| error.kind());
            assert_eq!(got, if block == 5 { Err(ErrorKind::Corrupt) } else { Ok(true) });
        }
        let check = scene.client.check("/f", true).await.unwrap();
        let bad = 5 * BLOCK as u64..6 * BLOCK as u64;
        assert_eq!(check.chunks[0].unreadable, [bad]);
    });
}

#[test]
fn with_every_chunkserver_down_the_error_names_the_path_and_each_address() {
    simulate(5, MIB, async |scene| {
        put(&scene.client, "/f", &pattern(5, 5 * KIB)).await;
        let file = scene.client.open("/f").await.unwrap();
        scene.cluster.servers().iter().for_each(|server| server.kill());
        let error = read(&file, 0, 4).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        let mut names = scene.cluster.servers().into_iter().map(|server| server.address());
        assert!(names.all(|name| error.to_string().contains(&name)), "{error}");
        assert!(error.to_string().starts_with("/f: "), "{error}");
    });
}

#[test]
fn a_truncation_behind_a_readers_back_is_never_taken_for_a_hole() {
    simulate(6, 4 * KIB, async |scene| {
        // More chunks than one look-up gives.
        let data = pattern(6, 400 * KIB);
        put(&scene.client, "/f", &data).await;
        let reader = scene.client.open("/f").await.unwrap();
        open(&scene.client, "/f").await.set_len(300_000).await.unwrap();
        assert!(read(&reader, 0, data.len()).await.unwrap() == data[..300_000]);
    });
}

#[test]
fn the_size_of_an_open_chunk_is_learned_even_if_its_primary_is_gone() {
    simulate(7, MIB, async |scene| {
        let writer = open(&scene.client, "/f").await;
        writer.append(b"one").await.unwrap();
        writer.append(b"two").await.unwrap();
        let primary = scene.client.locate("/f").await.unwrap()[0].replicas[0].disk;
        scene.cluster.find(primary).0.kill();
        assert_eq!(scene.client.stat("/f").await.unwrap().size, 6);
        assert_eq!(get(&scene.client, "/f").await, b"onetwo");
    });
}
