//! Reviews chunks, and starts the most urgent repairs that the limits allow.

use std::cmp::Reverse;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::{ChunkHandle, DiskId, ErrorCode};

use super::Repairs;
use super::assess::{Assessment, Need};
use super::queue::Priority;
use super::work::Work;
use crate::fleet::{Disk, Want};
use crate::jobs::Progress;

/// Ready chunks that each round tries to start.
const STARTS_MAX: usize = 1024;
/// What each parked chunk adds to the time until all are looked at again, which bounds that work.
const PARK_EACH: Duration = Duration::from_micros(100);
/// Repairs that copy nothing, at once.
const TRIMS_MAX: usize = 16;
const NO_SPACE: &str = "no disk has space for another copy; add disks or remove files";
const NO_SERVER: &str = "every chunkserver in service has a copy already; start or add another";

enum Start {
    Now(Work),
    /// The limits are reached for this chunk.
    Later,
    Never(&'static str),
}

impl Repairs {
    fn next_look(&self) -> Duration {
        let parked = self.queue.borrow().parked.len() as u32;
        self.office.clock() + self.office.timers().heartbeat.max(PARK_EACH * parked)
    }

    /// Why a chunk that had nowhere to be copied to still has not.
    fn lasting_shortage(&self, handle: ChunkHandle, need: &Need) -> Option<&'static str> {
        let last = self.queue.borrow().troubles.get(&handle)?.reason;
        match [NO_SPACE, NO_SERVER].contains(&last).then(|| self.plan(handle, need))? {
            Start::Never(reason) => Some(reason),
            Start::Now(_) | Start::Later => None,
        }
    }

    pub(super) fn review(&self, handle: ChunkHandle, hindrance: Option<&'static str>) {
        let Assessment { need, missing, sound, unavailable } = self.assess(handle);
        let shortage = self.lasting_shortage(handle, &need);
        let (clock, next_look, state) =
            (self.office.clock(), self.next_look(), self.office.state());
        let mut queue = self.queue.borrow_mut();
        queue.backlog.remove(handle);
        if need == Need::Nothing {
            // A chunk is paused just before it closes, while it still looks healthy, so the pause must
            // not be cleared here.
            return match queue.troubles.get_mut(&handle).filter(|it| clock < it.paused_until) {
                Some(trouble) => {
                    (trouble.below_goal, trouble.unavailable) = (false, false);
                    trouble.pinned = true;
                    queue.park(handle, next_look, "")
                }
                None => queue.clear(handle),
            };
        }
        let trouble = queue.troubles.entry(handle).or_default();
        if trouble.reason.is_empty() {
            trouble.since = clock;
        }
        (trouble.below_goal, trouble.unavailable) = (missing > 0, unavailable);
        // Most writers soon finish with a chunk, and closing it would make them wait.
        let spare_writers = state.is_open(handle)
            && (missing == 0 || sound > 1)
            && !trouble.boosted
            && clock < trouble.since + self.office.timers().lease;
        trouble.pinned = spare_writers || trouble.boosted || clock < trouble.paused_until;
        let reason = match (&need, hindrance) {
            (Need::Wait(reason), _) => reason,
            (_, Some(hindrance)) => hindrance,
            (Need::Collect { disks, .. }, _) => {
                for &disk in disks {
                    queue.garbage.entry(disk).or_default().put(handle, &[]);
                }
                "copies that nothing needs are being removed"
            }
            _ if clock < trouble.paused_until && trouble.failures > 0 => trouble.reason,
            _ if clock < trouble.paused_until => "reports of its replicas are on their way",
            _ if spare_writers => {
                "it is being written, and is left until that ends or has taken a lease's time"
            }
            _ if let Some(shortage) = shortage => shortage,
            _ => {
                let priority = Priority {
                    blocks_nobody: !trouble.boosted,
                    only_tidying: !matches!(need, Need::Copy { .. }),
                    deleted: !state.is_chunk_live(handle),
                    missing: Reverse(missing),
                    sound,
                };
                trouble.reason = match state.clone_limits().cluster {
                    0 => "copying is paused by the clone limits",
                    _ => "it is waiting its turn under the clone limits",
                };
                return queue.make_ready(handle, priority);
            }
        };
        queue.park(handle, next_look, reason);
    }

    pub(super) fn start_ready(self: &Rc<Self>, progress: &Rc<Progress>) {
        let (copies, tidying): (Vec<_>, Vec<_>) = {
            let ready = &self.queue.borrow().ready;
            // Tidying comes last in the order, and has its own limit, so it is taken from the back.
            let tidying = ready.iter().rev().take_while(|it| it.0.only_tidying).take(4 * TRIMS_MAX);
            (
                ready.iter().take(STARTS_MAX).map(|it| it.1).collect(),
                tidying.map(|it| it.1).collect(),
            )
        };
        for handle in copies.into_iter().chain(tidying) {
            if self.queue.borrow().running.contains_key(&handle)
                || self.chunks.locks().is_taken(handle)
            {
                continue;
            }
            match self.plan(handle, &self.assess(handle).need) {
                Start::Now(work) => self.start(handle, work, progress),
                Start::Later => {}
                Start::Never(reason) => {
                    let next_look = self.next_look();
                    self.queue.borrow_mut().park(handle, next_look, reason);
                }
            }
        }
    }

    fn plan(&self, handle: ChunkHandle, need: &Need) -> Start {
        let (running, copies) = {
            let queue = self.queue.borrow();
            (queue.running.len(), queue.copies_running())
        };
        match need {
            Need::Trim { .. } if running - copies < TRIMS_MAX => Start::Now(Work::Trim),
            Need::Copy { beside } => self.plan_copy(handle, beside, false),
            Need::Spread { beside } => self.plan_copy(handle, beside, true),
            _ => Start::Later,
        }
    }

    /// The sources of a copy, those that the limits allow first, if the limits allow any.
    pub(super) fn free_sources(&self, handle: ChunkHandle) -> Option<Vec<DiskId>> {
        let (limits, queue) = (self.office.state().clone_limits(), self.queue.borrow());
        let mut sources = self.inspect(handle, |chunk| chunk.sources())?;
        let (servers, locations) = (self.fleet.servers(), self.fleet.locations());
        let load = |disk: &DiskId| queue.copies_at(servers[*disk].address());
        let damaged = |disk: &DiskId| locations.find(handle, *disk).is_some_and(|it| it.damaged);
        sources
            .sort_by_key(|disk| (damaged(disk), servers.is_shunned(&servers[*disk]), load(disk)));
        let allowed = queue.copies_running() < limits.cluster as usize
            && load(sources.first()?) < limits.server as usize;
        allowed.then_some(sources)
    }

    pub(super) fn has_free_slot(&self, disk: &Disk) -> bool {
        self.queue.borrow().copies_at(disk.address())
            < self.office.state().clone_limits().server as usize
    }

    fn plan_copy(&self, handle: ChunkHandle, beside: &[DiskId], other_rack: bool) -> Start {
        let Ok(record) = self.office.record(handle) else { return Start::Later };
        let Some(sources) = self.free_sources(handle) else { return Start::Later };
        let goal = usize::from(record.goal());
        let servers = self.fleet.servers();
        let rack = beside.first().filter(|_| other_rack).map(|id| servers.rack(&servers[*id]));
        let suits = |disk: &Disk| Some(servers.rack(disk)) != rack;
        let choose = |allowed: &dyn Fn(DiskId, &Disk) -> bool| {
            servers.choose(
                &Want { beside, bytes: record.length, allowed },
                &mut gfs_host::random_below,
            )
        };
        // With too few copies, even one that has a hole is worth making, but never over another.
        let locations = self.fleet.locations();
        let fresh = |id, disk: &Disk| suits(disk) && locations.find(handle, id).is_none();
        let salvage = sources.len() < goal && choose(&fresh).is_some();
        let allowed = |id, disk: &Disk| if salvage { fresh(id, disk) } else { suits(disk) };
        let Some(best) = choose(&allowed) else {
            let want = Want { beside, bytes: record.length, allowed: &allowed };
            return Start::Never(match servers.shortage(&want, goal).code {
                ErrorCode::NoSpace => NO_SPACE,
                _ => NO_SERVER,
            });
        };
        // A busy server is waited for rather than the spread over racks given up.
        let racks = |id| servers.rack_count(&[beside, &[id]].concat());
        let free = |id, disk: &Disk| {
            allowed(id, disk) && self.has_free_slot(disk) && racks(id) >= racks(best)
        };
        match choose(&free) {
            Some(destination) => {
                Start::Now(Work::Copy { sources, destination, salvage, instead_of: None })
            }
            None => Start::Later,
        }
    }
}
