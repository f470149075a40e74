//! Each record lands once, in its producer's order, where its offset says.

use std::time::Duration;

use futures::future::{join, join_all};
use gfs_client::records::{Reader, Writer};
use gfs_client::{Client, ErrorKind};
use gfs_host::{random_below, sleep, timeout};
use gfs_tests::sim::{events, pattern};

use crate::{KIB, MIB, get, open, simulate};

async fn produce(client: &Client, producer: u64) -> Vec<(u64, Vec<u8>)> {
    let (file, mut pending) = (open(client, "/log").await, Vec::new());
    for number in 0..40 {
        let longest = client.record_bytes_max() >> random_below(6);
        let record = pattern(producer << 32 | number, 1 + random_below(longest));
        pending.push((file.start_append(&record).await.unwrap(), record));
        sleep(Duration::from_millis(random_below(8) as u64)).await;
    }
    file.close().await.unwrap();
    let mut placed = Vec::new();
    for (offset, record) in pending {
        placed.push((offset.await.unwrap(), record));
    }
    assert!(placed.is_sorted_by_key(|(offset, _)| *offset));
    placed
}

#[test]
fn a_file_is_exactly_its_records_however_often_connections_break() {
    let mut repeated = 0;
    for seed in 0..6 {
        simulate(seed, 256 * KIB, async |scene| {
            let producers = join_all((0..4).map(|producer| produce(&scene.client, producer)));
            let breaking = async {
                for _ in 0..30 {
                    sleep(Duration::from_millis(random_below(100) as u64)).await;
                    scene.home.reset_connections(2);
                }
            };
            let mut placed = join(producers, breaking).await.0.concat();
            placed.sort();
            let mut expected = Vec::new();
            for (offset, record) in placed {
                assert_eq!(offset, expected.len() as u64, "seed {seed}");
                expected.extend(record);
            }
            assert!(get(&scene.client, "/log").await == expected, "seed {seed}");
        });
        repeated += events::count("mutation_repeated");
    }
    assert!(repeated > 0, "no answer was ever lost");
}

#[test]
fn many_small_records_take_few_batches() {
    simulate(1, MIB, async |scene| {
        let (file, mut pending) = (open(&scene.client, "/log").await, Vec::new());
        for number in 0..10_000u64 {
            pending.push(file.start_append(&number.to_le_bytes()).await.unwrap());
        }
        file.close().await.unwrap();
        let offsets = join_all(pending).await.into_iter().map(Result::unwrap);
        assert!(offsets.eq((0..80_000).step_by(8)));
        assert!(scene.client.locate("/log").await.unwrap()[0].chunk.serial.0 < 20);
    });
}

#[test]
fn a_record_of_a_bad_size_fails_without_the_cluster_and_bars_nothing() {
    simulate(2, 4 * KIB, async |scene| {
        let file = open(&scene.client, "/log").await;
        scene.home.isolate();
        assert_eq!(file.append(&[0; KIB + 1]).await.unwrap_err().kind(), ErrorKind::TooLarge);
        assert_eq!(file.append(&[]).await.unwrap_err().kind(), ErrorKind::InvalidInput);
        scene.home.rejoin();
        assert_eq!(file.append(&[0; KIB]).await, Ok(0));
    });
}

#[test]
fn a_record_whose_answer_never_comes_is_unknown_and_appending_goes_on() {
    simulate(3, MIB, async |scene| {
        let file = open(&scene.client, "/log").await;
        file.append(b"a").await.unwrap();
        scene.cluster.nodes().iter().for_each(|node| node.machine.block_towards(&scene.home));
        assert_eq!(file.append(b"b").await.unwrap_err().kind(), ErrorKind::UnknownOutcome);
        assert_eq!(file.append(b"c").await.unwrap_err().kind(), ErrorKind::Unavailable);
        scene.home.rejoin();
        assert_eq!(file.append(b"d").await, Ok(2));
        assert_eq!(get(&scene.client, "/log").await, b"abd");
    });
}

#[test]
fn a_follower_gets_each_record_once_from_a_producer_that_restarts() {
    simulate(4, 4 * KIB, async |scene| {
        let producing = async {
            for numbers in [0..60, 40..100] {
                let mut writer = Writer::new(open(&scene.client, "/log").await, 7, numbers.start);
                for number in numbers {
                    writer.append(&pattern(number, 3 * number as usize)).await.unwrap();
                }
            }
        };
        let mut reader = Reader::new(open(&scene.client, "/log").await, 0);
        let following = async {
            for number in 0..100 {
                let record = loop {
                    // A follower that is interrupted loses nothing.
                    let patience = Duration::from_millis(random_below(40) as u64);
                    if let Ok(record) = timeout(patience, reader.follow()).await {
                        break record.unwrap();
                    }
                };
                assert_eq!((record.producer, record.sequence), (7, number));
                assert!(record.data == pattern(number, 3 * number as usize));
            }
        };
        join(producing, following).await;
        assert_eq!((reader.duplicates(), reader.skipped_bytes()), (20, 0));
    });
}
