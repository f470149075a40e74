//! One disk: its latency, its space and its faults.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use futures::channel::oneshot;
use gfs_host::fs::Space;

use super::content::PAGE_BYTES;
use super::error;
use super::tree::Tree;
use crate::Process;
use crate::agenda::nanos;
use crate::world::Universe;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Good,
    /// Reads work. Everything else fails with `EIO`.
    WritesFail,
    /// Everything fails with `EIO`.
    Failed,
    /// Operations wait until the health changes.
    Hung,
}

/// Operations that have reached the disk, failed ones included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounts {
    /// Of data, names or lengths.
    pub reads: u64,
    /// Of data, names or lengths.
    pub writes: u64,
    /// Of files or folders.
    pub syncs: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Write,
    Sync,
}

type Action = Box<dyn FnOnce()>;

/// A handle to a disk.
#[derive(Clone)]
pub struct Disk(pub(super) Rc<State>);

pub(super) struct State {
    pub universe: Rc<Universe>,
    pub tree: RefCell<Tree>,
    pub takes_direct: Cell<bool>,
    pub syncs_to_fail: Cell<u64>,
    capacity_bytes: Cell<u64>,
    full: Cell<bool>,
    sector_bytes: Cell<usize>,
    latency: RefCell<RangeInclusive<Duration>>,
    sync_delay_ns: Cell<u64>,
    health: Cell<Health>,
    failing_paths: RefCell<Option<String>>,
    hung: RefCell<Vec<Action>>,
    counts: Cell<DiskCounts>,
    /// Due when writes and syncs add up to the number.
    trigger: RefCell<Option<(u64, Action)>>,
}

impl Disk {
    pub(crate) fn new(universe: &Rc<Universe>, capacity_bytes: u64) -> Self {
        Self(Rc::new(State {
            universe: universe.clone(),
            tree: RefCell::default(),
            takes_direct: Cell::new(true),
            syncs_to_fail: Cell::new(0),
            capacity_bytes: Cell::new(capacity_bytes),
            full: Cell::new(false),
            sector_bytes: Cell::new(512),
            latency: RefCell::new(Duration::from_micros(20)..=Duration::from_millis(1)),
            sync_delay_ns: Cell::new(0),
            health: Cell::default(),
            failing_paths: RefCell::default(),
            hung: RefCell::default(),
            counts: Cell::default(),
            trigger: RefCell::default(),
        }))
    }

    pub fn health(&self) -> Health {
        self.0.health.get()
    }

    pub fn set_health(&self, health: Health) {
        self.0.health.set(health);
        for operation in self.0.hung.take() {
            self.schedule(0, operation);
        }
    }

    /// Fails writes and syncs with `EIO` where the path contains `part`. `None` ends that.
    pub fn fail_writes_to(&self, part: Option<&str>) {
        self.0.failing_paths.replace(part.map(str::to_owned));
    }

    /// The next `count` syncs of files with unsynced changes fail, and drop the data concerned.
    pub fn fail_syncs(&self, count: u64) {
        self.0.syncs_to_fail.set(count);
    }

    /// What is left of the count given to [`Self::fail_syncs`].
    pub fn syncs_to_fail(&self) -> u64 {
        self.0.syncs_to_fail.get()
    }

    pub fn set_capacity(&self, capacity_bytes: u64) {
        self.0.capacity_bytes.set(capacity_bytes);
    }

    /// While it is full, something else takes all free space, even what is freed meanwhile.
    pub fn set_full(&self, full: bool) {
        self.0.full.set(full);
    }

    /// For each operation. 20 µs to 1 ms at first.
    pub fn set_latency(&self, latency: RangeInclusive<Duration>) {
        self.0.latency.replace(latency);
    }

    /// What a sync takes on top of the latency. Nothing at first.
    pub fn set_sync_delay(&self, delay: Duration) {
        self.0.sync_delay_ns.set(nanos(delay));
    }

    /// What a power cut cannot tear. 512 at first.
    pub fn set_sector_bytes(&self, sector_bytes: usize) {
        assert!(PAGE_BYTES.is_multiple_of(sector_bytes), "a sector must divide {PAGE_BYTES}");
        self.0.sector_bytes.set(sector_bytes);
    }

    /// Whether its file system takes O_DIRECT, as it does at first.
    pub fn set_takes_direct(&self, takes: bool) {
        self.0.takes_direct.set(takes);
    }

    /// Calls `action` once `count` more writes and syncs have taken effect, before the last of them
    /// is reported. Counting up from 1 with [`crate::Machine::cut_power`] tries every crash point.
    /// It replaces any earlier action.
    pub fn after_changes(&self, count: u64, action: impl FnOnce() + 'static) {
        let counts = self.counts();
        self.0.trigger.replace(Some((counts.writes + counts.syncs + count, Box::new(action))));
    }

    /// Withdraws the action of [`Self::after_changes`], and says whether it was still waiting.
    pub fn cancel_action(&self) -> bool {
        self.0.trigger.take().is_some()
    }

    pub fn counts(&self) -> DiskCounts {
        self.0.counts.get()
    }

    pub fn used_bytes(&self) -> u64 {
        self.0.tree.borrow().occupied_pages() * PAGE_BYTES as u64
    }

    pub fn space(&self) -> Space {
        let capacity_bytes = self.0.capacity_bytes.get();
        let taken_bytes = if self.0.full.get() { capacity_bytes } else { self.used_bytes() };
        Space { capacity_bytes, available_bytes: capacity_bytes.saturating_sub(taken_bytes) }
    }

    pub(super) fn free_pages(&self) -> u64 {
        self.space().available_bytes / PAGE_BYTES as u64
    }

    pub(crate) fn lose_power(&self) {
        let mut dice = self.0.universe.dice.borrow_mut();
        self.0.tree.borrow_mut().lose_power(&mut dice, self.0.sector_bytes.get());
    }

    pub(crate) fn dismantle(&self) {
        self.0.tree.take();
        self.0.hung.take();
        self.0.trigger.take();
    }

    /// Carries out `effect` after the disk's latency, unless the process has died by then.
    /// Operations overtake each other, and dropping the future does not stop one.
    pub(super) async fn perform<T: 'static>(
        &self,
        process: &Process,
        access: Access,
        path: &str,
        effect: impl FnOnce(&Disk) -> io::Result<T> + 'static,
    ) -> io::Result<T> {
        let (sender, receiver) = oneshot::channel();
        let (disk, process) = (self.clone(), process.clone());
        let singled_out =
            self.0.failing_paths.borrow().as_ref().is_some_and(|part| path.contains(part));
        let delay_ns = if access == Access::Sync { self.0.sync_delay_ns.get() } else { 0 };
        let operation = Box::new(move || {
            if !process.is_alive() {
                return;
            }
            let fails = match disk.health() {
                Health::Failed => true,
                health => access != Access::Read && (singled_out || health == Health::WritesFail),
            };
            drop(sender.send(if fails { Err(error(libc::EIO)) } else { effect(&disk) }));
            disk.count(access);
        });
        self.schedule(delay_ns, operation);
        receiver.await.unwrap_or_else(|_| Err(error(libc::ECANCELED)))
    }

    fn schedule(&self, delay_ns: u64, operation: Action) {
        let (disk, universe) = (self.clone(), &self.0.universe);
        let delay_ns = delay_ns + universe.latency_ns(&self.0.latency.borrow());
        universe.agenda.call_after(delay_ns, move || match disk.health() {
            Health::Hung => disk.0.hung.borrow_mut().push(operation),
            _ => operation(),
        });
    }

    fn count(&self, access: Access) {
        let mut counts = self.counts();
        match access {
            Access::Read => counts.reads += 1,
            Access::Write => counts.writes += 1,
            Access::Sync => counts.syncs += 1,
        }
        self.0.counts.set(counts);
        let due = self.0.trigger.borrow_mut().take_if(|due| due.0 <= counts.writes + counts.syncs);
        if let Some((_, action)) = due {
            action();
        }
    }
}
