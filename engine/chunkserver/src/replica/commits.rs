//! What this shard knows about whether its replicas' last batches are committed, and when they came.
//!
//! It lives in memory alone. Forgetting is safe: a reader is then told `unsure`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;

use futures::channel::oneshot;
use gfs_host::{Instant, now};
use gfs_schema::bulk::{Batch, Point, Written};
use gfs_schema::common::Replica;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{Error, ErrorCode, Result, Serial, Version};

use super::Key;
use super::state::last_point;

/// How many replicas are remembered. Those of the oldest chunks are forgotten first.
const KNOWN_MAX: usize = 16 << 10;

/// Nothing is sent on these. Dropping them wakes the waiters.
type Waiters = Vec<oneshot::Sender<Infallible>>;

#[derive(Default)]
struct Known {
    committed: Point,
    /// The primary that sent the last batch.
    primary: Option<Replica>,
    /// The last batch with data, with its time of day in nanoseconds and on the steady clock.
    written: Option<(Serial, u64, Instant)>,
}

#[derive(Default)]
pub struct Commits {
    known: RefCell<BTreeMap<Key, Known>>,
    /// The batches that this shard has under way as primary, and who waits for each.
    deciding: RefCell<BTreeMap<(Key, Version), Waiters>>,
}

/// Wakes those who wait for a batch when it is dropped.
pub struct Deciding<'a>(&'a Commits, (Key, Version));

impl Drop for Deciding<'_> {
    fn drop(&mut self) {
        self.0.deciding.borrow_mut().remove(&self.1);
    }
}

pub fn unsure(key: Key) -> Error {
    tracing::debug!(event = "read_unsure", handle = %key.handle);
    key.error(ErrorCode::Unsure, "it cannot tell whether its last batch is committed")
}

impl Commits {
    fn update(&self, key: Key, change: impl FnOnce(&mut Known)) {
        let mut known = self.known.borrow_mut();
        if known.len() >= KNOWN_MAX && !known.contains_key(&key) {
            let mut handles: Vec<_> = known.keys().map(|key| key.handle).collect();
            let median = *handles.select_nth_unstable(KNOWN_MAX / 2).1;
            known.retain(|key, _| key.handle > median);
        }
        change(known.entry(key).or_default());
    }

    pub fn forget(&self, key: Key) {
        self.known.borrow_mut().remove(&key);
    }

    pub fn begin(&self, key: Key, point: Point) -> Deciding<'_> {
        self.deciding.borrow_mut().insert((key, point.version), Vec::new());
        Deciding(self, (key, point.version))
    }

    pub fn applied(&self, key: Key, primary: &Replica) {
        self.update(key, |known| {
            if known.primary.as_ref() != Some(primary) {
                known.primary = Some(primary.clone());
            }
        });
    }

    /// Notes when a batch wrote data. A primary calls this only once the batch is committed, so that
    /// whoever learns the time can read the data.
    pub fn note_written(&self, key: Key, batch: &Batch) {
        if !batch.writes.is_empty() {
            let written = (batch.point.serial, gfs_host::wall_clock().as_nanos() as u64, now());
            self.update(key, |known| known.written = Some(written));
        }
    }

    /// When the replica was last written. The caller fills in `length`.
    pub fn written(&self, key: Key) -> Written {
        let written = self.known.borrow().get(&key).and_then(|known| known.written);
        written.map_or_else(Written::default, |(serial, wall_ns, at)| Written {
            serial,
            wall_ns,
            age_ns: at.elapsed().as_nanos() as u64,
            length: 0,
        })
    }

    pub fn committed(&self, key: Key, point: Point) {
        self.update(key, |known| {
            if (known.committed.version, known.committed.serial) < (point.version, point.serial) {
                known.committed = point;
            }
        });
    }

    /// Notes that the last batch of `state` is committed.
    pub fn note_last_committed(&self, key: Key, state: &ReplicaState) {
        self.committed(key, last_point(state));
    }

    pub fn knows(&self, key: Key, state: &ReplicaState) -> bool {
        self.covers(key, last_point(state))
    }

    /// Whether `point` is known to be committed. A later version proves nothing, because the change of
    /// version may have dropped that batch.
    pub fn covers(&self, key: Key, point: Point) -> bool {
        self.known.borrow().get(&key).is_some_and(|known| {
            known.committed.version == point.version && known.committed.serial >= point.serial
        })
    }

    pub fn primary(&self, key: Key) -> Option<Replica> {
        self.known.borrow().get(&key)?.primary.clone()
    }

    /// Succeeds if `point` is committed. A primary first waits for the batch that it has under way.
    pub async fn confirm(&self, key: Key, point: Point) -> Result<()> {
        if !self.covers(key, point) {
            let (waiter, decided) = oneshot::channel();
            match self.deciding.borrow_mut().get_mut(&(key, point.version)) {
                Some(waiters) => waiters.push(waiter),
                None => drop(waiter),
            }
            let Err(oneshot::Canceled) = decided.await;
        }
        if self.covers(key, point) { Ok(()) } else { Err(unsure(key)) }
    }
}
