//! Requests that meet slow or dead servers, or that are abandoned.

use std::time::Duration;

use futures::future::join_all;
use gfs_client::ErrorKind;
use gfs_client::cluster::Status;
use gfs_tests::sim::{Layout, events, pattern};

use crate::rig::*;

#[test]
fn pipelined_appends_land_once_and_in_order_when_any_member_dies_hangs_or_is_cut_off() {
    for (seed, member, fault) in (0..9).map(|case| (case, case as usize % 3, case / 3)) {
        play(seed, &servers(4), async |cluster, client| {
            let (file, mut pending) = (client.create("/f").await.unwrap(), Vec::new());
            let records = pattern(seed, 600 * KIB);
            file.append(&records[..KIB]).await.unwrap();
            let (server, _) = cluster.find(first_chunk(client, "/f").await.replicas[member].disk);
            for (number, record) in records.chunks(KIB).enumerate().skip(1) {
                pending.push(file.start_append(record).await.unwrap());
                gfs_host::sleep(Duration::from_micros(100)).await;
                match (number, fault) {
                    (100, 0) => server.kill(),
                    (100, 1) => server.process().unwrap().pause(),
                    (100, _) => server.machine.isolate(),
                    _ => {}
                }
            }
            for (number, offset) in (1..).zip(join_all(pending).await) {
                assert_eq!(offset.unwrap(), number * KIB as u64);
            }
            assert_holds(client, "/f", &records).await;
        });
    }
}

#[test]
fn pushed_data_that_fills_the_memory_budget_can_still_be_committed() {
    scenario(
        Layout { server_memory_bytes: CHUNK as u64, ..Layout::default() },
        async |_, client| {
            let bytes = put(client, "/f", 2 * CHUNK).await;
            assert_holds(client, "/f", &bytes).await;
        },
    );
}

#[test]
fn slow_replica_does_not_set_a_readers_latency() {
    let slow = Duration::from_millis(900);
    for server in 0..3 {
        play(server as u64, &Layout::default(), async |cluster, client| {
            let bytes = put(client, "/f", CHUNK).await;
            cluster.servers()[server].drive(0).disk.set_latency(slow..=slow);
            for _ in 0..20 {
                let began = gfs_host::now();
                assert_holds(client, "/f", &bytes).await;
                assert!(began.elapsed() < slow / 3, "{:?}", began.elapsed());
            }
        });
    }
}

#[test]
fn abandoned_requests_leave_no_connection_or_memory_behind() {
    play(0, &Layout::default(), async |cluster, client| {
        let bytes = put(client, "/f", CHUNK).await;
        let load = |status: &Status| -> (u64, u64) {
            let loads = || status.servers.iter().map(|server| &server.load);
            (loads().map(|it| it.connections).sum(), loads().map(|it| it.request_bytes).sum())
        };
        let machine = cluster.world.add_machine("quitter");
        let mut idle_counts = Vec::new();
        for _ in 0..2 {
            for _ in 0..30 {
                let (config, bytes) = (cluster.client_config(), bytes.clone());
                let process = machine.start("client", async move {
                    let client = gfs_client::Client::connect_on_host(config).await.unwrap();
                    let request = async |number| {
                        let file = client.open("/f").await?;
                        if number % 8 > 0 {
                            return file.read_bytes_at(0, CHUNK).await.map(drop);
                        }
                        file.write_at(0, &bytes).await?;
                        file.flush().await
                    };
                    join_all((0..40).map(request)).await;
                });
                gfs_host::sleep(Duration::from_micros(gfs_host::random() % 12_000)).await;
                process.kill();
            }
            idle(60).await;
            let (connections, request_bytes) = load(&client.status().await.unwrap());
            assert_eq!(request_bytes, 0);
            let descriptors =
                cluster.nodes().into_iter().map(|node| node.process().unwrap().descriptors());
            idle_counts.push((connections, descriptors.sum::<usize>()));
        }
        // Servers may have opened a few connections among themselves, and none for each client.
        let ((connections, descriptors), later) = (idle_counts[0], idle_counts[1]);
        assert!(
            connections < 30 && later.0 <= connections + 4 && later.1 <= descriptors + 8,
            "{idle_counts:?}"
        );
        assert_holds(client, "/f", &bytes).await;
    });
}

#[test]
fn timed_out_write_never_lands_on_a_later_one() {
    scenario(Layout::default(), async |cluster, observer| {
        let bytes = put(observer, "/f", SMALL).await;
        let (machine, mut config) = (cluster.world.add_machine("writer"), cluster.client_config());
        config.deadline = Duration::from_secs(2);
        let servers = cluster.servers();
        let write_twice = async move {
            let client = gfs_client::Client::connect_on_host(config).await.unwrap();
            let write = async |bytes: &[u8]| {
                let file = client.open("/f").await?;
                file.write_at(0, bytes).await?;
                file.flush().await
            };
            write(b"one").await.unwrap();
            // The second write is long on its way, and the third overtakes it.
            servers
                .iter()
                .for_each(|server| server.machine.set_network_delay(Duration::from_secs(5)));
            write(b"two").await.unwrap_err();
            servers.iter().for_each(|server| server.machine.set_network_delay(Duration::ZERO));
            gfs_tests::sim::eventually("a write works", async || write(b"end").await.ok()).await;
            idle(30).await;
        };
        machine.process("client").run(write_twice).await.unwrap();
        assert_holds(observer, "/f", &patched(&bytes, 0, b"end")).await;
    });
}

#[test]
fn a_late_request_for_a_lease_does_not_undo_a_truncation() {
    for (before, after) in [(SMALL, SMALL / 2), (SMALL, 2 * SMALL), (0, 0)] {
        scenario(Layout::default(), async |cluster, observer| {
            let mut bytes = put(observer, "/f", before).await;
            let machine = cluster.world.add_machine("writer");
            let (mut config, link) = (cluster.client_config(), machine.clone());
            config.deadline = Duration::from_secs(2);
            let write_and_cut = async move {
                let client = gfs_client::Client::connect_on_host(config).await.unwrap();
                let file = client.open("/f").await.unwrap();
                link.set_network_delay(Duration::from_secs(20));
                file.write_at(3 * CHUNK as u64, b"far").await.unwrap();
                file.flush().await.unwrap_err();
                link.set_network_delay(Duration::ZERO);
                let cut = async || match after {
                    0 => client.create("/f").await.ok().map(drop),
                    _ => client.open("/f").await.ok()?.set_len(after as u64).await.ok(),
                };
                gfs_tests::sim::eventually("the truncation works", cut).await;
                idle(60).await;
            };
            machine.process("client").run(write_and_cut).await.unwrap();
            bytes.resize(after, 0);
            assert_holds(observer, "/f", &bytes).await;
            assert!(events::count("outdated_lease_call") > 0);
        });
    }
}

#[test]
fn a_writer_goes_beyond_the_end_of_a_file_that_another_has_cut() {
    scenario(Layout::default(), async |cluster, client| {
        let file = client.create("/f").await.unwrap();
        let other = cluster.client().await.open("/f").await.unwrap();
        for round in 1..=3 {
            other.set_len(0).await.unwrap();
            file.write_at((round * CHUNK) as u64, b"far").await.unwrap();
            file.flush().await.unwrap();
            assert_holds(client, "/f", &[&vec![0; round * CHUNK][..], b"far"].concat()).await;
        }
    });
}

#[test]
fn copies_on_write_do_not_hold_up_a_write_beyond_the_end() {
    scenario(Layout::default(), async |_, client| {
        let mut bytes = put(client, "/f", CHUNK).await;
        client.snapshot("/f", "/copy").await.unwrap();
        let file = client.open("/f").await.unwrap();
        for offset in [0, 3 * CHUNK] {
            file.write_at(offset as u64, b"new").await.unwrap();
            file.flush().await.unwrap();
            bytes.resize(bytes.len().max(offset + 3), 0);
            bytes = patched(&bytes, offset, b"new");
        }
        assert_holds(client, "/f", &bytes).await;
        assert_eq!(["copied_on_write", "outdated_lease_call"].map(events::count), [1, 0]);
    });
}

#[test]
fn an_append_past_the_largest_size_is_refused_and_makes_no_chunk() {
    scenario(Layout::default(), async |cluster, client| {
        let file = client.create("/f").await.unwrap();
        file.set_len(gfs_schema::limits::FILE_BYTES_MAX - 5).await.unwrap();
        assert_eq!(file.append(&[1; 10]).await.unwrap_err().kind(), ErrorKind::TooLarge);
        assert_eq!(stored(cluster), 0);
    });
}

#[test]
fn first_attempt_at_a_chunk_that_has_forgotten_its_outcomes_moves_on() {
    let mut layout = Layout::default();
    layout.store.outcome_bytes = 0;
    scenario(layout, async |cluster, client| {
        let (late, other) = (client.create("/log").await.unwrap(), cluster.client().await);
        let (busy, filler) = (other.open("/log").await.unwrap(), vec![7; CHUNK / 4]);
        late.append(b"first").await.unwrap();
        let mut expected = b"first".to_vec();
        while events::count("outcomes_forgotten") < 6 {
            busy.append(&filler).await.unwrap();
            expected.extend(&filler);
        }
        assert_eq!(late.append(b"last").await.unwrap(), expected.len() as u64);
        expected.extend(b"last");
        assert_holds(client, "/log", &expected).await;
        assert!(events::count("forgetful_chunk_left") > 0);
    });
}
