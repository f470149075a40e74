//! Takes bytes from other replicas: the one batch that a member missed, a whole chunk (§4.3), or
//! a shared chunk under a new handle (§3.4).

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use futures::{StreamExt, stream};
use gfs_host::{Instant, now, sleep_until};
use gfs_schema::bulk::{Adopt, Answer, Description, Fetch, Operation};
use gfs_schema::common::{self, Replica};
use gfs_schema::limits::{BLOCK_BYTES, CHUNK_BYTES_MAX, MUTATION_BYTES_MAX};
use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{ChunkHandle, Error, ErrorCode, Payload, Piece, Result};
use gfs_store::{Change, Draft};

use crate::read::is_at;
use crate::shard::{Key, Mounted, Shard};
use crate::version::{check_not_overtaken, take_version};

const STEP_BYTES: u64 = 512 << 10;
const STEPS_IN_FLIGHT: usize = 4;
/// Lets a copy that shares a link with clients keep to its pace.
const LEAD_BYTES: u64 = 5 * STEP_BYTES;

fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(step as usize).map(move |start| start..end.min(start + step))
}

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

/// Where a replica's bytes come from.
struct Sources<'a> {
    shard: &'a Shard,
    key: Key,
    adopt: &'a Adopt,
    /// Under which they hold the bytes.
    handle: ChunkHandle,
    /// The one that gave the description first.
    replicas: Vec<Replica>,
    description: Description,
    /// A copy in the background spreads its fetches over them, until one fails. This is the next in turn.
    turn: Cell<Option<usize>>,
    /// For each, the fetches that it has not answered yet.
    unanswered: Vec<Cell<usize>>,
}

/// Forgets a copy's ticket when it ends, unless a later copy has taken over.
struct Ticket<'a>(&'a Shard, Key, u64);

impl Ticket<'_> {
    fn is_latest(&self) -> bool {
        self.0.copies.borrow().get(&self.1) == Some(&self.2)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if self.is_latest() {
            self.0.copies.borrow_mut().remove(&self.1);
        }
    }
}

impl Shard {
    /// The change that gives `own` the one batch that it lacks.
    pub async fn last_batch(
        &self,
        key: Key,
        own: &gfs_store::Replica,
        adopt: &Adopt,
    ) -> Result<Change> {
        let others = adopt.sources.iter().filter(|source| source.disk != key.disk);
        let sources = Sources::find(self, key, adopt, others.cloned().collect()).await?;
        let Description { state, producers, .. } = &sources.description;
        let bytes = state.last.written.iter().map(|range| range.end - range.start).sum();
        let _share = self.process.budget.copies.take(bytes).await;
        let mut writes = Vec::new();
        for range in state.last.written.iter().flat_map(|it| steps(it.start..it.end, STEP_BYTES)) {
            writes.push((range.start, sources.first_of(range, |_| true).await?));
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
        disk: &Mounted,
        adopt: &Adopt,
        wanted: &dyn Fn() -> bool,
    ) -> Result<ReplicaState> {
        let pace =
            Pace { began: now(), bytes_per_second: adopt.copy.map_or(0, |it| it.bytes_per_second) };
        let ticket = Ticket(self, key, gfs_host::random());
        self.copies.borrow_mut().insert(key, ticket.2);
        if let Some(own) = disk.volume.replica(key.handle) {
            check_not_overtaken(key, &own.state, adopt)?;
        }
        let sources = Sources::find(self, key, adopt, self.nearest_first(key, adopt)).await?;
        let mut draft = disk.volume.draft(key.handle).await?;
        let damaged =
            sources.fill(&mut draft, disk, pace, &|| wanted() && ticket.is_latest()).await?;

        let guard = disk.volume.exclusive(key.handle).await;
        let mut fence = adopt.version;
        if let Some(own) = guard.replica() {
            check_not_overtaken(key, &own.state, adopt)?;
            if damaged && !own.state.damaged && is_at(&own.state, adopt.target) {
                return Err(key.error(ErrorCode::Exists, "it is sound, and the copy would not be"));
            }
            fence = fence.max(own.state.fence);
        }
        let Description { state, checksums, producers } = sources.description;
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
            sources[0].address.clone_from(&self.process.own_address);
        }
        sources
    }
}

fn original(key: Key, adopt: &Adopt) -> ChunkHandle {
    adopt.copy.map(|copy| copy.original).filter(|&it| it != ChunkHandle::NONE).unwrap_or(key.handle)
}

fn is_plausible(description: &Description) -> bool {
    let state = &description.state;
    let inside = |range: &common::Range| range.start < range.end && range.end <= state.length;
    state.length <= state.span
        && state.span <= CHUNK_BYTES_MAX
        && description.checksums.len() as u64 == state.length.div_ceil(BLOCK_BYTES)
        && state.last.written.iter().all(inside)
        && state.last.written.iter().map(|it| it.end - it.start).sum::<u64>() <= MUTATION_BYTES_MAX
}

impl<'a> Sources<'a> {
    async fn find(
        shard: &'a Shard,
        key: Key,
        adopt: &'a Adopt,
        mut replicas: Vec<Replica>,
    ) -> Result<Self> {
        let mut failure = key.error(ErrorCode::NoReplica, "no source is in the state to be copied");
        let handle = original(key, adopt);
        for _ in 0..replicas.len() {
            let source = &replicas[0];
            match shard.peers.call(source, handle, Operation::Describe, Payload::default()).await {
                Ok((Answer::Description(description), _))
                    if is_at(&description.state, adopt.target) && is_plausible(&description) =>
                {
                    let turn =
                        Cell::new(adopt.copy.filter(|it| it.bytes_per_second > 0).map(|_| 0));
                    let unanswered = vec![Cell::new(0); replicas.len()];
                    return Ok(Self {
                        shard,
                        key,
                        adopt,
                        handle,
                        replicas,
                        description,
                        turn,
                        unanswered,
                    });
                }
                Ok(_) => {}
                Err(error) => failure = error.blaming(source.disk),
            }
            replicas.rotate_left(1);
        }
        Err(failure)
    }

    fn bytes_per_second(&self) -> u64 {
        self.adopt.copy.map_or(0, |copy| copy.bytes_per_second)
    }

    async fn fetch(&self, source: &Replica, range: Range<u64>) -> Result<Payload> {
        let fetch = Fetch {
            since: self.adopt.target,
            range: common::Range { start: range.start, end: range.end },
            background: self.bytes_per_second() > 0,
        };
        let (peers, handle) = (&self.shard.peers, self.handle);
        let fetched = peers.call(source, handle, Operation::Fetch(fetch), Payload::default()).await;
        fetched.map(|(_, data)| data).map_err(|error| error.blaming(source.disk))
    }

    /// The first sound answer for `range`. The error is `Corrupt` only if every source says so.
    async fn first_of(
        &self,
        range: Range<u64>,
        sound: impl Fn(&Payload) -> bool,
    ) -> Result<Payload> {
        let mut failure =
            self.key.error(ErrorCode::Corrupt, format_args!("no sound copy of {range:?}"));
        let from = |first| (0..self.replicas.len()).cycle().skip(first).take(self.replicas.len());
        // One that is busy with clients answers late, and so is asked for less.
        let idlest = |turn| from(turn).min_by_key(|&at| self.unanswered[at].get());
        let first = self.turn.get().and_then(idlest).unwrap_or(0);
        self.turn.update(|turn| turn.map(|_| first + 1));
        for at in from(first) {
            self.unanswered[at].update(|count| count + 1);
            let fetched = self.fetch(&self.replicas[at], range.clone()).await;
            self.unanswered[at].update(|count| count - 1);
            match fetched {
                Ok(data) if data.len() == range.end - range.start && sound(&data) => {
                    return Ok(data);
                }
                Ok(_) | Err(Error { code: ErrorCode::Corrupt, .. }) => {}
                Err(error) => failure = error,
            }
            self.turn.set(None);
        }
        Err(failure)
    }

    /// Whether `data` is exactly the described blocks from `start` on.
    fn matches(&self, start: u64, data: &Payload) -> bool {
        let expected = &self.description.checksums[(start / BLOCK_BYTES) as usize..];
        data.pieces().len() as u64 == data.len().div_ceil(BLOCK_BYTES)
            && data.pieces().iter().zip(expected).all(|(piece, &sum)| piece.checksum == sum)
    }

    /// The blocks of `range`, and whether any of them is lost.
    async fn step(&self, range: Range<u64>) -> Result<(Payload, bool)> {
        match self.first_of(range.clone(), |data| self.matches(range.start, data)).await {
            Ok(data) => return Ok((data, false)),
            Err(error) if error.code != ErrorCode::Corrupt && self.replicas.len() == 1 => {
                return Err(error);
            }
            Err(_) => tracing::debug!(event = "copy_by_blocks", handle = %self.key.handle),
        }
        let salvage = self.adopt.copy.is_some_and(|copy| copy.salvage);
        let (mut data, mut lost) = (Payload::default(), false);
        for block in steps(range, BLOCK_BYTES) {
            match self.first_of(block.clone(), |data| self.matches(block.start, data)).await {
                Ok(sound) => data.append(sound),
                Err(error) if salvage && error.code == ErrorCode::Corrupt => {
                    let Key { disk, handle } = self.key;
                    tracing::warn!(event = "block_lost", %handle, %disk, "{error}");
                    // Under the described checksum, these zeros stay corrupt.
                    data.push(Piece::new(vec![0; (block.end - block.start) as usize].into()));
                    lost = true;
                }
                Err(error) => return Err(error),
            }
        }
        Ok((data, lost))
    }

    /// Returns whether any block is lost.
    async fn fill(
        &self,
        draft: &mut Draft,
        disk: &Mounted,
        mut pace: Pace,
        wanted: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let length = self.description.state.length;
        let bytes = length.min(STEP_BYTES * STEPS_IN_FLIGHT as u64);
        let asked = now();
        let share = self.shard.process.budget.copies.take(bytes).await;
        pace.began += asked.elapsed();
        let fetches = steps(0..length, STEP_BYTES).map(|range| async move {
            if pace.bytes_per_second > 0 {
                pace.wait_for(range.start.saturating_sub(LEAD_BYTES)).await;
                disk.give_way().await;
            }
            Ok::<_, Error>((range.start, self.step(range).await?))
        });
        let mut fetches = stream::iter(fetches).buffer_unordered(STEPS_IN_FLIGHT);
        let mut damaged = false;
        while let Some(fetched) = fetches.next().await {
            let (offset, (data, lost)) = fetched?;
            self.check_wanted(wanted)?;
            draft.write(offset, data).await?;
            damaged |= lost;
        }
        drop(share);
        let fetch_ms = pace.began.elapsed().as_millis();
        draft.sync().await?;
        tracing::debug!(event = "copy_fetched", handle = %self.key.handle, length, fetch_ms);
        pace.wait_for(length).await;
        self.check_wanted(wanted).map(|()| damaged)
    }

    fn check_wanted(&self, wanted: &dyn Fn() -> bool) -> Result<()> {
        if wanted() {
            return Ok(());
        }
        tracing::debug!(event = "copy_abandoned", handle = %self.key.handle);
        Err(self.key.error(ErrorCode::Busy, "the copy was given up"))
    }
}
