//! Writes take effect in order, and a failure is never silent.

use std::time::Duration;

use futures::future::join_all;
use gfs_client::{Client, ErrorKind};
use gfs_host::sleep;
use gfs_tests::sim::{events, pattern};

use crate::{KIB, MIB, get, open, put, read, simulate};

async fn match_a_model(client: &Client, seed: u64, chunk_bytes: usize) {
    let (mut dice, mut model) = (fastrand::Rng::with_seed(seed), Vec::new());
    let (path, mut end) = (format!("/model{seed}"), 0);
    let file = open(client, &path).await;
    for step in 0..80 {
        let longest = (2 * chunk_bytes) >> dice.usize(..10);
        let offset = if dice.bool() { end } else { dice.usize(..5 * chunk_bytes) };
        let data = pattern(seed << 32 | step, dice.usize(1..=longest));
        match dice.u8(..10) {
            0 => {
                file.set_len(offset as u64).await.unwrap();
                model.resize(offset, 0);
            }
            1 | 2 => {
                let record = &data[..data.len().min(client.record_bytes_max())];
                assert_eq!(file.append(record).await.unwrap(), model.len() as u64);
                model.extend(record);
            }
            3 | 4 => {
                let expected = Vec::from_iter(model.iter().copied().skip(offset).take(data.len()));
                let got = read(&file, offset, data.len()).await.unwrap();
                assert!(got == expected, "seed {seed}, step {step}");
            }
            _ => {
                file.write_at(offset as u64, &data).await.unwrap();
                end = offset + data.len();
                model.resize(model.len().max(end), 0);
                model[offset..end].copy_from_slice(&data);
            }
        }
    }
    file.close().await.unwrap();
    assert!(get(client, &path).await == model, "seed {seed}");
}

#[test]
fn random_calls_match_a_model() {
    for (seed, chunk_bytes) in (0..6).zip([4 * KIB, 64 * KIB, 256 * KIB].into_iter().cycle()) {
        simulate(seed, chunk_bytes, async |scene| {
            match_a_model(&scene.client, seed, chunk_bytes).await;
        });
    }
}

#[test]
fn files_share_a_budget_that_is_smaller_than_one_write() {
    simulate(1, 128 * KIB, async |scene| {
        let config = scene.cluster.client_config().with_memory_bytes(64 << 10);
        let client = scene.cluster.client_with(config).await;
        join_all((10..14).map(|seed| match_a_model(&client, seed, 128 * KIB))).await;
    });
}

#[test]
fn a_seed_replays_exactly() {
    let run =
        || simulate(2, 64 * KIB, async |scene| match_a_model(&scene.client, 2, 64 * KIB).await);
    assert_eq!(run(), run());
}

#[test]
fn closing_leaves_every_chunk_closed() {
    simulate(3, 64 * KIB, async |scene| {
        put(&scene.client, "/f", &pattern(3, 200 * KIB)).await;
        let chunks = scene.client.locate("/f").await.unwrap();
        assert_eq!(Vec::from_iter(chunks.iter().map(|at| at.chunk.closed)), [true; 4]);
    });
}

#[test]
fn data_goes_through_the_primary_when_a_push_cannot_get_past_it() {
    simulate(4, MIB, async |scene| {
        let (file, data) = (open(&scene.client, "/f").await, pattern(4, 512 * KIB));
        file.append(b"x").await.unwrap();
        let members = scene.client.locate("/f").await.unwrap().remove(0).replicas;
        let [second, third] = [1, 2].map(|index| scene.cluster.find(members[index].disk).0);
        second.machine.partition_from(&third.machine);
        file.write_at(0, &data).await.unwrap();
        file.close().await.unwrap();
        assert!(events::count("push_failed") > 0);
        assert_eq!(events::count("mutation_failed"), 0);
        assert!(get(&scene.client, "/f").await == data);
    });
}

#[test]
fn a_write_that_timed_out_is_reported_and_never_lands_on_a_later_one() {
    for seed in 0..5 {
        simulate(seed, MIB, async |scene| {
            // The client gives up while the lease is still good.
            let config = scene.cluster.client_config().with_deadline(Duration::from_millis(400));
            let client = scene.home.process("hasty").run(Client::connect_on_host(config)).await;
            let client = client.unwrap().unwrap();
            let version = async || client.locate("/f").await.unwrap()[0].chunk.version;
            let file = open(&client, "/f").await;
            // An append gives it a chunk.
            file.append(b"first").await.unwrap();
            let abandoned = version().await;
            scene.home.isolate();
            file.write_at(0, b"stale").await.unwrap();
            assert_eq!(file.flush().await.unwrap_err().kind(), ErrorKind::UnknownOutcome);
            assert_eq!(file.write_at(5, b"gap").await.unwrap_err().kind(), ErrorKind::Aborted);
            assert_eq!(events::count("mutation_abandoned"), 1);

            scene.home.rejoin();
            let again = client.open("/f").await.unwrap();
            again.write_at(0, b"later").await.unwrap();
            again.flush().await.unwrap();
            assert!(version().await > abandoned);
            sleep(Duration::from_secs(5)).await;
            assert_eq!(get(&scene.client, "/f").await, b"later");
            assert!(file.close().await.is_err());
        });
    }
}

#[test]
fn a_file_that_is_dropped_still_finishes_its_writes() {
    simulate(5, MIB, async |scene| {
        open(&scene.client, "/f").await.write_at(0, b"kept").await.unwrap();
        let reader = scene.client.open("/f").await.unwrap();
        assert_eq!(reader.wait_for_resize(0).await.unwrap(), 4);
        assert_eq!(read(&reader, 0, 9).await.unwrap(), b"kept");
    });
}
