//! Takes bytes from other replicas: the one batch that a member missed, a whole chunk (§4.3), or
//! a shared chunk under a new handle (§3.4).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use gfs_host::{Instant, now, sleep_until};
use gfs_schema::bulk::{Adopt, Description};
use gfs_schema::common::Replica;
use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{Error, ErrorCode, Result};
use gfs_store::{Change, Draft};
use gfs_wire::Peers;

use super::rules::{check_not_overtaken, take_version};
use super::sources::{Sources, original, steps};
use crate::budget::Pool;
use crate::replica::state::is_at;
use crate::replica::{Key, OpenVolume};

const STEP_BYTES: u64 = 512 << 10;
const STEPS_IN_FLIGHT: usize = 4;
/// Lets a copy that shares a link with clients keep to its pace.
const LEAD_BYTES: u64 = 5 * STEP_BYTES;

/// The limit on a copy's speed. It holds for the whole copy, which may run a little ahead on the way.
#[derive(Clone, Copy)]
struct Pace {
    began: Instant,
    /// 0 is no limit.
    bytes_per_second: u64,
}

impl Pace {
    async fn wait_for(self, bytes: u64) {
        if self.bytes_per_second > 0 {
            let seconds = bytes as f64 / self.bytes_per_second as f64;
            sleep_until(self.began + Duration::from_secs_f64(seconds)).await;
        }
    }
}

pub struct Copier {
    peers: Peers,
    /// The memory for data that has been fetched and not yet written.
    memory: Pool,
    /// Where the process reaches its own listener.
    own_address: String,
    /// The id of the latest copy to each replica. An earlier one gives up.
    latest: RefCell<BTreeMap<Key, u64>>,
}

/// Marks a copy as the latest to its replica, until it is dropped or another copy begins.
struct Attempt<'a> {
    latest: &'a RefCell<BTreeMap<Key, u64>>,
    key: Key,
    id: u64,
}

impl<'a> Attempt<'a> {
    fn begin(latest: &'a RefCell<BTreeMap<Key, u64>>, key: Key) -> Self {
        let id = gfs_host::random();
        latest.borrow_mut().insert(key, id);
        Self { latest, key, id }
    }

    fn is_latest(&self) -> bool {
        self.latest.borrow().get(&self.key) == Some(&self.id)
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.is_latest() {
            self.latest.borrow_mut().remove(&self.key);
        }
    }
}

impl Copier {
    pub fn new(peers: Peers, memory: Pool, own_address: String) -> Self {
        Self { peers, memory, own_address, latest: RefCell::default() }
    }

    /// The change that gives `own` the one batch that it lacks.
    pub async fn last_batch(
        &self,
        key: Key,
        own: &gfs_store::Replica,
        adopt: &Adopt,
    ) -> Result<Change> {
        let others = adopt.sources.iter().filter(|source| source.disk != key.disk);
        let sources = Sources::find(&self.peers, key, adopt, others.cloned().collect()).await?;
        let Description { state, producers, .. } = sources.description();
        let bytes = state.last.written.iter().map(|range| range.end - range.start).sum();
        let _share = self.memory.take(bytes).await;
        let mut writes = Vec::new();
        for range in state.last.written.iter().flat_map(|it| steps(it.start..it.end, STEP_BYTES)) {
            writes.push((range.start, sources.bytes(range).await?));
        }
        let mut dropped = own.producers.clone();
        producers.iter().for_each(|producer| drop(dropped.remove(&producer.id)));
        let ReplicaState { version, fence, trust, damaged, .. } = own.state;
        Ok(Change {
            state: ReplicaState { version, fence, trust, damaged, ..state.clone() },
            writes,
            producers: producers.clone(),
            dropped: dropped.into_keys().collect(),
            ..Change::default()
        })
    }

    /// Builds a whole replica aside, and puts it in place of whatever is here in one step.
    pub async fn copy(
        &self,
        key: Key,
        volume: &OpenVolume,
        adopt: &Adopt,
        wanted: &dyn Fn() -> bool,
    ) -> Result<ReplicaState> {
        let pace =
            Pace { began: now(), bytes_per_second: adopt.copy.map_or(0, |it| it.bytes_per_second) };
        let attempt = Attempt::begin(&self.latest, key);
        if let Some(own) = volume.store().replica(key.handle) {
            check_not_overtaken(key, &own.state, adopt)?;
        }
        let sources =
            Sources::find(&self.peers, key, adopt, self.nearest_first(key, adopt)).await?;
        let mut draft = volume.store().draft(key.handle).await?;
        let wanted = || wanted() && attempt.is_latest();
        let damaged = self.fill(key, &sources, &mut draft, volume, pace, &wanted).await?;

        let guard = volume.store().exclusive(key.handle).await;
        let mut fence = adopt.version;
        if let Some(own) = guard.replica() {
            check_not_overtaken(key, &own.state, adopt)?;
            if damaged && !own.state.damaged && is_at(&own.state, adopt.target) {
                return Err(key.error(ErrorCode::Exists, "it is sound, and the copy would not be"));
            }
            fence = fence.max(own.state.fence);
        }
        let Description { state, checksums, producers } = sources.into_description();
        let (version, trust) = (adopt.version, Trust::Whole);
        let state = ReplicaState { version, fence, trust, damaged, ..state };
        let producers = producers.into_iter().map(|producer| (producer.id, producer)).collect();
        guard.install(draft, gfs_store::Replica { state, checksums, producers }).await?;
        let total_ms = pace.began.elapsed().as_millis();
        tracing::debug!(event = "replica_copied", handle = %key.handle, total_ms);
        take_version(key, &guard, adopt).await
    }

    /// The original of a copy on write may belong to another shard, so this disk's own replica is
    /// read through the server's own listener. Its bytes never leave the machine.
    fn nearest_first(&self, key: Key, adopt: &Adopt) -> Vec<Replica> {
        let mut sources = adopt.sources.clone();
        let own = sources.iter().position(|source| source.disk == key.disk);
        if let Some(own) = own.filter(|_| original(key, adopt) != key.handle) {
            sources.rotate_left(own);
            sources[0].address.clone_from(&self.own_address);
        }
        sources
    }

    /// Writes the whole chunk to `draft`, and returns whether any block is lost.
    async fn fill(
        &self,
        key: Key,
        sources: &Sources<'_>,
        draft: &mut Draft,
        volume: &OpenVolume,
        mut pace: Pace,
        wanted: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let length = sources.description().state.length;
        let bytes = length.min(STEP_BYTES * STEPS_IN_FLIGHT as u64);
        let asked = now();
        let share = self.memory.take(bytes).await;
        pace.began += asked.elapsed();
        let fetches = steps(0..length, STEP_BYTES).map(|range| async move {
            if pace.bytes_per_second > 0 {
                pace.wait_for(range.start.saturating_sub(LEAD_BYTES)).await;
                volume.yield_to_clients().await;
            }
            Ok::<_, Error>((range.start, sources.blocks(range).await?))
        });
        let mut fetches = stream::iter(fetches).buffer_unordered(STEPS_IN_FLIGHT);
        let mut damaged = false;
        while let Some(fetched) = fetches.next().await {
            let (offset, (data, lost)) = fetched?;
            check_wanted(key, wanted)?;
            draft.write(offset, data).await?;
            damaged |= lost;
        }
        drop(share);
        let fetch_ms = pace.began.elapsed().as_millis();
        draft.sync().await?;
        tracing::debug!(event = "copy_fetched", handle = %key.handle, length, fetch_ms);
        pace.wait_for(length).await;
        check_wanted(key, wanted).map(|()| damaged)
    }
}

fn check_wanted(key: Key, wanted: &dyn Fn() -> bool) -> Result<()> {
    if wanted() {
        return Ok(());
    }
    tracing::debug!(event = "copy_abandoned", handle = %key.handle);
    Err(key.error(ErrorCode::Busy, "the copy was given up"))
}
