//! Keeps every chunk at its goal (§4.3), and collects garbage (§4.4).
//!
//! Whatever may have changed a chunk's health puts it up for review, which `sweep` works through.
//! `assess` says what it needs, `queue` keeps the most urgent in order and `backlog` the rest,
//! `schedule` starts work within the limits, `work` carries it out, and `rebalance` finds moves
//! when there is nothing better to do. `garbage` empties the trash, and orders deletions.

mod assess;
mod backlog;
mod garbage;
mod queue;
mod rebalance;
mod schedule;
mod sweep;
mod work;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use gfs_schema::master::Status;
use gfs_schema::{ChunkHandle, DiskId, Result, cluster};

use crate::chunks::Chunks;
use crate::fleet::Fleet;
use crate::jobs::{Job, Progress};
use crate::office::Office;
use assess::{Assessment, Chunk, Need, assess_orphan};
pub use garbage::{EmptyTrash, Garbage};
use queue::Queue;
use rebalance::Rebalancer;
use sweep::Sweeps;

pub struct Repairs {
    office: Rc<Office>,
    fleet: Rc<Fleet>,
    chunks: Rc<Chunks>,
    queue: RefCell<Queue>,
    sweeps: RefCell<Sweeps>,
    clones_done: Cell<u64>,
    deletions_ordered: Cell<u64>,
}

impl Repairs {
    /// Every chunk is up for review at first.
    pub fn new(chunks: Rc<Chunks>) -> Rc<Self> {
        let (office, sweeps) = (chunks.office().clone(), RefCell::new(Sweeps::of_every_chunk()));
        let (queue, clones_done, deletions_ordered) = Default::default();
        let fleet = office.fleet().clone();
        Rc::new(Self { office, fleet, chunks, queue, sweeps, clones_done, deletions_ordered })
    }

    /// Adds the counts of chunks in trouble, and of what has been done about them.
    pub fn describe(&self, status: &mut Status) {
        self.queue.borrow().describe(status);
        status.clones_done = self.clones_done.get();
        status.deletions_ordered = self.deletions_ordered.get();
    }

    /// Runs `look` on a chunk that is in the log.
    fn inspect<T>(&self, handle: ChunkHandle, look: impl FnOnce(&Chunk) -> T) -> Option<T> {
        let (state, servers) = (self.office.state(), &self.fleet.servers());
        let (record, holdings) = (&state.chunk(handle)?, &self.fleet.locations().of(handle));
        let (goal, is_from_backup) = (record.goal().into(), state.predates_restore(record));
        Some(look(&Chunk { record, goal, is_from_backup, holdings, servers }))
    }

    fn assess(&self, handle: ChunkHandle) -> Assessment {
        if self.chunks.restored().note_if_behind(handle) {
            let need =
                Need::Wait("it was written after the backup; its latest copy is being taken");
            return Assessment { need, unavailable: true, ..Assessment::default() };
        }
        self.inspect(handle, |chunk| chunk.assess()).unwrap_or_else(|| {
            let holdings = self.fleet.locations().of(handle);
            let mut disks: Vec<DiskId> = holdings.iter().map(|it| it.disk).collect();
            disks.retain(|&disk| self.fleet.is_up(disk) && !self.chunks.is_being_created(handle));
            Assessment {
                need: assess_orphan(&self.office.state(), handle, disks),
                ..Assessment::default()
            }
        })
    }

    /// Each order is decided again as it leaves, since the chunk may have lost a copy meanwhile.
    fn take_deletions(&self, disk: DiskId, limit: usize) -> Vec<cluster::Garbage> {
        let queued = self.queue.borrow_mut().take_garbage(disk, limit);
        let order = |handle| match self.assess(handle).need {
            Need::Collect { disks, below } if disks.contains(&disk) => {
                Some(cluster::Garbage { disk, handle, below })
            }
            _ => None,
        };
        let orders: Vec<_> = queued.into_iter().filter_map(order).collect();
        self.deletions_ordered.update(|ordered| ordered + orders.len() as u64);
        orders
    }

    /// Why no repair may start now.
    fn hindrance(&self) -> Option<&'static str> {
        if self.office.check_history().is_err() {
            Some("the master was rolled back, and changes nothing")
        } else if !self.office.trusts_own_history() || !self.fleet.servers().have_settled() {
            Some("the master is waiting for chunkservers to report")
        } else {
            None
        }
    }
}

pub struct RepairChunks {
    repairs: Rc<Repairs>,
    rebalancer: Rebalancer,
    /// Why no repair could start in the previous round, if anything prevented it.
    hindrance: Option<&'static str>,
}

impl RepairChunks {
    pub fn new(repairs: Rc<Repairs>) -> Self {
        Self { repairs, rebalancer: Rebalancer::default(), hindrance: None }
    }
}

impl Job for RepairChunks {
    const NAME: &str = "repair-chunks";
    const UNIT: &str = "chunks";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        let repairs = &self.repairs;
        if std::mem::replace(&mut self.hindrance, repairs.hindrance()) != self.hindrance {
            // What went to the backlog meanwhile has no priority yet.
            repairs.office.reviews().add_waiting();
        }
        repairs.sweep();
        repairs.review_due().await;
        if repairs.hindrance().is_none() {
            repairs.start_ready(progress);
            if let Some((handle, work)) = self.rebalancer.next_move(repairs) {
                repairs.start(handle, work, progress);
            }
        }
        progress.set_waiting(repairs.queue.borrow().len());
        Ok(())
    }

    async fn pause(&self) {
        if !self.repairs.has_pass_to_run() {
            self.repairs
                .office
                .reviews()
                .await_urgent(self.repairs.office.timers().heartbeat)
                .await;
        }
    }
}
