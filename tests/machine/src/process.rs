//! A simulated process: threads that live, pause and die together.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use futures::FutureExt;
use futures::channel::oneshot;
use gfs_host::{Facts, Host};

use crate::Machine;
use crate::thread::Thread;
use crate::world::Universe;

/// A handle to a process. Dropping it leaves the process running.
#[derive(Clone)]
pub struct Process(pub(crate) Rc<State>);

pub(crate) struct State {
    pub name: String,
    pub facts: Facts,
    /// The main thread is the first.
    pub threads: RefCell<Vec<Rc<Thread>>>,
    machine: Machine,
    /// The machine's clock when the process began.
    origin_ns: u64,
    alive: Cell<bool>,
    paused: Cell<bool>,
    descriptors: Cell<usize>,
}

impl Process {
    pub(crate) fn new(machine: &Machine, name: &str) -> Self {
        let process = Self(Rc::new(State {
            name: format!("{}/{name}", machine.name()),
            facts: machine.0.facts.borrow().clone(),
            threads: RefCell::default(),
            machine: machine.clone(),
            origin_ns: machine.clock_ns(),
            alive: Cell::new(true),
            paused: Cell::new(false),
            descriptors: Cell::new(0),
        }));
        Thread::new(&process, process.0.name.clone());
        process
    }

    pub fn machine(&self) -> &Machine {
        &self.0.machine
    }

    pub fn is_alive(&self) -> bool {
        self.0.alive.get()
    }

    pub fn is_paused(&self) -> bool {
        self.0.paused.get()
    }

    /// Its open files and sockets.
    pub fn descriptors(&self) -> usize {
        self.0.descriptors.get()
    }

    /// Starts `work` on the main thread at once. The result is `None` if the process dies first.
    pub fn run<T: 'static, F: Future<Output = T> + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        let (sender, receiver) = oneshot::channel();
        self.spawn(async move { drop(sender.send(work.await)) });
        receiver.map(Result::ok)
    }

    /// Starts `work` on the main thread, if the process is alive.
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        if let Some(thread) = self.main_thread() {
            thread.spawn(Box::pin(work));
        }
    }

    /// Runs the world until `work` ends on the main thread, or the process dies.
    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.universe().scheduler.block_on(&self.main_thread()?, work)
    }

    /// As SIGKILL. Destructors run, but nothing that they do reaches a disk or the network. Disk
    /// operations under way are abandoned, and unsynced data stays.
    pub fn kill(&self) {
        if !self.0.alive.replace(false) {
            return;
        }
        self.universe().fabric.close_sockets_of(self);
        self.machine().0.processes.borrow_mut().retain(|other| !other.is(self));
        let threads = self.0.threads.take();
        threads.iter().for_each(|thread| thread.alive.set(false));
        threads.iter().for_each(Thread::end);
    }

    /// As SIGSTOP: the clock goes on, and its sockets still take connections and bytes.
    pub fn pause(&self) {
        self.0.paused.set(true);
    }

    pub fn resume(&self) {
        self.0.paused.set(false);
        for thread in self.0.threads.borrow().iter() {
            self.universe().scheduler.make_runnable(thread);
        }
    }

    fn main_thread(&self) -> Option<Rc<Thread>> {
        self.0.threads.borrow().first().cloned()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn universe(&self) -> &Rc<Universe> {
        &self.0.machine.0.universe
    }

    pub(crate) fn age_ns(&self) -> u64 {
        self.machine().clock_ns() - self.0.origin_ns
    }

    pub(crate) fn take_descriptor(&self) -> io::Result<Descriptor> {
        if !self.is_alive() {
            return Err(io::Error::from_raw_os_error(libc::ESRCH));
        }
        if self.descriptors() >= self.0.facts.descriptors {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        self.0.descriptors.set(self.descriptors() + 1);
        Ok(Descriptor(self.clone()))
    }
}

/// Counts against a process's limit until it is dropped.
pub(crate) struct Descriptor(pub Process);

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.0.0.descriptors.set(self.0.descriptors() - 1);
    }
}
