//! Sharing the network well: room for appends, and placement that follows the writers.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use gfs_client::{ErrorKind, Quota};
use gfs_schema::bulk::{Operation, Reserve};
use gfs_schema::{Payload, PushId};
use gfs_tests::sim::{Layout, events, pattern};
use gfs_wire::Peers;

use crate::rig::*;

/// Large enough to be pushed. Four fit in a chunk.
const RECORD: usize = 60 * KIB;

#[test]
fn no_record_of_many_producers_is_pushed_to_a_chunk_that_has_no_room_for_it() {
    scenario(Layout::default(), async |cluster, client| {
        client.create("/f").await.unwrap();
        // They stay open, since a producer that leaves has the chunk closed.
        let files =
            join_all((0..12).map(async |_| cluster.client().await.open("/f").await.unwrap())).await;
        let produce = async |producer: u64| {
            let file = &files[producer as usize];
            let mut placed = Vec::new();
            for record in (0..4).map(|number| pattern(producer * 4 + number, RECORD)) {
                placed.push((file.append(&record).await.unwrap(), record));
            }
            placed
        };
        let placed: BTreeMap<_, _> =
            join_all((0..12).map(produce)).await.into_iter().flatten().collect();
        assert_holds(client, "/f", &placed.into_values().collect::<Vec<_>>().concat()).await;
        assert_eq!(client.locate("/f").await.unwrap().len(), 12);
        assert!(events::count("append_turned_away") > 0);
        assert_eq!(events::count("append_pushed_in_vain"), 0);
    });
}

#[test]
fn a_producer_that_is_promised_room_and_sends_nothing_holds_up_nobody_for_long() {
    scenario(Layout::default(), async |cluster, client| {
        let (file, record) = (client.create("/f").await.unwrap(), pattern(1, RECORD));
        file.append(&record).await.unwrap();
        let (location, peers) =
            (lease(cluster, "/f").await, Peers::new(Duration::from_secs(5), Default::default()));
        for push in (1..=3).map(PushId) {
            let reserve = Reserve { push, version: location.chunk.version, bytes: RECORD as u64 };
            peers
                .call_at(
                    &location.replicas[0],
                    &location,
                    Operation::Reserve(reserve),
                    Payload::default(),
                )
                .await
                .unwrap();
        }
        assert_eq!(file.append(&record).await.unwrap(), RECORD as u64);
        assert_eq!(events::count("promises_of_room_lapsed"), 1);
        assert_eq!(client.locate("/f").await.unwrap().len(), 1);
    });
}

#[test]
fn a_record_that_has_no_room_does_not_shut_out_the_small_one_before_it() {
    scenario(Layout::default(), async |_, client| {
        client.set_quota("/", Quota::new().bytes(40 * KIB as u64)).await.unwrap();
        let file = client.create("/f").await.unwrap();
        let small = file.start_append(&[1; SMALL]).await.unwrap();
        let large = file.start_append(&[2; 64 * KIB]).await.unwrap();
        assert_eq!(small.await.unwrap(), 0);
        assert_eq!(large.await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
    });
}

#[test]
fn chunks_that_are_written_at_once_are_spread_evenly_over_the_servers() {
    scenario(Layout { racks: 1, ..servers(6) }, async |_, client| {
        let write = async |number: usize| {
            let file = client.create(format!("/{number}")).await.unwrap();
            file.append(&[0; SMALL]).await.unwrap();
            file
        };
        let mut counts = BTreeMap::<String, usize>::new();
        for file in &join_all((0..8).map(write)).await {
            for replica in client.locate(file.path()).await.unwrap().remove(0).replicas {
                *counts.entry(replica.address).or_default() += 1;
            }
        }
        assert_eq!(Vec::from_iter(counts.into_values()), [4; 6]);
    });
}
