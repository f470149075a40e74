//! Applies a batch to one replica, the primary's own included.

use std::rc::Rc;

use gfs_schema::bulk::Batch;
use gfs_schema::common::Range;
use gfs_schema::replica::{LastBatch, ReplicaState, Trust};
use gfs_schema::{ErrorCode, Payload, PushId, Result};
use gfs_store::Change;

use super::{Commits, Key, Pushes, Volumes};

/// Data, each with its offset in the chunk.
pub type Writes = Vec<(u64, Payload)>;

pub struct Applier {
    volumes: Rc<Volumes>,
    pushes: Rc<Pushes>,
    commits: Rc<Commits>,
}

impl Applier {
    pub fn new(volumes: Rc<Volumes>, pushes: Rc<Pushes>, commits: Rc<Commits>) -> Self {
        Self { volumes, pushes, commits }
    }

    /// Finds the data of each write: among the pushes, or next in `inline`.
    pub fn gather(&self, key: Key, batch: &Batch, inline: Payload) -> Result<Writes> {
        let mut inline = inline.into_pieces().into_iter();
        let gathered = batch.writes.iter().map(|write| {
            let mut data = Payload::default();
            if write.push != PushId::NONE {
                data = self.pushes.whole(key, write.push)?.0;
            }
            while write.push == PushId::NONE
                && data.len() < write.length
                && let Some(piece) = inline.next()
            {
                data.push(piece);
            }
            if data.len() != write.length || data.is_empty() {
                return Err(key.error(ErrorCode::Invalid, "a write does not match its data"));
            }
            Ok((write.offset, data))
        });
        gathered.collect()
    }

    /// Returns once the batch is on stable storage.
    pub async fn apply(&self, key: Key, batch: &Batch, writes: Writes) -> Result<()> {
        let volume = self.volumes.of(key)?;
        let applied = volume.serve(key, async {
            let guard = volume.store().exclusive(key.handle).await;
            let state = after(key, &guard.replica().ok_or_else(|| key.absent())?.state, batch)?;
            let (producers, dropped) = (batch.producers.clone(), batch.dropped.clone());
            self.commits.applied(key, &batch.primary);
            guard.update(Change { state, writes, producers, dropped, mark: batch.mark }).await
        });
        let outcome = applied.await;
        batch.writes.iter().for_each(|write| self.pushes.evict(key, write.push));
        // The new serial is reported, because the master compares serials once the chunk is closed.
        volume.store().mark_changed(key.handle);
        if outcome.is_ok() && batch.primary.disk != key.disk {
            self.commits.note_written(key, batch);
        }
        outcome
    }
}

/// The state after `batch`, if the replica may take it.
fn after(key: Key, state: &ReplicaState, batch: &Batch) -> Result<ReplicaState> {
    let version = batch.point.version;
    if (state.version, state.fence) != (version, version) {
        tracing::debug!(event = "batch_fenced", handle = %key.handle);
        return Err(key.error(ErrorCode::NoReplica, format_args!("it is not at version {version}")));
    }
    if state.trust != Trust::Whole || state.serial.next() != batch.point.serial {
        return Err(key.error(ErrorCode::NoReplica, "it may have missed a batch"));
    }
    let mut written = Vec::with_capacity(batch.writes.len());
    for write in &batch.writes {
        let end = write.offset.checked_add(write.length).filter(|&end| end <= state.span);
        let end =
            end.ok_or_else(|| key.error(ErrorCode::Invalid, "a write lies beyond its span"))?;
        written.push(Range { start: write.offset, end });
    }
    written.sort_by_key(|range| range.start);
    written.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    Ok(ReplicaState {
        serial: batch.point.serial,
        length: written.last().map_or(0, |range| range.end).max(state.length),
        sealed: state.sealed || batch.seal,
        last: LastBatch { version, prior_length: state.length, written },
        ..state.clone()
    })
}
