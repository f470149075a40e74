//! The whole simulation: its seed, its time and its machines.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use crate::agenda::{Agenda, nanos};
use crate::net::Fabric;
use crate::scheduler::Scheduler;
use crate::{Machine, NetworkOptions};

/// What all machines share.
pub(crate) struct Universe {
    pub agenda: Agenda,
    pub scheduler: Scheduler,
    pub fabric: Fabric,
    pub machines: RefCell<BTreeMap<String, Machine>>,
    pub dice: RefCell<fastrand::Rng>,
    trace_hash: Cell<u64>,
    last_id: Cell<u64>,
}

impl Universe {
    pub fn new_id(&self) -> u64 {
        self.last_id.set(self.last_id.get() + 1);
        self.last_id.get()
    }

    pub fn below(&self, bound: usize) -> usize {
        self.dice.borrow_mut().u64(..bound as u64) as usize
    }

    pub fn one_in(&self, count: usize) -> bool {
        count > 0 && self.below(count) == 0
    }

    /// Mostly near the start of `range`, as latencies are.
    pub fn latency_ns(&self, range: &RangeInclusive<Duration>) -> u64 {
        let (least, most) = (nanos(*range.start()), nanos(*range.end()));
        let spread = if self.one_in(8) { most - least } else { (most - least) / 8 };
        least + self.dice.borrow_mut().u64(..=spread)
    }

    pub fn trace(&self, value: u64) {
        let mixed = self.trace_hash.get().rotate_left(23) ^ value;
        self.trace_hash.set(mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    }

    pub fn trace_bytes(&self, bytes: &[u8]) {
        self.trace(u64::from(crc32c::crc32c(bytes)) | (bytes.len() as u64) << 32);
    }
}

/// Owns a simulation. Dropping it ends every process.
pub struct World {
    universe: Rc<Universe>,
    /// Where [`Self::block_on`] runs, out of the way of faults.
    observer: Machine,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let universe = Rc::new(Universe {
            agenda: Agenda::default(),
            scheduler: Scheduler::default(),
            fabric: Fabric::default(),
            machines: RefCell::default(),
            dice: RefCell::new(fastrand::Rng::with_seed(seed)),
            trace_hash: Cell::new(0),
            last_id: Cell::new(0),
        });
        Self { observer: Machine::new(&universe, "observer"), universe }
    }

    /// Adds a machine with two cores and a disk at `/`. Others reach it as `name:port`.
    pub fn add_machine(&self, name: &str) -> Machine {
        Machine::new(&self.universe, name)
    }

    /// Runs the world until `work` ends, which runs on a machine of its own with a true clock.
    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.observer.block_on(work)
    }

    pub fn set_network(&self, options: NetworkOptions) {
        self.universe.fabric.options.replace(options);
    }

    /// Has `address` resolve to `addresses`, like a DNS name with several records.
    pub fn set_name(&self, address: &str, addresses: Vec<String>) {
        self.universe.fabric.names.borrow_mut().insert(address.to_owned(), addresses);
    }

    /// Ends all partitions.
    pub fn heal_network(&self) {
        self.universe.fabric.unblock(|_, _| true);
    }

    /// The true time since the world began.
    pub fn elapsed(&self) -> Duration {
        Duration::from_nanos(self.universe.agenda.now_ns())
    }

    /// A generator for the test's own choices, derived from the seed.
    pub fn fork_dice(&self) -> fastrand::Rng {
        self.universe.dice.borrow_mut().fork()
    }

    /// Covers which task ran when, and every byte sent or written.
    pub fn trace_hash(&self) -> u64 {
        self.universe.trace_hash.get()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // Destructors that meet the state which a panic left might panic again, and abort.
        if std::thread::panicking() {
            return;
        }
        let machines = self.universe.machines.take();
        machines.values().for_each(Machine::dismantle);
        self.universe.fabric.clear();
        self.universe.agenda.clear();
        self.universe.scheduler.clear();
    }
}
