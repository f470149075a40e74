//! A simulated thread, which is what gfs code sees as its host.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::{Rc, Weak};
use std::time::{Duration, SystemTime};

use gfs_host::{Facts, Host, Instant, LocalBoxFuture, ThreadMain};

use crate::Process;
use crate::agenda::{Timer, nanos};
use crate::scheduler::TaskId;
use crate::world::Universe;

pub(crate) struct Thread {
    this: Weak<Thread>,
    pub name: String,
    pub process: Process,
    pub alive: Cell<bool>,
    pub ready: RefCell<VecDeque<TaskId>>,
    /// Whether the scheduler has it among the runnable.
    pub listed: Cell<bool>,
}

impl Thread {
    pub fn new(process: &Process, name: String) -> Rc<Self> {
        let thread = Rc::new_cyclic(|this| Self {
            this: this.clone(),
            name,
            process: process.clone(),
            alive: Cell::new(true),
            ready: RefCell::default(),
            listed: Cell::new(false),
        });
        process.0.threads.borrow_mut().push(thread.clone());
        thread
    }

    pub fn universe(&self) -> &Rc<Universe> {
        self.process.universe()
    }

    pub fn end(self: &Rc<Self>) {
        self.alive.set(false);
        self.process.0.threads.borrow_mut().retain(|other| !Rc::ptr_eq(other, self));
        self.universe().scheduler.drop_tasks(self);
    }
}

impl Host for Thread {
    fn now(&self) -> Instant {
        Instant::from_origin(Duration::from_nanos(self.process.age_ns()))
    }

    fn wall_clock(&self) -> SystemTime {
        self.process.machine().0.clock.get().wall(self.universe().agenda.now_ns())
    }

    fn sleep_until(&self, deadline: Instant) -> LocalBoxFuture<'static, ()> {
        let process = self.process.clone();
        let deadline_ns = nanos(deadline.since_origin());
        Box::pin(async move {
            // The clock may slow down meanwhile.
            while let left_ns @ 1.. = deadline_ns.saturating_sub(process.age_ns()) {
                let span_ns = process.machine().0.clock.get().true_span_ns(left_ns);
                Timer::after(process.universe(), span_ns).await;
            }
        })
    }

    fn random(&self) -> u64 {
        self.universe().dice.borrow_mut().u64(..)
    }

    fn secret(&self) -> [u8; 32] {
        std::array::from_fn(|_| self.random() as u8)
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        let this = self.this.upgrade().expect("a host is held while it is called");
        self.universe().scheduler.add(this, Some(task));
    }

    fn spawn_thread(&self, name: &str, _core: Option<usize>, main: ThreadMain) -> io::Result<()> {
        if !self.process.is_alive() {
            return Err(io::Error::from_raw_os_error(libc::ESRCH));
        }
        let thread = Thread::new(&self.process, format!("{}/{name}", self.process.0.name));
        thread.clone().spawn(Box::pin(async move {
            main().await;
            thread.end();
        }));
        Ok(())
    }

    fn facts(&self) -> Facts {
        self.process.0.facts.clone()
    }

    fn network(&self) -> &dyn gfs_host::net::Network {
        &self.process
    }

    fn file_system(&self) -> &dyn gfs_host::fs::FileSystem {
        &self.process
    }
}
