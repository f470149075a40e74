//! A simulated machine: its processes, clocks, power and place in the network.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use gfs_host::Facts;

use crate::agenda::nanos;
use crate::clock::Clock;
use crate::world::Universe;
use crate::{Disk, Process};

const ROOT_DISK_BYTES: u64 = 1 << 40;

/// A handle to a machine.
#[derive(Clone)]
pub struct Machine(pub(crate) Rc<State>);

pub(crate) struct State {
    pub id: u64,
    pub universe: Rc<Universe>,
    pub clock: Cell<Clock>,
    pub facts: RefCell<Facts>,
    pub processes: RefCell<Vec<Process>>,
    pub mounts: RefCell<BTreeMap<PathBuf, Disk>>,
    pub network_delay_ns: Cell<u64>,
    name: String,
    powered: Cell<bool>,
}

impl Machine {
    pub(crate) fn new(universe: &Rc<Universe>, name: &str) -> Self {
        let facts = Facts { cores: 2, descriptors: 65_536, backend: "simulated", fallback: None };
        let root = (PathBuf::from("/"), Disk::new(universe, ROOT_DISK_BYTES));
        let machine = Self(Rc::new(State {
            id: universe.new_id(),
            universe: universe.clone(),
            clock: Cell::new(Clock::TRUE),
            facts: RefCell::new(facts),
            processes: RefCell::default(),
            mounts: RefCell::new([root].into()),
            network_delay_ns: Cell::new(0),
            name: name.to_owned(),
            powered: Cell::new(true),
        }));
        let earlier = universe.machines.borrow_mut().insert(name.to_owned(), machine.clone());
        assert!(earlier.is_none(), "two machines are called {name}");
        machine
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Sets the cores of processes that are started from now on.
    pub fn set_cores(&self, cores: usize) {
        self.0.facts.borrow_mut().cores = cores;
    }

    /// Sets the cores of processes that are started from now on. Beyond it, files and sockets fail with `EMFILE`.
    pub fn set_descriptor_limit(&self, descriptors: usize) {
        self.0.facts.borrow_mut().descriptors = descriptors;
    }

    /// Starts a process that lives until it is killed.
    pub fn process(&self, name: &str) -> Process {
        assert!(self.is_powered(), "{} has no power", self.name());
        let process = Process::new(self, name);
        self.0.processes.borrow_mut().push(process.clone());
        process
    }

    /// Starts a process that exits, with all its threads, when `main` ends.
    pub fn start(&self, name: &str, main: impl Future<Output = ()> + 'static) -> Process {
        let process = self.process(name);
        let this = process.clone();
        process.spawn(async move {
            main.await;
            this.kill();
        });
        process
    }

    /// Runs the world until `work` ends in a new process, which then exits.
    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.try_block_on(work).expect("the process died before its work ended")
    }

    /// As [`Self::block_on`], with `None` if the process is killed or the power is cut.
    pub fn try_block_on<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let process = self.process("test");
        let output = process.block_on(work);
        process.kill();
        output
    }

    pub fn kill_processes(&self) {
        self.0.processes.take().iter().for_each(Process::kill);
    }

    pub fn is_powered(&self) -> bool {
        self.0.powered.get()
    }

    /// Ends its processes without a word to their peers. Each disk keeps an arbitrary part of what
    /// was not synced.
    pub fn cut_power(&self) {
        self.0.powered.set(false);
        self.kill_processes();
        self.0.mounts.borrow().values().for_each(Disk::lose_power);
    }

    pub fn power_on(&self) {
        self.0.powered.set(true);
        self.0.universe.fabric.retry_stalled();
    }

    /// 1.0 is true time, and 1.1 is a tenth fast.
    pub fn set_clock_rate(&self, rate: f64) {
        self.0.clock.set(self.0.clock.get().with_rate(self.0.universe.agenda.now_ns(), rate));
    }

    /// Moves the time of day, and not the monotonic clock.
    pub fn shift_wall_clock(&self, seconds: i64) {
        let mut clock = self.0.clock.get();
        clock.wall_offset_seconds += seconds;
        self.0.clock.set(clock);
    }

    /// Holds back all bytes from this machine to `peer`, and new connections either way.
    pub fn block_towards(&self, peer: &Machine) {
        self.0.universe.fabric.block(self, peer);
    }

    pub fn partition_from(&self, peer: &Machine) {
        self.block_towards(peer);
        peer.block_towards(self);
    }

    pub fn isolate(&self) {
        self.0.universe.machines.borrow().values().for_each(|peer| self.partition_from(peer));
    }

    /// Ends the partitions that involve this machine. What they held back is delivered.
    pub fn rejoin(&self) {
        self.0.universe.fabric.unblock(|from, to| from == self.0.id || to == self.0.id);
    }

    /// Resets each of its connections with a chance of one in `one_in`.
    pub fn reset_connections(&self, one_in: usize) {
        self.0.universe.fabric.reset_connections_of(self, one_in);
    }

    /// Adds to the latency of everything that it sends or receives.
    pub fn set_network_delay(&self, delay: Duration) {
        self.0.network_delay_ns.set(nanos(delay));
    }

    pub(crate) fn clock_ns(&self) -> u64 {
        self.0.clock.get().reading_ns(self.0.universe.agenda.now_ns())
    }

    /// Frees its memory, even if the code that ran on it leaked a handle.
    pub(crate) fn dismantle(&self) {
        self.kill_processes();
        self.0.mounts.take().values().for_each(Disk::dismantle);
    }
}
