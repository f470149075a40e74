//! One master's term as the leader: how it begins, when the leader may act, and how it ends. Every
//! command reaches the log through the [`Office`].

mod disks;
mod history;
mod levels;
mod membership;
mod propose;

use std::cell::{Cell, Ref, RefCell};
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select};
use gfs_schema::log::Action;
use gfs_schema::{ChunkHandle, Error, Result};
use tokio::sync::{Mutex, Notify};

use crate::Timers;
use crate::fleet::{Fleet, Grace, Reviews};
use crate::log::Log;
use crate::state::{ChunkRecord, State};
pub use disks::{KnownDisks, RecordDisks};
pub use levels::CompareDigests;
pub use membership::SettleMembership;

pub struct Office {
    log: Log,
    fleet: Rc<Fleet>,
    grace: Rc<Grace>,
    reviews: Rc<Reviews>,
    /// A random number that tells this term from all others.
    era: u64,
    /// The cluster's clock when this era began.
    first_clock_ms: Cell<u64>,
    /// The master's clock then.
    began: Duration,
    /// Set once a disk has shown that the masters were rolled back. Nothing is changed from then on.
    rollback: RefCell<Option<Error>>,
    has_resigned: Cell<bool>,
    resignation: Notify,
    /// The handles and versions that are reserved and not yet used.
    numbers: Mutex<Range<u64>>,
}

impl Office {
    /// For a master that Raft has elected. It starts with all that the fleet has heard so far.
    pub async fn take(log: Log, fleet: Rc<Fleet>) -> Result<Rc<Self>> {
        let first_clock_ms = Cell::new(log.state().clock_ms());
        let office = Rc::new(Self {
            grace: Grace::begin(&fleet),
            reviews: Rc::default(),
            era: gfs_host::random().max(1),
            first_clock_ms,
            began: fleet.clock(),
            rollback: RefCell::default(),
            has_resigned: Cell::default(),
            resignation: Notify::new(),
            numbers: Mutex::default(),
            log,
            fleet,
        });
        office.propose(Action::BeginEra(office.era)).await?;
        // An entry of the last era may have been committed meanwhile.
        office.first_clock_ms.set(office.state().clock_ms());
        office.follow_format().await?;
        office.check_known_marks().await?;
        office.fleet.begin_office(&office.reviews);
        office.grace.review();
        Ok(office)
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// It must not be kept across an `await`.
    pub fn state(&self) -> Ref<'_, State> {
        self.log.state()
    }

    /// As [`State::record`], for callers that go on to await.
    pub fn record(&self, handle: ChunkHandle) -> Result<ChunkRecord> {
        self.state().record(handle)
    }

    pub fn fleet(&self) -> &Rc<Fleet> {
        &self.fleet
    }

    pub fn timers(&self) -> &Timers {
        self.fleet.timers()
    }

    pub fn grace(&self) -> &Rc<Grace> {
        &self.grace
    }

    pub fn reviews(&self) -> &Reviews {
        &self.reviews
    }

    /// The master's clock: the time that it has been running, without its own stalls.
    pub fn clock(&self) -> Duration {
        self.fleet.clock()
    }

    /// How long it has led.
    pub fn age(&self) -> Duration {
        self.clock() - self.began
    }

    /// The clock that commands carry, which runs on from one leader to the next.
    pub fn cluster_clock_ms(&self) -> u64 {
        match self.leads() {
            true => self.first_clock_ms.get() + self.age().as_millis() as u64,
            false => self.state().clock_ms(),
        }
    }

    /// False once the office has ended.
    pub fn leads(&self) -> bool {
        !self.has_resigned.get()
    }

    /// Ends the office for good: its tasks and calls are dropped, as they would be in a crash.
    pub fn resign(&self) {
        if !self.has_resigned.replace(true) {
            tracing::info!(event = "office_ended", "this master no longer leads");
            self.resignation.notify_waiters();
        }
    }

    pub async fn await_resignation(&self) {
        if self.leads() {
            self.resignation.notified().await;
        }
    }

    /// Runs `work` until the office ends at the latest.
    pub async fn while_leading<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        match select(pin!(self.await_resignation()), pin!(work)).await {
            Either::Left(_) => Err(self.log.not_leader()),
            Either::Right((outcome, _)) => outcome,
        }
    }

    /// Starts a task that ends with the office at the latest.
    pub fn spawn(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) {
        let office = self.clone();
        gfs_host::spawn(async move {
            select(pin!(office.await_resignation()), pin!(work)).await;
        });
    }

    pub fn check_leading(&self) -> Result<()> {
        if self.leads() { Ok(()) } else { Err(self.log.not_leader()) }
    }

    /// Waits out the grace period, and fails unless this master may change things.
    pub async fn check_writable(&self) -> Result<()> {
        self.grace.await_reports().await;
        self.check_leading()?;
        self.check_history()
    }

    /// As [`Self::check_writable`], for a change that needs no chunk's location.
    pub async fn check_namespace_writable(&self) -> Result<()> {
        self.grace.await_marks().await;
        self.check_leading()?;
        self.log.wait_for_checkpoint().await?;
        self.check_history()
    }
}
