//! Divides the server's memory, and counts what requests hold of it across all shards.
//!
//! Each use has a pool of its own, and no holder waits for more from the same pool, so servers that
//! wait for each other cannot deadlock.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use gfs_schema::limits::{MUTATION_BYTES_MAX, PUSH_PIECE_BYTES, READ_BYTES_MAX};
use gfs_schema::{CredentialId, ErrorCode, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What a request costs besides its data.
const OVERHEAD_BYTES: u64 = 1 << 10;
/// A connection's buffer, tasks and queues.
const CONNECTION_BYTES: u64 = 24 << 10;
/// The largest capnp-rpc message: a mutation, and room for the call around it.
pub const RPC_MESSAGE_BYTES_MAX: usize = MUTATION_BYTES_MAX as usize + (64 << 10);

const NEVER_CLOSED: &str = "nobody closes a pool's semaphore";

/// Returns its bytes to the pool when dropped.
pub struct Share {
    _permits: [Option<OwnedSemaphorePermit>; 2],
}

#[derive(Clone)]
pub struct Pool {
    free: Arc<Semaphore>,
    bytes: u64,
    /// The pool that this is one caller's part of.
    whole: Option<Box<Pool>>,
}

impl Pool {
    fn new(bytes: u64) -> Self {
        let bytes = bytes.clamp(1, u32::MAX.into());
        Self { free: Arc::new(Semaphore::new(bytes as usize)), bytes, whole: None }
    }

    fn part(&self) -> Self {
        Self { whole: Some(Box::new(self.clone())), ..Self::new(self.bytes / 4 * 3) }
    }

    /// Buffers come in powers of two. A request larger than the pool takes all of it.
    fn cost(&self, bytes: u64) -> u32 {
        let tail = bytes % PUSH_PIECE_BYTES;
        (bytes - tail + tail.next_power_of_two() + OVERHEAD_BYTES).min(self.bytes) as u32
    }

    pub fn try_take(&self, bytes: u64) -> Result<Share> {
        let take = |pool: &Self| {
            pool.free.clone().try_acquire_many_owned(pool.cost(bytes)).map_err(|_| {
                tracing::debug!(event = "memory_budget_full");
                ErrorCode::Busy.because("the chunkserver's memory budget is used up")
            })
        };
        Ok(Share { _permits: [Some(take(self)?), self.whole.as_deref().map(take).transpose()?] })
    }

    pub async fn take(&self, bytes: u64) -> Share {
        let take = |pool: &Self| pool.free.clone().acquire_many_owned(pool.cost(bytes));
        let own = Some(take(self).await.expect(NEVER_CLOSED));
        match &self.whole {
            Some(whole) => Share { _permits: [own, Some(take(whole).await.expect(NEVER_CLOSED))] },
            None => Share { _permits: [own, None] },
        }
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
    /// Large capnp-rpc messages. One caller can hold only the largest message's worth.
    pub rpc: Pool,
    /// The data of capnp-rpc reads, on its way from the bulk connection. One caller can hold half of it.
    pub relayed: Pool,
}

impl Budget {
    /// The default leaves each journal at least 4 MiB.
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
            rpc: Pool::new((bytes / 64).max(2 * RPC_MESSAGE_BYTES_MAX as u64)),
            relayed: Pool::new((bytes / 64).max(8 * READ_BYTES_MAX)),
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
        let pools = [
            &self.mutations,
            &self.batches,
            &self.reads,
            &self.copies,
            &self.readers,
            &self.rpc,
            &self.relayed,
        ];
        pools.into_iter().map(Pool::used_bytes).sum()
    }
}

/// Each credential's part of the budget, which leaves a quarter of every pool to the others.
#[derive(Default)]
pub struct Allowances(Mutex<BTreeMap<CredentialId, Arc<Budget>>>);

impl Allowances {
    /// Callers without credentials cannot be told apart, and have all of it.
    pub fn of(&self, holder: CredentialId, whole: &Budget) -> Arc<Budget> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !all.contains_key(&holder) {
            let is_idle = |it: &Budget| {
                [&it.mutations, &it.reads, &it.readers].iter().all(|it| it.used_bytes() == 0)
            };
            all.retain(|_, it| Arc::strong_count(it) > 1 || !is_idle(it));
        }
        let new = || match holder {
            CredentialId::NONE => whole.clone(),
            _ => Budget {
                mutations: whole.mutations.part(),
                reads: whole.reads.part(),
                readers: whole.readers.part(),
                ..whole.clone()
            },
        };
        all.entry(holder).or_insert_with(|| Arc::new(new())).clone()
    }
}
