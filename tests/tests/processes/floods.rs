//! Callers that take all they can starve no other, and cost a bounded amount of memory.

use std::io::Write;
use std::net::TcpStream;
use std::sync::mpsc;

use futures::channel::oneshot;
use futures::future::{join_all, select};
use gfs_client::Config;
use gfs_client::blocking::Client;
use gfs_host::net::Stream;
use gfs_schema::bulk::{Operation, Part, Push, Read, Request};
use gfs_schema::chunkserver::ReadCall;
use gfs_schema::master::{ListCall, Location};
use gfs_schema::{Call, Message, PushId};
use gfs_tests::cluster::{Cluster, PATIENCE, proc_status_bytes, random_bytes, until};
use gfs_tests::raw::{bulk_frame, bulk_opening, login, rpc_call, rpc_opening};
use gfs_wire::security::Role;

use crate::intruder::{Caller, on_host, user};
use crate::{MIB, setup};

/// Two chunkservers, so that every write needs the first.
fn cluster(master_args: &str, chunkserver_args: &str) -> Cluster {
    let chunkserver_args = format!("--shards 2 --memory 128MiB {chunkserver_args}");
    setup()
        .secure()
        .chunkservers(2)
        .chunk_bytes(4 * MIB)
        .master_args(master_args)
        .chunkserver_args(&chunkserver_args)
        .start()
}

/// Makes new connections to every server, and uses each kind of call.
fn work(config: &Config, round: u64) {
    let (client, bytes) = (Client::connect(config.clone()).unwrap(), random_bytes(round, 2 * MIB));
    client.put("/alice/f", &bytes).unwrap();
    assert!(
        client.open("/alice/f").unwrap().read_bytes_at(0, bytes.len()).unwrap().concat() == bytes
    );
    assert_eq!(client.list("/alice").unwrap().len(), 1);
    let caller = Caller::new(config);
    let mut at = caller.locate("/alice/f").unwrap();
    for _ in 0..2 {
        caller.read(&at).into_iter().for_each(|read| assert_eq!(read.unwrap(), bytes[..4]));
        at.replicas.rotate_left(1);
    }
}

fn assert_memory_below(cluster: &Cluster, mebibytes: [u64; 2]) {
    for (server, limit) in cluster.servers().iter().zip(mebibytes) {
        let peak = proc_status_bytes(server.pid, "VmHWM") >> 20;
        assert!(peak < limit, "{:?} took {peak} MiB", server.role);
    }
}

fn logged(cluster: &Cluster, server: usize, phrase: &str) -> usize {
    cluster.log(server).matches(phrase).count()
}

/// Keeps sending each conversation on a connection of its own, and reads nothing, while `others` runs.
fn flooding(caller: &Caller, conversations: Vec<(String, Role, Vec<u8>)>, others: impl FnOnce()) {
    let ((stop, stopped), (ready, is_ready)) = (oneshot::channel::<()>(), mpsc::channel());
    let flood = async move || {
        let mut streams: Vec<(Box<dyn Stream>, _)> = Vec::new();
        for (address, role, bytes) in &conversations {
            streams.push((caller.security.connect(address, *role).await.unwrap(), bytes));
        }
        ready.send(()).unwrap();
        let sends = join_all(
            streams.iter().map(|(stream, bytes)| stream.send(vec![bytes.to_vec().into()])),
        );
        select(Box::pin(async { (sends.await, std::future::pending::<()>().await) }), stopped)
            .await;
    };
    std::thread::scope(|scope| {
        scope.spawn(|| on_host(flood()));
        is_ready.recv_timeout(PATIENCE).unwrap();
        others();
        drop(stop);
    });
}

#[test]
fn thousands_of_idle_and_half_open_connections_give_way() {
    let few = "--connections 200 --log info,gfs_wire=debug";
    let cluster = cluster(few, few);
    let (alice, mallory) =
        (user(&cluster, "alice", 1000), Caller::new(&user(&cluster, "mallory", 666)));
    let connected = Client::connect(alice.clone()).unwrap();
    let servers = [(cluster.address(0), Role::Master), (cluster.address(1), Role::Chunkserver)];
    let mut strangers = Vec::new();
    for (address, count) in [&servers[0].0, &servers[1].0, &cluster.servers()[0].http]
        .into_iter()
        .flat_map(|it| (0..1000).map(move |count| (it, count)))
    {
        let mut stream = TcpStream::connect(address).unwrap();
        // The start of a TLS record of 16 KiB.
        let _ = stream.write_all(&[0x16, 3, 1, 0x40, 0, 1][..count % 2 * 6]);
        strangers.push(stream);
    }
    work(&alice, 0);
    // These have a credential, so they would be kept for ten minutes.
    let idle = servers
        .iter()
        .flat_map(|(address, role)| (0..1000).map(|_| (address.clone(), *role, rpc_opening())));
    flooding(&mallory, idle.collect(), || work(&alice, 1));
    assert!((0..2).all(|server| logged(&cluster, server, "connection_evicted") > 1000));
    connected.stat("/").unwrap();
    assert_eq!(cluster.gfs("status").json()["healthy"], true);
    assert_eq!(logged(&cluster, 0, "disk_away"), 0);
    assert_memory_below(&cluster, [96, 128]);
}

fn request(at: &Location, id: u64, operation: Operation, data: &[u8]) -> Vec<u8> {
    let parts = Vec::from_iter(
        (!data.is_empty())
            .then(|| Part { length: data.len() as u32, checksum: crc32c::crc32c(data) }),
    );
    let (disk, handle, token) = (at.replicas[0].disk, at.chunk.handle, at.token.clone());
    [&bulk_frame(&Request { id, disk, handle, operation, parts, token }.encode()), data].concat()
}

fn large_listing(client: &Client) -> ListCall {
    let names = (0..1000).map(|number| format!("/mallory/{number:0250}"));
    futures::executor::block_on(join_all(
        names.map(async |name| client.as_async().put(name, b"").await.unwrap()),
    ));
    ListCall { path: "/mallory".into(), limit: 1000, ..Default::default() }
}

#[test]
fn the_calls_of_connections_that_were_dropped_cost_bounded_memory() {
    let cluster = cluster("", "");
    let (config, pid) = (user(&cluster, "mallory", 666), cluster.servers()[0].pid);
    let (client, mallory) = (Client::connect(config.clone()).unwrap(), Caller::new(&config));
    let list = large_listing(&client);
    let calls = (2..60).flat_map(|id| rpc_call(id, 1, Some(1), ListCall::METHOD, &list));
    let bytes: Vec<u8> = rpc_opening().into_iter().chain(login()).chain(calls).collect();
    flooding(&mallory, vec![(cluster.address(0), Role::Master, bytes); 16], || {
        until("replies are waiting", || proc_status_bytes(pid, "VmHWM") > 50 << 20);
        // This has its turn after all of those, and so after their connections have been given up.
        client.list("/mallory").unwrap();
    });
    assert_memory_below(&cluster, [160, 192]);
}

#[test]
fn one_client_that_asks_for_gigabytes_and_takes_nothing_holds_up_nobody() {
    let cluster = cluster("--lease 10min", "");
    let (alice, config) = (user(&cluster, "alice", 1000), user(&cluster, "mallory", 666));
    let (client, mallory) = (Client::connect(config.clone()).unwrap(), Caller::new(&config));
    client.put("/mallory/f", &random_bytes(0, 4 * MIB)).unwrap();
    let list = large_listing(&client);
    let at_first = |mut at: Location| {
        at.replicas.retain(|replica| replica.address == cluster.address(1));
        at
    };
    let (to_write, to_read) = (
        at_first(mallory.lease("/mallory/f").unwrap()),
        at_first(mallory.locate("/mallory/f").unwrap()),
    );
    let (disk, chunk, length) = (to_read.replicas[0].disk, to_read.chunk, 4 * MIB as u64);

    let read = ReadCall { disk, chunk, offset: 0, length, token: to_read.token.clone() };
    let many = |start: Vec<u8>, each: &dyn Fn(u32) -> Vec<u8>| {
        start.into_iter().chain((2..1000).flat_map(each)).collect::<Vec<u8>>()
    };
    let push = |id: u32| Push {
        push: PushId(rand::random()),
        version: chunk.version,
        total: 16 << 20 >> (id / 50).min(12),
        ..Default::default()
    };
    let conversations = (0..40).flat_map(|_| {
        let at_chunkserver = [
            many(rpc_opening(), &|id| rpc_call(id, 0, None, ReadCall::METHOD, &read)),
            many(bulk_opening(chunk.handle), &|id| {
                request(
                    &to_read,
                    id.into(),
                    Operation::Read(Read { chunk, offset: 0, length }),
                    b"",
                )
            }),
            many(bulk_opening(chunk.handle), &|id| {
                request(&to_write, id.into(), Operation::Push(push(id)), b"x")
            }),
        ];
        let lists = many([rpc_opening(), login()].concat(), &|id| {
            rpc_call(id, 1, Some(1), ListCall::METHOD, &list)
        });
        at_chunkserver
            .map(|bytes| (cluster.address(1), Role::Chunkserver, bytes))
            .into_iter()
            .chain([(cluster.address(0), Role::Master, lists)])
    });
    flooding(&mallory, conversations.collect(), || {
        let held = |it: &gfs_client::cluster::ServerStatus| it.load.request_bytes > 30 << 20;
        cluster.wait_for_server(1, "holds all that one client may have", held);
        until("the master has many replies waiting", || {
            proc_status_bytes(cluster.servers()[0].pid, "VmHWM") > 50 << 20
        });
        (0..3).for_each(|round| work(&alice, round));
    });
    assert_memory_below(&cluster, [160, 192]);
}
