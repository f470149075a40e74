//! Divides the server's memory, and counts what requests hold of it across all shards.
//!
//! Each use has a pool of its own, and no holder waits for more from the same pool, so servers that
//! wait for each other cannot deadlock.

use std::sync::Arc;

use gfs_schema::limits::{MUTATION_BYTES_MAX, PUSH_PIECE_BYTES};
use gfs_schema::{ErrorCode, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What a request costs besides its data.
const OVERHEAD_BYTES: u64 = 1 << 10;
/// A connection's buffer, tasks and queues.
const CONNECTION_BYTES: u64 = 24 << 10;
/// The largest capnp-rpc message: a mutation, and room for the call around it.
pub const RPC_MESSAGE_BYTES_MAX: usize = MUTATION_BYTES_MAX as usize + (64 << 10);

/// Returns its bytes to the pool when dropped.
pub type Share = OwnedSemaphorePermit;

#[derive(Clone)]
pub struct Pool {
    free: Arc<Semaphore>,
    bytes: u64,
}

impl Pool {
    fn new(bytes: u64) -> Self {
        let bytes = bytes.clamp(1, u32::MAX.into());
        Self { free: Arc::new(Semaphore::new(bytes as usize)), bytes }
    }

    /// Buffers come in powers of two. A request larger than the pool takes all of it.
    fn cost(&self, bytes: u64) -> u32 {
        let tail = bytes % PUSH_PIECE_BYTES;
        (bytes - tail + tail.next_power_of_two() + OVERHEAD_BYTES).min(self.bytes) as u32
    }

    pub fn try_take(&self, bytes: u64) -> Result<Share> {
        self.free.clone().try_acquire_many_owned(self.cost(bytes)).map_err(|_| {
            tracing::debug!(event = "memory_budget_full");
            ErrorCode::Busy.because("the chunkserver's memory budget is used up")
        })
    }

    pub async fn take(&self, bytes: u64) -> Share {
        self.free.clone().acquire_many_owned(self.cost(bytes)).await.expect("pools never close")
    }

    pub fn semaphore(&self) -> Arc<Semaphore> {
        self.free.clone()
    }

    fn used_bytes(&self) -> u64 {
        self.bytes - self.free.available_permits() as u64
    }
}

#[derive(Clone)]
pub struct Budget {
    bytes: u64,
    /// Clients' data, from its arrival until its commit.
    pub mutations: Pool,
    /// Data that primaries send with their batches.
    pub batches: Pool,
    /// Data from the disk, until it has been sent.
    pub reads: Pool,
    /// Data that is being copied from other replicas.
    pub copies: Pool,
    /// Reads that may be waiting for room, and mutations whose data was pushed.
    pub readers: Pool,
    /// Large capnp-rpc messages.
    pub rpc: Pool,
}

impl Budget {
    /// Enough for journals of 4 MiB at least.
    pub fn default_bytes(volumes: u64) -> u64 {
        (volumes * (64 << 20)).max(512 << 20)
    }

    /// Half of `bytes` is for requests. The rest is for connections, journals and idle buffers.
    pub fn new(bytes: u64) -> Self {
        Self {
            bytes,
            mutations: Pool::new(bytes / 4),
            reads: Pool::new(bytes / 8),
            batches: Pool::new(bytes / 16),
            copies: Pool::new(bytes / 32),
            readers: Pool::new((bytes / 64).max(1 << 20)),
            rpc: Pool::new((bytes / 64).max(RPC_MESSAGE_BYTES_MAX as u64)),
        }
    }

    pub fn connections_max(&self) -> usize {
        (self.bytes / 4 / CONNECTION_BYTES).max(256) as usize
    }

    /// A volume keeps the data of both its journals in memory.
    pub fn journal_bytes(&self, volumes: u64) -> u64 {
        ((self.bytes / 8 / (2 * volumes)) >> 20).max(1) << 20
    }

    pub fn idle_bytes(&self) -> usize {
        (self.bytes / 8) as usize
    }

    pub fn used_bytes(&self) -> u64 {
        let pools =
            [&self.mutations, &self.batches, &self.reads, &self.copies, &self.readers, &self.rpc];
        pools.into_iter().map(Pool::used_bytes).sum()
    }
}
