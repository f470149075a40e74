//! Files whose bytes the master keeps, and their move into a chunk.

use std::time::Duration;

use futures::future::{join, join_all};
use gfs_client::{Client, ErrorKind};
use gfs_tests::sim::{Layout, events, eventually, pattern};

use crate::cuts::{at_every_step, cut_during};
use crate::rig::*;

#[test]
fn tiny_files_need_no_chunkserver_and_survive_a_power_cut() {
    scenario(Layout::default(), async |cluster, client| {
        cluster.servers().iter().for_each(|server| server.kill());
        let bytes = put(client, "/written", client.tiny_bytes_max()).await;
        client.put("/stored", b"old").await.unwrap();
        client.put("/stored", b"stored").await.unwrap();
        assert_eq!(
            client.put_new("/stored", b"").await.unwrap_err().kind(),
            ErrorKind::AlreadyExists
        );
        client.snapshot("/stored", "/copy").await.unwrap();
        write(client, "/stored", 8, b"gap").await.unwrap();
        client.open("/copy").await.unwrap().set_len(3 * CHUNK as u64).await.unwrap();
        cluster.master.machine.cut_power();
        cluster.master.start();
        assert_holds(client, "/written", &bytes).await;
        assert_holds(client, "/stored", b"stored\0\0gap").await;
        assert_holds(client, "/copy", &patched(b"stored", 3 * CHUNK, b"")).await;
        assert_eq!(stored(cluster), 0);
    });
}

#[test]
fn growing_in_any_way_moves_the_bytes_into_a_chunk() {
    scenario(Layout::default(), async |_, client| {
        let bytes = pattern(1, 100);
        for offset in [client.tiny_bytes_max(), CHUNK - 1, 2 * CHUNK + 5] {
            client.put("/f", &bytes).await.unwrap();
            write(client, "/f", offset, b"far").await.unwrap();
            assert!(!client.stat("/f").await.unwrap().tiny);
            assert_holds(client, "/f", &patched(&bytes, offset, b"far")).await;
            await_whole(client, "/f").await;
        }
        for size in [100, 200, 2 * CHUNK] {
            client.put("/f", &bytes).await.unwrap();
            let file = client.open("/f").await.unwrap();
            file.set_len(size as u64).await.unwrap();
            assert_eq!(file.append(b"record").await.unwrap(), size as u64);
            assert_holds(client, "/f", &patched(&bytes, size, b"record")).await;
        }
        assert_eq!(events::count("tiny_file_moved"), 6);
    });
}

#[test]
fn large_writer_that_starts_with_small_writes_does_not_go_through_the_master() {
    scenario(Layout::default(), async |_, client| {
        let (file, bytes) = (client.create("/f").await.unwrap(), pattern(1, 20_000));
        for (offset, part) in (0..).step_by(100).zip(bytes.chunks(100)) {
            file.write_at(offset, part).await.unwrap();
            gfs_host::sleep(Duration::from_micros(20)).await;
        }
        file.close().await.unwrap();
        assert_holds(client, "/f", &bytes).await;
        assert_eq!(events::count("tiny_file_moved"), 0);
    });
}

#[test]
fn writes_that_race_with_the_move_are_all_kept() {
    const WRITERS: usize = 8;
    const ROUNDS: usize = 12;
    for seed in 0..12 {
        play(seed, &Layout::default(), async |cluster, client| {
            client.put("/f", &[0; WRITERS * ROUNDS]).await.unwrap();
            let writers = (0..WRITERS).map(async |writer| {
                let file = cluster.client().await.open("/f").await.unwrap();
                for offset in (writer..WRITERS * ROUNDS).step_by(WRITERS) {
                    file.write_at(offset as u64, &[offset as u8 + 1]).await.unwrap();
                    file.flush().await.unwrap();
                }
            });
            let grow = async {
                while get(client, "/f").await.unwrap()[seed as usize * 3] == 0 {}
                let file = client.open("/f").await.unwrap();
                let kill = async {
                    if seed % 3 == 0 {
                        await_event("tiny_file_moved", 1).await;
                        cluster.master.restart();
                    }
                };
                join(file.append(b"end"), kill).await.0.unwrap()
            };
            assert_eq!(join(join_all(writers), grow).await.1, (WRITERS * ROUNDS) as u64);
            let expected: Vec<u8> = (1..=(WRITERS * ROUNDS) as u8).chain(*b"end").collect();
            assert_eq!(get(client, "/f").await.unwrap(), expected);
            assert!(events::count("tiny_write_redirected") > 0);
        });
    }
}

#[test]
fn power_cut_at_each_step_of_the_move_loses_no_byte() {
    for watched in [0, 1] {
        at_every_step(3, async |cluster, client, steps| {
            let bytes = put(client, "/f", 3000).await;
            let append = async |client: Client| {
                client.open("/f").await.unwrap().append(b"more").await.unwrap();
            };
            let done = cut_during(cluster, (watched, steps), &[0, 1, 2, 3], append).await;
            cluster.nodes().iter().for_each(|node| node.start());
            await_whole(client, "/f").await;
            let found = get(client, "/f").await.unwrap();
            assert!(found == patched(&bytes, 3000, b"more") || (found == bytes && !done));
            done
        });
    }
}

#[test]
fn tiny_write_that_was_given_up_never_lands_on_a_later_one() {
    scenario(Layout::default(), async |cluster, observer| {
        observer.put("/f", b"one").await.unwrap();
        let (machine, mut config) = (cluster.world.add_machine("writer"), cluster.client_config());
        config.deadline = Duration::from_secs(2);
        let own = machine.clone();
        let write_twice = async move {
            let client = Client::connect_on_host(config).await.unwrap();
            let file = client.open("/f").await.unwrap();
            // The first write is long on its way, and the second overtakes it.
            own.set_network_delay(Duration::from_secs(8));
            file.write_at(0, b"two").await.unwrap();
            assert_eq!(file.flush().await.unwrap_err().kind(), ErrorKind::UnknownOutcome);
            own.set_network_delay(Duration::ZERO);
            eventually("a write works", async || write(&client, "/f", 0, b"end").await.ok()).await;
            idle(30).await;
        };
        machine.process("client").run(write_twice).await.unwrap();
        assert_holds(observer, "/f", b"end").await;
        assert_eq!(events::count("tiny_write_abandoned"), 1);
    });
}
