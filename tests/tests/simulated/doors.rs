//! The servers' ports, as a client that has only the schema would use them, well or badly.

use std::time::Duration;

use bytes::Bytes;
use capnp::capability::Client;
use gfs_host::{Buffer, Task, net, random, random_below, timeout};
use gfs_schema::bulk::{Operation, Read, Request};
use gfs_schema::chunkserver::{AppendCall, ReadCall, Sequence, WriteCall};
use gfs_schema::chunkserver_capnp::chunkserver;
use gfs_schema::master::{Location, NodeRef, StatCall};
use gfs_schema::{Call, ErrorCode, Message, ProducerId};
use gfs_tests::raw::{bulk_frame, bulk_opening, login, rpc_call, rpc_closing, rpc_opening};
use gfs_tests::sim::Layout;
use gfs_wire::rpc::{Bounds, Transport, call};

use crate::rig::*;

async fn dial(address: &str) -> (Client, Task) {
    let bounds = Bounds { message_bytes: 8 << 20, budget: None };
    let transport = Transport::connected(net::connect(address).await.unwrap(), bounds);
    let (server, carrier) = transport.bootstrap::<chunkserver::Client>();
    (server.client, carrier)
}

fn append(location: &Location, number: u64, text: &'static str) -> AppendCall {
    AppendCall {
        disk: location.replicas[0].disk,
        chunk: location.chunk,
        sequence: Sequence { producer: ProducerId(1), number, settled: 0 },
        data: text.into(),
        checksum: crc32c::crc32c(text.as_bytes()),
        token: location.token.clone(),
    }
}

#[test]
fn plain_capnp_rpc_appends_once_writes_and_reads_at_every_replica() {
    scenario(Layout::default(), async |cluster, client| {
        client.create("/f").await.unwrap();
        let location = lease(cluster, "/f").await;
        let (primary, _carrier) = dial(&location.replicas[0].address).await;
        let records = [(0, "one "), (1, "two "), (0, "one "), (2, "three")];
        let sent = records.map(|(number, text)| call(&primary, &append(&location, number, text)));
        for (reply, offset) in sent.into_iter().zip([0, 4, 0, 8]) {
            assert_eq!(reply.await.unwrap().unwrap().offset, offset);
        }

        let AppendCall { disk, chunk, data, checksum, token, .. } = append(&location, 0, "TWO");
        let sequence = Sequence { producer: ProducerId(2), number: 0, settled: 0 };
        let write = WriteCall { disk, chunk, sequence, offset: 4, data, checksum, token };
        call(&primary, &write).await.unwrap().unwrap();
        let garbled = AppendCall { checksum: 0, ..append(&location, 3, "four") };
        assert_eq!(call(&primary, &garbled).await.unwrap().unwrap_err().code, ErrorCode::Invalid);

        let Location { chunk, token, replicas, .. } = first_chunk(client, "/f").await;
        for replica in &replicas {
            let (server, _carrier) = dial(&replica.address).await;
            let read = ReadCall {
                disk: replica.disk,
                chunk,
                offset: 1,
                length: 100,
                token: token.clone(),
            };
            let reply = call(&server, &read).await.unwrap().unwrap();
            assert_eq!((&reply.data[..], reply.chunk_length), (&b"ne TWO three"[..], 13));
            assert_eq!(reply.checksum, crc32c::crc32c(&reply.data));
        }
        assert_holds(client, "/f", b"one TWO three").await;
    });
}

fn garble(mut bytes: Vec<u8>) -> Vec<u8> {
    for _ in 0..=random_below(3) {
        let at = random_below(bytes.len());
        bytes[at] = [0, 1, 0xff, random() as u8, bytes[at] ^ 1 << random_below(8)][random_below(5)];
    }
    bytes
}

/// Sends `bytes`, and returns what has come back when the server hangs up or falls silent.
async fn exchange(address: &str, bytes: Vec<u8>) -> Vec<u8> {
    let (stream, mut all) = (net::connect(address).await.unwrap(), Vec::new());
    stream.send(vec![Bytes::from(bytes)]).await.unwrap();
    let receive = || stream.receive(Buffer::with_capacity(4096), 4096);
    while let Ok(Ok(more)) = timeout(Duration::from_millis(50), receive()).await
        && !more.is_empty()
    {
        all.extend_from_slice(&more);
    }
    all
}

fn holds(reply: &[u8], text: &str) -> bool {
    reply.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
fn garbled_conversations_stop_no_server_and_change_no_file() {
    scenario(Layout::default(), async |cluster, client| {
        let file = client.create("/f").await.unwrap();
        file.append(b"kept as it is").await.unwrap();
        let location = first_chunk(client, "/f").await;
        let (master, server) = (&cluster.client_config().masters[0], &location.replicas[0]);
        let (disk, chunk, token) = (server.disk, location.chunk, location.token.clone());

        let stat = StatCall { node: NodeRef::Path("/missing".into()) };
        let stat = rpc_call(2, 1, Some(1), StatCall::METHOD, &stat);
        let read = rpc_call(
            1,
            0,
            None,
            ReadCall::METHOD,
            &ReadCall { disk, chunk, offset: 0, length: 99, token: token.clone() },
        );
        let operation = Operation::Read(Read { chunk, offset: 0, length: 99 });
        let request =
            Request { id: 1, disk, handle: chunk.handle, operation, parts: Vec::new(), token };
        // The checksum is made to fit, so that a garbled header is decoded and acted on.
        let frame = |header: Vec<u8>| [bulk_opening(chunk.handle), bulk_frame(&header)].concat();
        let (to_master, to_server) =
            ([rpc_opening(), login(), stat].concat(), [rpc_opening(), read].concat());

        assert!(holds(&exchange(master, to_master.clone()).await, "/missing"));
        assert!(holds(&exchange(&server.address, to_server.clone()).await, "kept as it is"));
        assert!(holds(&exchange(&server.address, frame(request.encode())).await, "kept as it is"));
        for _ in 0..1500 {
            exchange(master, garble([&to_master[..], &rpc_closing()].concat())).await;
            exchange(&server.address, garble([&to_server[..], &rpc_closing()].concat())).await;
            exchange(&server.address, frame(garble(request.encode()))).await;
        }
        assert!(cluster.nodes().iter().all(|node| node.process().is_some()));
        assert_holds(client, "/f", b"kept as it is").await;
    });
}

#[test]
fn a_connection_is_closed_ten_minutes_after_its_last_message() {
    play(0, &Layout::default(), async |cluster, _| {
        let stream = net::connect(&cluster.client_config().masters[0]).await.unwrap();
        stream.send(vec![rpc_opening().into()]).await.unwrap();
        idle(30).await;
        stream.send(vec![login().into()]).await.unwrap();
        let spoke = gfs_host::now();
        let receive = || stream.receive(Buffer::with_capacity(4096), 4096);
        while receive().await.is_ok_and(|more| !more.is_empty()) {}
        assert!((600..=610).contains(&spoke.elapsed().as_secs()), "{:?}", spoke.elapsed());
    });
}
