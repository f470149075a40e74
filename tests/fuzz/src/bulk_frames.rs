//! Bulk frames, at both ends of a connection. No payload passes that its checksums do not cover.

use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::{join, select};
use gfs_host::net::{self, Stream};
use gfs_machine::World;
use gfs_schema::bulk::{Answer, Batch, Description, Mutate, Operation, Part, Push, Reply, Request};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Message, Payload, Piece};
use gfs_wire::bulk::{Caller, Opening, opening};
use gfs_wire::{Connection, Gate, Security};

use crate::input::{mode_of, of_pieces, pieces};

/// The pieces are headers and payloads in turn.
const FRAMED: u8 = 1;
const REPLIES: u8 = 2;
const ADDRESS: &str = "fuzz:1";
const HELLO: &[u8; 16] = b"GFSBULK1\x01\0\0\0\0\0\0\0";
const PATIENCE: Duration = Duration::from_secs(1);

pub fn feed(input: &[u8]) -> bool {
    let (mode, rest) = mode_of(input);
    let mut bytes = HELLO.to_vec();
    for (number, piece) in pieces(rest).into_iter().enumerate() {
        if mode & FRAMED != 0 && number % 2 == 0 {
            bytes
                .extend([piece.len() as u32, crc32c::crc32c(piece)].map(u32::to_le_bytes).concat());
        }
        bytes.extend(piece);
    }
    let world = World::new(0);
    world.add_machine("fuzz").block_on(async {
        if mode & REPLIES == 0 { as_requests(bytes).await } else { as_replies(bytes).await }
    })
}

/// The stream stays open, since the other end stops reading once it cannot send.
async fn say(stream: Box<dyn Stream>, bytes: Vec<u8>) {
    stream.send(vec![bytes.into()]).await.ok();
    gfs_host::sleep(PATIENCE).await;
}

fn check(payload: &Payload) {
    assert!(payload.pieces().iter().all(Piece::is_intact));
}

async fn as_requests(bytes: Vec<u8>) -> bool {
    let ((accepted, mut callers), listener) = (mpsc::unbounded(), net::listen(ADDRESS).unwrap());
    let gate = Gate::new(4, 16 << 20).accept_for_ever(listener, move |stream, pass| {
        drop(accepted.unbounded_send((stream, pass)))
    });
    let (calling, mut taken) =
        (async { say(net::connect(ADDRESS).await.unwrap(), bytes).await }, 0);
    let serving = async {
        let (stream, pass) = callers.next().await.unwrap();
        let Ok(Opening::Bulk(hello)) = opening(&*stream).await else {
            panic!("the hello is sound")
        };
        let mut caller = Caller::new(stream, hello, 1, pass);
        while let Ok(Some((request, length))) = caller.request().await
            && let Ok(payload) = caller.payload(&request.parts).await
        {
            check(&payload);
            assert_eq!(payload.len(), length);
            assert_eq!(Request::decode(&request.encode()).unwrap(), request);
            taken += 1;
        }
    };
    select(pin!(gate), pin!(join(calling, serving))).await;
    taken > 0
}

async fn as_replies(bytes: Vec<u8>) -> bool {
    let listener = net::listen(ADDRESS).unwrap();
    let serving = async {
        let (stream, (hello, replies)) =
            (listener.accept().await.unwrap(), bytes.split_at(HELLO.len()));
        stream.send(vec![hello.to_vec().into()]).await.unwrap();
        gfs_host::sleep(PATIENCE / 10).await;
        say(stream, replies.to_vec()).await;
    };
    let calling = async {
        let (connection, _) =
            Connection::open(ADDRESS, 0, PATIENCE, &Security::default()).await.unwrap();
        let call =
            connection.call(DiskId(1), ChunkHandle(1), Operation::Describe, Payload::default());
        match call.await {
            Ok((_, payload)) => {
                check(&payload);
                true
            }
            Err(error) => error.code != ErrorCode::Unavailable,
        }
    };
    join(serving, calling).await.1
}

pub fn samples() -> Vec<Vec<u8>> {
    let data = b"some data".to_vec();
    let parts = || vec![Part { length: data.len() as u32, checksum: crc32c::crc32c(&data) }];
    let push = Push { chain: vec![Default::default(); 2], ..Push::default() };
    let operations = [
        Operation::Push(push),
        Operation::Mutate(Mutate::default()),
        Operation::Apply(Batch::default()),
    ];
    let requests = operations.map(|operation| {
        let request = Request { id: 1, operation, parts: parts(), ..Request::default() };
        of_pieces(FRAMED, &[&request.encode(), &data])
    });
    let answers = [
        Answer::Length(9),
        Answer::Description(Description::default()),
        Answer::Error(ErrorCode::Sealed.because("full")),
    ];
    let replies = answers.map(|answer| {
        of_pieces(FRAMED | REPLIES, &[&Reply { id: 1, answer, parts: parts() }.encode(), &data])
    });
    [requests, replies].concat()
}
