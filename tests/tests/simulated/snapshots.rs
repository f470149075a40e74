//! Snapshots of files and trees that are being changed.

use std::cell::Cell;
use std::time::Duration;

use futures::future::{join, join_all, join4};
use gfs_client::{Client, ErrorKind, RemoveOptions};
use gfs_tests::sim::{Layout, events, eventually, pattern};

use crate::rig::*;

/// Several slices' worth.
const FILES: usize = 4000;

async fn plant(client: &Client) -> Vec<u8> {
    for directory in ["/tree/a", "/tree/many", "/tree/z"] {
        client.create_dir_all(directory).await.unwrap();
    }
    for first in (0..FILES).step_by(200) {
        let store = async |number| client.put(format!("/tree/many/{number}"), b"x").await.unwrap();
        join_all((first..first + 200).map(store)).await;
    }
    client.put("/tree/a/token", b"").await.unwrap();
    put(client, "/tree/data", 2 * CHUNK).await
}

fn record(number: usize) -> Vec<u8> {
    format!("{number:09}\n").into_bytes()
}

fn records(count: usize) -> Vec<u8> {
    (0..count).flat_map(record).collect()
}

async fn purge(client: &Client, path: &str) {
    client.remove_with(path, RemoveOptions::new().recursive(true).purge(true)).await.unwrap();
}

#[test]
fn snapshot_of_a_changing_tree_is_whole_and_taken_once_through_the_leaders_death() {
    let moments = [
        ("lease_released", 1),
        ("snapshot_begun", 1),
        ("snapshot_continued", 3),
        ("snapshot_published", 1),
    ];
    for (seed, (event, count)) in (0..).zip(moments) {
        let layout = Layout { masters: if seed == 1 { 1 } else { 3 }, ..Layout::default() };
        play(seed, &layout, async |cluster, client| {
            let (data, leader) = (plant(client).await, cluster.leader().await);
            let (log, done) = (client.create("/tree/log").await.unwrap(), Cell::new(false));
            log.append(&record(0)).await.unwrap();
            let count = events::count(event) + count;
            let append = async {
                let mut appended = 1;
                while !done.get() {
                    assert_eq!(log.append(&record(appended)).await.unwrap(), 10 * appended as u64);
                    appended += 1;
                }
                appended
            };
            let rename = async {
                while !done.get() {
                    client.rename("/tree/a/token", "/tree/z/token").await.unwrap();
                    client.rename("/tree/z/token", "/tree/a/token").await.unwrap();
                }
            };
            let kill = async {
                await_event(event, count).await;
                leader.machine.cut_power();
                leader.start();
                // Whole or absent, whatever the retry has got to.
                match client.usage("/copy").await {
                    Ok((usage, _)) => assert_eq!(usage.files, FILES as u64 + 3),
                    Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound),
                }
            };
            let snapshot = async {
                client.snapshot("/tree", "/copy").await.unwrap();
                done.set(true);
            };
            let (appended, ..) = join4(append, rename, kill, snapshot).await;
            log.close().await.unwrap();
            assert_holds(client, "/tree/log", &records(appended)).await;
            assert_eq!(client.find("/copy/?/token").await.unwrap().len(), 1);
            assert_eq!(client.list("/copy/many").await.unwrap().len(), FILES);
            let copied = get(client, "/copy/log").await.unwrap();
            assert!(!copied.is_empty() && copied == records(copied.len() / 10));

            let (gone, kept) = if seed % 2 == 0 { ("/tree", "/copy") } else { ("/copy", "/tree") };
            purge(client, gone).await;
            idle(30).await;
            assert_holds(client, &format!("{kept}/data"), &data).await;
            await_whole(client, &format!("{kept}/data")).await;
            purge(client, kept).await;
            until("nothing is left, not even of an unfinished copy", || stored(cluster) == 0).await;
        });
    }
}

#[test]
fn changes_under_the_source_wait_for_a_snapshot_and_others_do_not() {
    play(0, &Layout::default(), async |cluster, client| {
        plant(client).await;
        let slow = Duration::from_millis(50);
        cluster.master.drive(0).disk.set_latency(slow..=slow);
        let published = || events::count("snapshot_published") == 1;
        let meanwhile = async {
            await_event("snapshot_begun", 1).await;
            let inside = async {
                client.put("/tree/late", b"late").await.unwrap();
                client.rename("/tree", "/moved").await.unwrap();
                assert!(published());
            };
            let outside = async {
                assert_holds(client, "/tree/many/7", b"x").await;
                assert_eq!(client.stat("/copy").await.unwrap_err().kind(), ErrorKind::NotFound);
                client.put("/elsewhere", b"now").await.unwrap();
                assert!(!published());
            };
            join(inside, outside).await;
        };
        join(client.snapshot("/tree", "/copy"), meanwhile).await.0.unwrap();
        assert_eq!(client.stat("/copy/late").await.unwrap_err().kind(), ErrorKind::NotFound);
        assert!(events::count("waited_for_snapshot") > 0);
        assert_eq!(events::count("master_call_retried"), 0);
    });
}

#[test]
fn snapshots_into_each_other_and_into_themselves_do_not_deadlock() {
    scenario(Layout::default(), async |_, client| {
        for top in ["/a", "/b"] {
            client.create_dir(top).await.unwrap();
            client.create(format!("{top}/log")).await.unwrap().append(b"open").await.unwrap();
        }
        let pairs = [("/a", "/b/a"), ("/b", "/a/b"), ("/", "/all"), ("/a", "/a/self")];
        for taken in join_all(pairs.map(|(from, to)| client.snapshot(from, to))).await {
            taken.unwrap();
        }
        for path in ["/b/a/log", "/a/b/log", "/all/b/log", "/a/self/log"] {
            assert_holds(client, path, b"open").await;
        }
        assert_eq!(client.snapshot("/a", "/b").await.unwrap_err().kind(), ErrorKind::AlreadyExists);
        assert_eq!(client.snapshot("/c", "/d").await.unwrap_err().kind(), ErrorKind::NotFound);
    });
}

#[test]
fn append_in_doubt_at_a_snapshot_lands_once_and_leaves_the_shared_chunk_alone() {
    for (seed, landed) in [(0, true), (1, true), (2, false), (3, false)] {
        play(seed, &Layout::default(), async |cluster, client| {
            let (machine, config) =
                (cluster.world.add_machine("appender"), cluster.client_config());
            let (go, went) = futures::channel::oneshot::channel();
            let process = machine.process("client");
            let appender = process.run(async move {
                let client = Client::connect_on_host(config).await.unwrap();
                let file = client.create("/f").await.unwrap();
                file.append(b"one").await.unwrap();
                went.await.unwrap();
                [file.append(b"two").await.unwrap(), file.append(b"end").await.unwrap()]
            });
            let interfere = async {
                let holds = async |bytes: &[u8]| {
                    let holds = async || get(client, "/f").await.ok().filter(|it| it == bytes);
                    gfs_tests::sim::eventually("the record is there", holds).await;
                };
                holds(b"one").await;
                for node in cluster.nodes() {
                    node.machine.block_towards(&machine);
                }
                if !landed {
                    machine.isolate();
                }
                go.send(()).unwrap();
                idle(1).await;
                let frozen: &[u8] = if landed { b"onetwo" } else { b"one" };
                holds(frozen).await;
                client.snapshot("/f", "/copy").await.unwrap();
                let shared = first_chunk(client, "/copy").await.chunk;
                if seed % 2 == 1 {
                    // Nothing but the log and the disks remembers, and no file has the chunk.
                    write(client, "/f", 0, b"one").await.unwrap();
                    purge(client, "/copy").await;
                    cluster.servers().iter().for_each(|server| server.restart());
                    idle(5).await;
                }
                cluster.world.heal_network();
                (frozen, shared)
            };
            let (offsets, (frozen, shared)) = join(appender, interfere).await;
            assert_eq!(offsets.unwrap(), [3, 6]);
            assert_holds(client, "/f", b"onetwoend").await;
            assert!(events::count("outcome_recalled") > 0);
            if seed % 2 == 0 {
                assert_holds(client, "/copy", frozen).await;
                assert_eq!(first_chunk(client, "/copy").await.chunk, shared);
            }
        });
    }
}

#[test]
fn both_sides_are_appended_to_and_cut_without_copying_a_chunk() {
    scenario(Layout::default(), async |cluster, client| {
        let (bytes, more) = (put(client, "/f", CHUNK + SMALL).await, pattern(1, 100));
        client.snapshot("/f", "/copy").await.unwrap();
        assert_eq!(stored(cluster), 6);
        let (file, copy) = (client.open("/f").await.unwrap(), client.open("/copy").await.unwrap());
        file.set_len(1000).await.unwrap();
        assert_eq!(file.append(&more).await.unwrap(), 1000);
        assert_eq!(copy.append(&more).await.unwrap(), bytes.len() as u64);
        // A change of version must not cut the replicas to the shorter side.
        client.set_goal("/f", 2).await.unwrap();
        client.set_goal("/copy", 2).await.unwrap();
        // The second chunk keeps its three, for the nameless file that holds what was cut off.
        eventually("the first chunk has lost a copy", async || {
            let first = first_chunk(client, "/copy").await;
            (first.replicas.len() == 2 && first.others.is_empty()).then_some(())
        })
        .await;
        assert_holds(client, "/f", &[&bytes[..1000], &more].concat()).await;
        assert_holds(client, "/copy", &[bytes, more].concat()).await;
        assert_eq!(events::count("replica_copied"), 0);
    });
}
