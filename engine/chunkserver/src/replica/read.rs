//! Reads: committed bytes for clients, and any bytes for replicas that copy them.

use std::ops::Range;
use std::rc::Rc;

use gfs_schema::bulk::{
    Description, Fetch, Mutate, Operation, Placed, Point, Read, Recall, Written,
};
use gfs_schema::common::Chunk;
use gfs_schema::limits::{BLOCK_BYTES, READ_BYTES_MAX};
use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{ErrorCode, Payload, Result, Serial};
use gfs_store::Shared;
use gfs_wire::Peers;

use super::commits::unsure;
use super::state::{is_at, last_point, outcome_when_sealed};
use super::{Commits, Key, Volumes};
use crate::budget::{Pool, Share};

/// The whole blocks around `range`.
fn blocks_around(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK_BYTES * BLOCK_BYTES..range.end.next_multiple_of(BLOCK_BYTES)
}

fn checked_range(key: Key, offset: u64, length: u64) -> Result<Range<u64>> {
    if length > READ_BYTES_MAX || offset > gfs_schema::limits::CHUNK_BYTES_MAX {
        let limit =
            format_args!("a read lies inside a chunk and has at most {READ_BYTES_MAX} bytes");
        return Err(key.error(ErrorCode::Invalid, limit));
    }
    Ok(offset..offset + length)
}

/// The verified bytes of `range` that lie below `length`.
async fn bytes_of(guard: &Shared, range: Range<u64>, length: u64) -> Result<Payload> {
    let range = range.start..range.end.min(length);
    if range.is_empty() {
        return Ok(Payload::default());
    }
    let blocks = blocks_around(&range);
    let data = guard.read(blocks.start..blocks.end.min(length)).await?;
    Ok(data.slice(range.start - blocks.start..range.end - blocks.start))
}

/// Refuses a reader who knows of a later state than the replica can vouch for.
fn check_current(key: Key, state: &ReplicaState, proof: &Chunk) -> Result<()> {
    if state.version < proof.version || state.serial < proof.serial {
        tracing::debug!(event = "stale_read_refused", handle = %key.handle);
        return Err(key.error(ErrorCode::NoReplica, "the replica is stale"));
    }
    if state.trust != Trust::Whole && !(proof.closed && state.serial == proof.serial) {
        return Err(unsure(key));
    }
    Ok(())
}

/// Whether what the master has committed covers the replica's last batch.
fn is_proven(state: &ReplicaState, proof: &Chunk) -> bool {
    state.serial == Serial::NONE
        || (state.last.version <= proof.version && state.serial == proof.serial)
}

/// Whether the answer for `range` depends on the last batch.
fn touches_last_batch(state: &ReplicaState, range: &Range<u64>) -> bool {
    range.is_empty()
        || range.end > state.last.prior_length.min(state.length)
        || state.last.written.iter().any(|it| it.start < range.end && range.start < it.end)
}

pub struct Reader {
    volumes: Rc<Volumes>,
    commits: Rc<Commits>,
    peers: Peers,
}

impl Reader {
    pub fn new(volumes: Rc<Volumes>, commits: Rc<Commits>, peers: Peers) -> Self {
        Self { volumes, commits, peers }
    }

    /// The committed length, the bytes, and the memory that they hold.
    pub async fn read(
        &self,
        key: Key,
        read: Read,
        memory: &Pool,
        wanted: &dyn Fn() -> bool,
    ) -> Result<(u64, Payload, Share)> {
        let (volume, range) =
            (self.volumes.of(key)?, checked_range(key, read.offset, read.length)?);
        let blocks = blocks_around(&range);
        let share = memory.take(blocks.end - blocks.start).await;
        if !wanted() {
            return Err(ErrorCode::Unavailable.because("the reader has left"));
        }
        let reading = volume.serve(key, async {
            let guard = volume.store().shared(key.handle).await;
            let state = guard.replica().ok_or_else(|| key.absent())?.state.clone();
            check_current(key, &state, &read.chunk)?;
            if range.end > state.span {
                return Err(key.error(ErrorCode::LayoutChanged, "the read lies beyond its span"));
            }
            Ok((bytes_of(&guard, range.clone(), state.length).await?, state))
        });
        let (data, state) = reading.await?;
        if !is_proven(&state, &read.chunk) {
            if !touches_last_batch(&state, &range) {
                return Ok((state.last.prior_length.min(state.length), data, share));
            }
            // The lock is free by now, since the primary may need it to finish the batch.
            Box::pin(self.ask_primary(key, last_point(&state))).await?;
        }
        Ok((state.length, data, share))
    }

    async fn ask_primary(&self, key: Key, point: Point) -> Result<()> {
        if self.commits.covers(key, point) {
            return Ok(());
        }
        let primary = self.commits.primary(key).ok_or_else(|| unsure(key))?;
        if primary.disk == key.disk {
            return self.commits.confirm(key, point).await;
        }
        let confirm = Operation::Confirm(point);
        let confirmed = self.peers.call(&primary, key.handle, confirm, Payload::default()).await;
        confirmed.map_err(|_| unsure(key))?;
        self.commits.committed(key, point);
        Ok(())
    }

    pub async fn fetch(&self, key: Key, fetch: Fetch, memory: &Pool) -> Result<(Payload, Share)> {
        let Fetch { since, range, background } = fetch;
        let range = checked_range(key, range.start, range.end.wrapping_sub(range.start))?;
        let (volume, blocks) = (self.volumes.of(key)?, blocks_around(&range));
        if background {
            volume.yield_to_clients().await;
        }
        let share = memory.take(blocks.end - blocks.start).await;
        let data = volume.watch(key, async {
            let guard = volume.store().shared(key.handle).await;
            let state = guard.replica().ok_or_else(|| key.absent())?.state.clone();
            if !is_at(&state, since) || range.end > state.length {
                return Err(key.error(ErrorCode::NoReplica, "it is not in the state to be copied"));
            }
            bytes_of(&guard, range, state.length).await
        });
        Ok((data.await?, share))
    }

    /// The master has closed the chunk for good, so a replica at its last serial knows every outcome.
    pub fn recall(&self, key: Key, Recall { chunk, sequence }: Recall) -> Result<Placed> {
        if !chunk.closed {
            return Err(key.error(ErrorCode::Invalid, "only a closed chunk's outcomes are final"));
        }
        let replica = self.volumes.replica(key)?;
        if !is_at(&replica.state, Point { version: chunk.version, serial: chunk.serial }) {
            return Err(key.error(ErrorCode::NoReplica, "the replica is stale"));
        }
        tracing::debug!(event = "outcome_recalled", handle = %key.handle);
        let mutate = Mutate { sequence, append: true, ..Mutate::default() };
        outcome_when_sealed(&replica.state, &replica.producers, &mutate)
    }

    pub fn last_write(&self, key: Key) -> Result<Written> {
        let replica = self.volumes.replica(key)?;
        Ok(Written { length: replica.state.length, ..self.commits.written(key) })
    }

    pub fn describe(&self, key: Key) -> Result<Description> {
        let replica = self.volumes.replica(key)?;
        Ok(Description {
            state: replica.state.clone(),
            checksums: replica.checksums.clone(),
            producers: replica.producers.values().cloned().collect(),
        })
    }
}
