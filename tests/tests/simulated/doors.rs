//! The servers' ports, as a client that has only the schema would use them, well or badly.

use std::time::Duration;

use bytes::Bytes;
use capnp::capability::Client;
use capnp_rpc::rpc_capnp::message;
use gfs_host::{Buffer, Task, net, random, random_below, timeout};
use gfs_schema::bulk::{Operation, Read, Request};
use gfs_schema::chunkserver::{AppendCall, ReadCall, Sequence, WriteCall};
use gfs_schema::chunkserver_capnp::chunkserver;
use gfs_schema::master::{LeaseCall, Location, NodeRef, StatCall, Target};
use gfs_schema::{Call, ChunkHandle, ErrorCode, Message, ProducerId};
use gfs_tests::sim::{Cluster, Layout};
use gfs_wire::MasterLink;
use gfs_wire::rpc::{Bounds, Transport, call};

use crate::rig::*;

const PATIENCE: Duration = Duration::from_secs(5);

async fn lease(cluster: &Cluster<'_>, path: &'static str) -> Location {
    let master = MasterLink::client(cluster.client_config().masters, PATIENCE);
    let file = master.call(&StatCall { node: NodeRef::Path(path.into()) }).await.unwrap().info.id;
    let target = Target::End(ChunkHandle::NONE);
    master.call(&LeaseCall { file, target, failure: None, bytes: 0 }).await.unwrap().location
}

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

        let AppendCall { disk, chunk, data, checksum, .. } = append(&location, 0, "TWO");
        let sequence = Sequence { producer: ProducerId(2), number: 0, settled: 0 };
        let write = WriteCall { disk, chunk, sequence, offset: 4, data, checksum };
        call(&primary, &write).await.unwrap().unwrap();
        let garbled = AppendCall { checksum: 0, ..append(&location, 3, "four") };
        assert_eq!(call(&primary, &garbled).await.unwrap().unwrap_err().code, ErrorCode::Invalid);

        for replica in &location.replicas {
            let (server, _carrier) = dial(&replica.address).await;
            let read = ReadCall { disk: replica.disk, chunk, offset: 1, length: 100 };
            let reply = call(&server, &read).await.unwrap().unwrap();
            assert_eq!((&reply.data[..], reply.chunk_length), (&b"ne TWO three"[..], 13));
            assert_eq!(reply.checksum, crc32c::crc32c(&reply.data));
        }
        assert_holds(client, "/f", b"one TWO three").await;
    });
}

fn rpc_message(write: impl FnOnce(message::Builder<'_>)) -> Vec<u8> {
    let mut message = capnp::message::Builder::new_default();
    write(message.init_root());
    capnp::serialize::write_message_to_words(&message)
}

/// A call to the capability that question `on` returns, in its pointer field `field` if given.
fn rpc_call<C: Call>(
    question: u32,
    on: u32,
    field: Option<u16>,
    method: u16,
    params: &C,
) -> Vec<u8> {
    rpc_message(|message| {
        let mut call = message.init_call();
        call.set_question_id(question);
        call.set_interface_id(C::INTERFACE);
        call.set_method_id(method);
        let mut target = call.reborrow().init_target().init_promised_answer();
        target.set_question_id(on);
        if let Some(field) = field {
            target.init_transform(1).get(0).set_get_pointer_field(field);
        }
        params.write(call.init_params().init_content().init_as());
    })
}

fn rpc_opening() -> Vec<u8> {
    rpc_message(|message| message.init_bootstrap().set_question_id(0))
}

fn rpc_closing() -> Vec<u8> {
    let finish = rpc_message(|message| message.init_finish().set_question_id(1));
    [finish, rpc_message(|message| message.init_release().set_reference_count(1))].concat()
}

fn login() -> Vec<u8> {
    use capnp::traits::HasTypeId;
    rpc_message(|message| {
        let mut call = message.init_call();
        call.set_question_id(1);
        call.set_interface_id(gfs_schema::master_capnp::master::Client::TYPE_ID);
        call.reborrow().init_target().init_promised_answer().set_question_id(0);
        call.init_params();
    })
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
        let location = lease(cluster, "/f").await;
        let (master, server) = (&cluster.client_config().masters[0], &location.replicas[0]);
        let (disk, chunk) = (server.disk, location.chunk);

        let stat = StatCall { node: NodeRef::Path("/missing".into()) };
        let stat = rpc_call(2, 1, Some(1), StatCall::METHOD, &stat);
        let read = rpc_call(
            1,
            0,
            None,
            ReadCall::METHOD,
            &ReadCall { disk, chunk, offset: 0, length: 99 },
        );
        let operation = Operation::Read(Read { chunk, offset: 0, length: 99 });
        let request = Request { id: 1, disk, handle: chunk.handle, operation, parts: Vec::new() };
        // The checksum is made to fit, so that a garbled header is decoded and acted on.
        let frame = |header: Vec<u8>| {
            let numbers =
                [chunk.handle.0 as u32, 100, header.len() as u32, crc32c::crc32c(&header)];
            [b"GFSBULK1", numbers.map(u32::to_le_bytes).as_flattened(), &header].concat()
        };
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
