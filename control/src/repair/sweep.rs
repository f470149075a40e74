//! Finds the chunks that are due for review. An event that concerns very many, such as a disk's
//! death, starts a lap: a cursor that goes over them in slices, between requests.

use std::collections::BTreeSet;
use std::time::Duration;

use gfs_host::{timeout, yield_now};
use gfs_schema::{ChunkHandle, DiskId};

use crate::leader::Leader;

/// Chunks that are looked at before requests get a turn.
const SLICE: usize = 256;
/// Slices of a lap before jobs get a turn.
const LAP_SLICES: usize = 128;
/// How long `status` waits for laps.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Lap {
    pub every_chunk: bool,
    pub disks: BTreeSet<DiskId>,
    pub backlog: bool,
    cursor: ChunkHandle,
    stage: Stage,
}

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Held,
    /// Those in the log that no disk holds.
    Unheld,
    Backlog,
}

#[derive(Default)]
pub struct Sweeps {
    current: Option<Lap>,
    /// All that has been asked for since the current one began.
    pub next: Option<Lap>,
    /// The cursors of the standing sweeps over all chunks and over the backlog, and when the former
    /// goes on.
    chunks: ChunkHandle,
    backlog: ChunkHandle,
    chunks_due: Duration,
}

/// A slice of `handles`, and the first that it leaves.
fn slice(
    mut handles: impl Iterator<Item = ChunkHandle>,
) -> (Vec<ChunkHandle>, Option<ChunkHandle>) {
    (handles.by_ref().take(SLICE).collect(), handles.next())
}

impl Leader {
    fn chunks_from(&self, first: ChunkHandle) -> (Vec<ChunkHandle>, Option<ChunkHandle>) {
        let before = ChunkHandle(first.0.saturating_sub(1));
        slice(self.log.state().chunks_after(before).map(|(handle, _)| handle))
    }

    /// Puts a few chunks up for review for no reason, which finds what no event announces, such as
    /// a new rack, and brings the backlog into the queue as that has room.
    pub(super) fn sweep(&self) {
        let mut sweeps = self.repairs.sweeps.borrow_mut();
        if self.clock() >= sweeps.chunks_due {
            let (handles, next) = self.chunks_from(sweeps.chunks);
            let pause = next.map_or(self.timers.dead_after, |_| self.timers.heartbeat);
            (sweeps.chunks, sweeps.chunks_due) = (next.unwrap_or_default(), self.clock() + pause);
            self.repairs.review(handles);
        }
        let mut queue = self.repairs.queue.borrow_mut();
        self.repairs.review(queue.urgent_backlog());
        if queue.runs_low() {
            let (handles, next) = slice(queue.backlog.from(sweeps.backlog));
            sweeps.backlog = next.unwrap_or_default();
            self.repairs.review(handles);
        }
    }

    /// A long lap waits for the disks' first reports, since it would have to be run again.
    pub(super) fn has_lap_to_run(&self) -> bool {
        let is_long = self.log.state().counts().chunks > (LAP_SLICES * SLICE) as u64;
        let are_reporting = || {
            let servers = self.servers.borrow();
            let is_early = self.time_in_office() < self.timers.dead_after;
            servers.disks.values().any(|disk| !disk.known_whole && (disk.is_up() || is_early))
        };
        self.has_laps() && !(is_long && are_reporting())
    }

    fn has_laps(&self) -> bool {
        let sweeps = self.repairs.sweeps.borrow();
        sweeps.current.is_some() || sweeps.next.is_some()
    }

    fn next_of_lap(&self) -> Vec<ChunkHandle> {
        let mut sweeps = self.repairs.sweeps.borrow_mut();
        let Some(mut lap) = sweeps.current.take().or_else(|| sweeps.next.take()) else {
            return Vec::new();
        };
        let locations = self.locations.borrow();
        let (handles, next) = match lap.stage {
            Stage::Held if lap.every_chunk || !lap.disks.is_empty() => {
                let is_wanted = |disk| lap.every_chunk || lap.disks.contains(&disk);
                locations.search(lap.cursor, SLICE, is_wanted)
            }
            Stage::Unheld if lap.every_chunk => {
                let (mut handles, next) = self.chunks_from(lap.cursor);
                handles.retain(|handle| locations.of(*handle).is_empty());
                (handles, next)
            }
            Stage::Backlog if lap.backlog => {
                slice(self.repairs.queue.borrow().backlog.from(lap.cursor))
            }
            _ => (Vec::new(), None),
        };
        lap.cursor = next.unwrap_or_default();
        lap.stage = match (next, lap.stage) {
            (Some(_), stage) => stage,
            (None, Stage::Held) => Stage::Unheld,
            (None, Stage::Unheld) => Stage::Backlog,
            (None, Stage::Backlog) => return handles,
        };
        sweeps.current = Some(lap);
        handles
    }

    fn review_each(&self, handles: Vec<ChunkHandle>) {
        let hindrance = self.hindrance_to_repair();
        handles.into_iter().for_each(|handle| self.review(handle, hindrance));
    }

    /// Looks at everything that is up for review now, and at a part of the laps.
    pub(super) async fn review_due(&self) {
        self.repairs.review(self.log.take_touched());
        let limit = if self.repairs.changed.take() { Duration::MAX } else { self.clock() };
        let due = ..=(limit, ChunkHandle::MAX);
        self.repairs
            .review(self.repairs.queue.borrow().parked.range(due).map(|(_, handle)| *handle));
        for _ in 0..LAP_SLICES {
            if !self.has_lap_to_run() {
                break;
            }
            self.review_each(self.next_of_lap());
            yield_now().await;
        }
        let slices = self.repairs.unreviewed.borrow().len().div_ceil(SLICE);
        for slice in 0..slices {
            if slice > 0 {
                yield_now().await;
            }
            let next = || self.repairs.unreviewed.borrow_mut().pop_first();
            self.review_each(std::iter::from_fn(next).take(SLICE).collect());
        }
    }

    /// Brings the counts of chunks in trouble up to date. If that takes long, it says so instead.
    pub async fn review_all(&self) -> Option<String> {
        let reviewed = async {
            self.review_due().await;
            while self.has_lap_to_run() {
                self.review_due().await;
            }
        };
        let is_late = timeout(PATIENCE, reviewed).await.is_err();
        (is_late || self.has_laps()).then(|| {
            "the master is still going over the chunks, so its counts of those in trouble may be \
             out of date; ask again shortly"
                .into()
        })
    }
}
