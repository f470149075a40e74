//! `kill -9` of every server under load.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use gfs_client::Result;
use gfs_client::blocking::Client;
use gfs_tests::cluster::{MASTER, Producers, assert_same, random_bytes, until};

use crate::{KIB, setup};

const PART_BYTES: usize = 150 * KIB + 1;

/// Extends a file and publishes small ones until the cluster is gone, counting what is acknowledged.
fn write_until_failure(client: &Client, round: usize, acknowledged: &AtomicUsize) -> Result<()> {
    let file = client.create(format!("/written-{round}"))?;
    for part in 0.. {
        file.write_at((part * PART_BYTES) as u64, &random_bytes(part as u64, PART_BYTES))?;
        file.sync()?;
        let draft = client.draft(format!("/small-{round}-{part}"))?;
        draft.write_at(0, &random_bytes(part as u64, 100))?;
        draft.publish()?;
        acknowledged.store(part + 1, Relaxed);
    }
    Ok(())
}

#[test]
fn every_acknowledged_byte_survives_the_death_of_all_servers_and_writing_resumes() {
    let mut cluster =
        setup().chunk_bytes(256 * KIB).master_args("--checkpoint-after 64KiB").start();
    for round in 0..2 {
        let log = format!("/log-{round}");
        let mut producers = Producers::start(&cluster, &log, 4);
        let client =
            Client::connect(cluster.config().with_deadline(Duration::from_secs(3))).unwrap();
        let acknowledged = AtomicUsize::new(0);
        let receipts = std::thread::scope(|scope| {
            let writer = scope.spawn(|| write_until_failure(&client, round, &acknowledged));
            until("parts are written", || {
                acknowledged.load(Relaxed) > 8 + round || writer.is_finished()
            });
            producers.wait_for_progress();
            (0..4).for_each(|server| cluster.kill((server + round) % 4));
            producers.kill()
        });
        drop(client);
        (0..4).for_each(|server| cluster.restart((server + round) % 4).unwrap());

        let parts = acknowledged.into_inner();
        assert!(parts > 0, "the writer failed before the crash");
        let written: Vec<_> =
            (0..parts).flat_map(|part| random_bytes(part as u64, PART_BYTES)).collect();
        let read = cluster.gfs(&format!("cat /written-{round} --length {}", written.len())).ok();
        assert_same(&read, &written, "the written file");
        for part in 0..parts {
            cluster
                .assert_holds(&format!("/small-{round}-{part}"), &random_bytes(part as u64, 100));
        }
        let mut records = cluster.gfs("cat").arg(&log).ok();
        receipts.check(&records);
        let offset = cluster.gfs("append --offsets").arg(&log).input("resumed\n").text();
        assert_eq!(offset, format!("{}\n", records.len()));
        records.extend(b"resumed\n");
        cluster.assert_holds(&log, &records);
    }
    cluster.wait_until_healthy();
}

#[test]
fn appenders_carry_on_through_restarts_of_the_master_and_of_everything() {
    let mut cluster = setup().chunk_bytes(16 * KIB).start();
    let mut producers = Producers::start(&cluster, "/log", 4);
    for last in [MASTER, MASTER, 3, 3] {
        producers.wait_for_progress();
        (0..=last).for_each(|server| cluster.kill(server));
        (0..=last).for_each(|server| cluster.restart(server).unwrap());
        producers.wait_for_progress();
    }
    producers.finish(&cluster);
    cluster.wait_until_healthy();
}
