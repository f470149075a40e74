//! Streams, partitions and replay.

use std::io::{self, ErrorKind};
use std::time::Duration;

use gfs_host::net::{self, Stream};
use gfs_host::{Buffer, timeout};
use gfs_machine::{Machine, Process, World};

const MINUTE: Duration = Duration::from_secs(60);

async fn receive(stream: &dyn Stream) -> io::Result<Buffer> {
    stream.receive(Buffer::with_capacity(8192), 8192).await
}

/// Echoes on a thread of its own, as a shard would.
fn echo_server(machine: &Machine) -> Process {
    machine.start("echo", async {
        let listener = net::listen("server:1").unwrap();
        let detached = listener.accept().await.unwrap().detach();
        let echo = || async {
            let stream = detached().unwrap();
            while let Some(bytes) = receive(&*stream).await.ok().filter(|bytes| !bytes.is_empty()) {
                stream.send(vec![bytes.freeze()]).await.ok();
            }
        };
        gfs_host::spawn_thread("shard", None, echo).unwrap();
        std::future::pending().await
    })
}

fn echo_trace(seed: u64) -> u64 {
    let world = World::new(seed);
    echo_server(&world.add_machine("server"));
    world.block_on(async {
        let sent: Vec<u8> = (0..1 << 20).map(|_| gfs_host::random() as u8).collect();
        let stream = net::connect("server:1").await.unwrap();
        let mut echoed = Vec::new();
        let collect = async {
            while echoed.len() < sent.len() {
                echoed.extend_from_slice(&receive(&*stream).await.unwrap());
            }
        };
        futures::join!(stream.send(vec![sent.clone().into()]), collect).0.unwrap();
        assert!(echoed == sent);
    });
    world.trace_hash()
}

#[test]
fn bytes_arrive_in_order_and_a_seed_replays() {
    assert_eq!(echo_trace(1), echo_trace(1));
    assert_ne!(echo_trace(1), echo_trace(2));
}

#[test]
fn one_way_partition_stalls_bytes_and_loses_none() {
    let world = World::new(0);
    let (server, client) = (world.add_machine("server"), world.add_machine("client"));
    echo_server(&server);
    client.block_on(async {
        let stream = net::connect("server:1").await.unwrap();
        server.block_towards(&client);
        stream.send(vec!["x".into()]).await.unwrap();
        timeout(MINUTE, receive(&*stream)).await.unwrap_err();
        world.heal_network();
        assert_eq!(*receive(&*stream).await.unwrap(), *b"x");
    });
}

#[test]
fn paused_peer_pushes_back() {
    let world = World::new(0);
    let server = echo_server(&world.add_machine("server"));
    world.block_on(async {
        let stream = net::connect("server:1").await.unwrap();
        server.pause();
        timeout(MINUTE, stream.send(vec![vec![0; 1 << 20].into()])).await.unwrap_err();
        server.resume();
        assert!(!receive(&*stream).await.unwrap().is_empty());
    });
}

#[test]
fn killed_peer_closes_and_refuses() {
    for seed in 0..8 {
        let world = World::new(seed);
        let server = echo_server(&world.add_machine("server"));
        world.block_on(async {
            let stream = net::connect("server:1").await.unwrap();
            server.kill();
            assert!(receive(&*stream).await.ok().is_none_or(|bytes| bytes.is_empty()));
            let refused = net::connect("server:1").await.err().unwrap();
            assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
        });
    }
}

#[test]
fn peer_without_power_is_silent_and_resets_once_it_is_back() {
    let world = World::new(0);
    let server = world.add_machine("server");
    echo_server(&server);
    world.block_on(async {
        let stream = net::connect("server:1").await.unwrap();
        server.cut_power();
        stream.send(vec!["x".into()]).await.unwrap();
        timeout(MINUTE, receive(&*stream)).await.unwrap_err();
        server.power_on();
        assert_eq!(receive(&*stream).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}
