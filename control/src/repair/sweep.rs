//! Finds the chunks that are due for review. An event that concerns very many, such as a disk's
//! death, starts a pass: a cursor that goes over them in slices, between requests.

use std::collections::BTreeSet;
use std::time::Duration;

use gfs_host::{timeout, yield_now};
use gfs_schema::{ChunkHandle, DiskId};

use super::Repairs;

/// Chunks that are looked at before requests get a turn.
const SLICE: usize = 256;
/// Slices of a pass before repairs get a turn.
const PASS_SLICES: usize = 128;
/// How long `status` waits for passes.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Pass {
    every_chunk: bool,
    disks: BTreeSet<DiskId>,
    backlog: bool,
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
    current: Option<Pass>,
    /// All that has been asked for since the current one began.
    next: Option<Pass>,
    /// Every parked chunk is due, whatever time it waits for.
    unparks_all: bool,
    /// The cursors of the standing sweeps over all chunks and over the backlog, and when the former
    /// goes on.
    chunks: ChunkHandle,
    backlog: ChunkHandle,
    chunks_due: Duration,
}

impl Sweeps {
    pub fn of_every_chunk() -> Self {
        Self { next: Some(Pass { every_chunk: true, ..Pass::default() }), ..Self::default() }
    }
}

/// A slice of `handles`, and the first that it leaves.
fn slice(
    mut handles: impl Iterator<Item = ChunkHandle>,
) -> (Vec<ChunkHandle>, Option<ChunkHandle>) {
    (handles.by_ref().take(SLICE).collect(), handles.next())
}

impl Repairs {
    /// Takes in what other parts of the leader have asked for, beyond the review of single chunks.
    pub(super) fn take_requests(&self) {
        let requests = self.office.reviews().take_requests();
        let (mut sweeps, mut queue) = (self.sweeps.borrow_mut(), self.queue.borrow_mut());
        if requests.waiting || !requests.disks.is_empty() {
            sweeps.unparks_all |= requests.waiting;
            let next = sweeps.next.get_or_insert_default();
            next.backlog |= requests.waiting;
            next.disks.extend(requests.disks);
        }
        for handle in requests.boosted {
            queue.troubles.entry(handle).or_default().boosted = true;
        }
        for (handle, until) in requests.paused {
            let trouble = queue.troubles.entry(handle).or_default();
            trouble.paused_until = trouble.paused_until.max(until);
        }
    }

    fn chunks_from(&self, first: ChunkHandle) -> (Vec<ChunkHandle>, Option<ChunkHandle>) {
        let before = ChunkHandle(first.0.saturating_sub(1));
        slice(self.office.state().chunks_after(before).map(|(handle, _)| handle))
    }

    /// Puts a few chunks up for review for no reason, which finds what no event announces, such as
    /// a new rack, and brings the backlog into the queue as that has room.
    pub(super) fn sweep(&self) {
        let mut sweeps = self.sweeps.borrow_mut();
        if self.office.clock() >= sweeps.chunks_due {
            let (handles, next) = self.chunks_from(sweeps.chunks);
            let pause =
                next.map_or(self.office.timers().dead_after, |_| self.office.timers().heartbeat);
            (sweeps.chunks, sweeps.chunks_due) =
                (next.unwrap_or_default(), self.office.clock() + pause);
            self.office.reviews().add(handles);
        }
        let mut queue = self.queue.borrow_mut();
        self.office.reviews().add(queue.urgent_backlog());
        if queue.runs_low() {
            let (handles, next) = slice(queue.backlog.from(sweeps.backlog));
            sweeps.backlog = next.unwrap_or_default();
            self.office.reviews().add(handles);
        }
    }

    /// A long pass waits for the disks' first reports, since it would have to be run again.
    pub(super) fn has_pass_to_run(&self) -> bool {
        let is_long = self.office.state().counts().chunks > (PASS_SLICES * SLICE) as u64;
        let are_reporting = || {
            let servers = self.fleet.servers();
            let is_early = self.office.age() < self.office.timers().dead_after;
            servers.disks().any(|(_, disk)| !disk.has_reported_all() && (disk.is_up() || is_early))
        };
        self.has_passes() && !(is_long && are_reporting())
    }

    fn has_passes(&self) -> bool {
        self.take_requests();
        let sweeps = self.sweeps.borrow();
        sweeps.current.is_some() || sweeps.next.is_some()
    }

    fn next_of_pass(&self) -> Vec<ChunkHandle> {
        let mut sweeps = self.sweeps.borrow_mut();
        let Some(mut pass) = sweeps.current.take().or_else(|| sweeps.next.take()) else {
            return Vec::new();
        };
        let locations = self.fleet.locations();
        let (handles, next) = match pass.stage {
            Stage::Held if pass.every_chunk || !pass.disks.is_empty() => {
                let is_wanted = |disk| pass.every_chunk || pass.disks.contains(&disk);
                locations.search(pass.cursor, SLICE, is_wanted)
            }
            Stage::Unheld if pass.every_chunk => {
                let (mut handles, next) = self.chunks_from(pass.cursor);
                handles.retain(|handle| locations.of(*handle).is_empty());
                (handles, next)
            }
            Stage::Backlog if pass.backlog => slice(self.queue.borrow().backlog.from(pass.cursor)),
            _ => (Vec::new(), None),
        };
        pass.cursor = next.unwrap_or_default();
        pass.stage = match (next, pass.stage) {
            (Some(_), stage) => stage,
            (None, Stage::Held) => Stage::Unheld,
            (None, Stage::Unheld) => Stage::Backlog,
            (None, Stage::Backlog) => return handles,
        };
        sweeps.current = Some(pass);
        handles
    }

    fn review_each(&self, handles: Vec<ChunkHandle>) {
        self.take_requests();
        let hindrance = self.hindrance();
        handles.into_iter().for_each(|handle| self.review(handle, hindrance));
    }

    /// Looks at everything that is up for review now, and at a part of the passes.
    pub(super) async fn review_due(&self) {
        self.office.reviews().add(self.office.log().take_touched());
        self.take_requests();
        let unparks_all = std::mem::take(&mut self.sweeps.borrow_mut().unparks_all);
        let limit = if unparks_all { Duration::MAX } else { self.office.clock() };
        let due = ..=(limit, ChunkHandle::MAX);
        self.office.reviews().add(self.queue.borrow().parked.range(due).map(|(_, handle)| *handle));
        for _ in 0..PASS_SLICES {
            if !self.has_pass_to_run() {
                break;
            }
            self.review_each(self.next_of_pass());
            yield_now().await;
        }
        let slices = self.office.reviews().count().div_ceil(SLICE);
        for slice in 0..slices {
            if slice > 0 {
                yield_now().await;
            }
            self.review_each(self.office.reviews().take_chunks(SLICE));
        }
    }

    /// Brings the counts of chunks in trouble up to date. If that takes long, it says so instead.
    pub async fn review_all(&self) -> Option<String> {
        let reviewed = async {
            self.review_due().await;
            while self.has_pass_to_run() {
                self.review_due().await;
            }
        };
        let is_late = timeout(PATIENCE, reviewed).await.is_err();
        (is_late || self.has_passes()).then(|| {
            "the master is still going over the chunks, so its counts of those in trouble may be \
             out of date; ask again shortly"
                .into()
        })
    }
}
