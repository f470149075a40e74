//! Power cuts at every step of a write and of a version change.

use gfs_client::Client;
use gfs_tests::sim::{Cluster, events, pattern};

use crate::cuts::{at_every_step, cut_during};
use crate::rig::*;

async fn restart_and_check(cluster: &Cluster<'_>, client: &Client) -> Vec<u8> {
    cluster.nodes().iter().for_each(|node| node.start());
    await_whole(client, "/f").await;
    assert_eq!(events::count("replica_damaged"), 0);
    get(client, "/f").await.unwrap()
}

async fn append_first(client: &Client) -> Vec<u8> {
    let (file, first) = (client.create("/f").await.unwrap(), pattern(1, 10 * KIB));
    file.append(&first).await.unwrap();
    file.close().await.unwrap();
    first
}

#[test]
fn power_cut_in_an_append_keeps_the_acknowledged_part_of_its_block() {
    // One goes through the journal, and one straight to the chunk file.
    for length in [700, 40 * KIB] {
        at_every_step(4, async |cluster, client, steps| {
            let (first, second) = (append_first(client).await, pattern(2, length));
            let both = [&first[..], &second].concat();
            let append = async move |client: Client| {
                client.open("/f").await.unwrap().append(&second).await.unwrap();
            };
            let done = cut_during(cluster, (1, steps), &[0, 1, 2, 3], append).await;
            let found = restart_and_check(cluster, client).await;
            assert!(found == both || (found == first && !done), "{} bytes", found.len());
            done
        });
    }
}

#[test]
fn power_cut_in_an_overwrite_keeps_the_bytes_around_it() {
    at_every_step(6, async |cluster, client, steps| {
        let (old, new) = (put(client, "/f", 100 * KIB).await, pattern(2, 20 * KIB));
        let mut overwritten = old.clone();
        overwritten[50_001..][..new.len()].copy_from_slice(&new);
        let overwrite = async move |client: Client| {
            let file = client.open("/f").await.unwrap();
            file.write_at(50_001, &new).await.unwrap();
            file.flush().await.unwrap();
        };
        let done = cut_during(cluster, (1, steps), &[0, 1, 2, 3], overwrite).await;
        let found = restart_and_check(cluster, client).await;
        assert!(found == overwritten || (found == old && !done));
        done
    });
}

#[test]
fn power_cut_at_each_step_of_a_version_change_leaves_no_stale_replica_current() {
    let cuts: [(usize, &[usize]); 4] =
        [(0, &[0]), (0, &[0, 1, 2, 3]), (1, &[1]), (1, &[0, 1, 2, 3])];
    for (watched, victims) in cuts {
        at_every_step(2, async |cluster, client, steps| {
            let first = append_first(client).await;
            let reopen = async |client: Client| {
                client.open("/f").await.unwrap().append(b"second").await.unwrap();
            };
            let done = cut_during(cluster, (watched, steps), victims, reopen).await;
            // The first chunkserver stays off, if it is, and misses the next record.
            [0, 2, 3].into_iter().for_each(|index| cluster.nodes()[index].start());
            let offset = client.open("/f").await.unwrap().append(b"third").await.unwrap();
            let landed = offset > first.len() as u64;
            assert!(landed || !done);
            let expected = [&first[..], if landed { b"second" } else { b"" }, b"third"].concat();
            cluster.nodes()[1].start();
            for _ in 0..10 {
                assert_holds(client, "/f", &expected).await;
            }
            assert!(restart_and_check(cluster, client).await == expected);
            done
        });
    }
}
