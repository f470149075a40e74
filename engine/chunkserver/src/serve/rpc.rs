//! Serves one capnp-rpc connection, as schema/chunkserver.capnp describes.
//!
//! One connection reaches the chunks of every shard, so each call is passed on as a bulk request to
//! this same server. Both protocols thus have one set of checks.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use gfs_host::net::Stream;
use gfs_schema::bulk::{Answer, Mutate, Operation, Read, Recall, Stage};
use gfs_schema::chunkserver::{
    AppendCall, AppendReply, ReadCall, ReadReply, StageCall, StageReply, WriteCall, WriteReply,
};
use gfs_schema::chunkserver_capnp::chunkserver;
use gfs_schema::limits::{MUTATION_BYTES_MAX, READ_BYTES_MAX};
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Payload, PushId, Result};
use gfs_wire::rpc::{Bounds, Transport, answer};
use gfs_wire::security::Peer;
use gfs_wire::{Connection, Pass, unexpected};
use tokio::sync::{Mutex, Semaphore};

use crate::budget::RPC_MESSAGE_BYTES_MAX;
use crate::shard::Shard;

/// Reads of one connection whose data may be in memory at once.
const READS_MAX: usize = 4;
/// Over all its connections, a caller has 64 reads of this size under way, or fewer larger ones.
const TURN_BYTES: u64 = 256 << 10;

struct RpcServer {
    shard: Rc<Shard>,
    transport: Transport,
    peer: Peer,
    pass: Arc<Pass>,
    /// Keeps mutations in the order of their calls while a connection is being made.
    turn: Mutex<()>,
    reads: Semaphore,
}

pub async fn serve(
    shard: Rc<Shard>,
    stream: Box<dyn Stream>,
    first: &[u8],
    peer: Peer,
    pass: Arc<Pass>,
) {
    let budget = Some(shard.process().budget().rpc.semaphore());
    let bounds = Bounds { message_bytes: RPC_MESSAGE_BYTES_MAX, budget };
    let transport = Transport::accepted(stream, first, bounds, Some(pass.clone()));
    let (turn, reads) = (Mutex::new(()), Semaphore::new(READS_MAX));
    let server = RpcServer { shard, transport: transport.clone(), peer, pass, turn, reads };
    transport.serve(capnp_rpc::new_client::<chunkserver::Client, _>(server).client).await;
}

impl RpcServer {
    async fn connection(&self, handle: ChunkHandle, token: &Bytes) -> Result<Connection> {
        let process = self.shard.process();
        // The bulk connection will see only this server's own credential.
        process.access().check_holder(token, &self.peer)?;
        Ok(self.shard.peers().connection(process.own_address(), handle).await?.showing(token))
    }

    async fn read_chunk(self: Rc<Self>, call: ReadCall) -> Result<ReadReply> {
        let ReadCall { disk, chunk, offset, length, token } = call;
        let _slot = self.reads.acquire().await.expect("nobody closes the semaphore");
        self.transport.room_to_reply().await;
        let _turn = match self.pass.account() {
            Some(account) => {
                account.turn(length.min(READ_BYTES_MAX).div_ceil(TURN_BYTES).max(1) as u32).await
            }
            None => None,
        };
        let _share = self.shard.process().budget().relayed.take(length.min(READ_BYTES_MAX)).await;
        let read = Operation::Read(Read { chunk, offset, length });
        let connection = self.connection(chunk.handle, &token).await?;
        match connection.call(disk, chunk.handle, read, Payload::default()).await? {
            (Answer::Length(chunk_length), payload) => {
                let data = Bytes::from(payload.to_vec());
                Ok(ReadReply { checksum: crc32c::crc32c(&data), data, chunk_length })
            }
            (answer, _) => Err(unexpected(&answer)),
        }
    }

    /// Returns the mutation's offset.
    async fn mutate(
        &self,
        target: (DiskId, ChunkHandle, Bytes),
        operation: Operation,
        data: (Bytes, u32),
    ) -> Result<u64> {
        match self.send(target, operation, data).await? {
            Answer::Placed(placed) => Ok(placed.offset),
            answer => Err(unexpected(&answer)),
        }
    }

    async fn stage_chunk(self: Rc<Self>, call: StageCall) -> Result<StageReply> {
        let StageCall { disk, chunk, chain, data, checksum, token } = call;
        let stage = Operation::Stage(Stage { version: chunk.version, chain });
        match self.send((disk, chunk.handle, token), stage, (data, checksum)).await? {
            Answer::Vouchers(vouchers) => Ok(StageReply { vouchers }),
            answer => Err(unexpected(&answer)),
        }
    }

    /// Passes on a call that has data, in the order of the calls.
    async fn send(
        &self,
        (disk, handle, token): (DiskId, ChunkHandle, Bytes),
        operation: Operation,
        (data, checksum): (Bytes, u32),
    ) -> Result<Answer> {
        if data.len() as u64 > MUTATION_BYTES_MAX {
            let limit = format!("a mutation has at most {MUTATION_BYTES_MAX} bytes");
            return Err(ErrorCode::TooLarge.because(limit));
        }
        let payload = Payload::new(data.clone());
        if crc32c::crc32c(&data) != checksum {
            return Err(ErrorCode::Invalid.because("the data does not match its CRC32C"));
        }
        let turn = self.turn.lock().await;
        let answer = self.connection(handle, &token).await?.call(disk, handle, operation, payload);
        drop(turn);
        Ok(answer.await?.0)
    }
}

impl chunkserver::Server for RpcServer {
    async fn read(
        self: Rc<Self>,
        params: chunkserver::ReadParams,
        results: chunkserver::ReadResults,
    ) -> capnp::Result<()> {
        answer(params, results, |call: ReadCall| self.read_chunk(call)).await
    }

    async fn write(
        self: Rc<Self>,
        params: chunkserver::WriteParams,
        results: chunkserver::WriteResults,
    ) -> capnp::Result<()> {
        answer(params, results, |call: WriteCall| async move {
            let WriteCall { disk, chunk, sequence, offset, data, checksum, token } = call;
            let (version, push) = (chunk.version, PushId::NONE);
            let mutate =
                Operation::Mutate(Mutate { version, sequence, append: false, offset, push });
            self.mutate((disk, chunk.handle, token), mutate, (data, checksum)).await?;
            Ok(WriteReply {})
        })
        .await
    }

    async fn stage(
        self: Rc<Self>,
        params: chunkserver::StageParams,
        results: chunkserver::StageResults,
    ) -> capnp::Result<()> {
        answer(params, results, |call: StageCall| self.stage_chunk(call)).await
    }

    async fn append(
        self: Rc<Self>,
        params: chunkserver::AppendParams,
        results: chunkserver::AppendResults,
    ) -> capnp::Result<()> {
        answer(params, results, |call: AppendCall| async move {
            let AppendCall { disk, chunk, sequence, data, checksum, token } = call;
            let (version, push) = (chunk.version, PushId::NONE);
            let mutate = Mutate { version, sequence, append: true, offset: 0, push };
            let (operation, data) = match chunk.closed {
                true => (Operation::Recall(Recall { chunk, sequence }), Default::default()),
                false => (Operation::Mutate(mutate), (data, checksum)),
            };
            let offset = self.mutate((disk, chunk.handle, token), operation, data).await?;
            Ok(AppendReply { offset })
        })
        .await
    }
}
