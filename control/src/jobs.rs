//! Background work: one shape for all of it, one runner, and a record of each job for operators.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use gfs_host::{Instant, now};
use gfs_schema::master::JobStatus;
use gfs_schema::{Error, Result};

/// Work that is done in rounds. What fails in one round is tried again in a later one.
pub trait Job: 'static {
    const NAME: &'static str;
    /// What [`Progress`] counts for this job, in the plural.
    const UNIT: &'static str;

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()>;

    /// Returns when the next round is due.
    async fn pause(&self);
}

/// What one job has done. The tasks that it starts report here too.
#[derive(Default)]
pub struct Progress {
    name: &'static str,
    unit: &'static str,
    is_running: Cell<bool>,
    rounds: Cell<u64>,
    done: Cell<u64>,
    waiting: Cell<u64>,
    failures: Cell<u64>,
    last_error: RefCell<Option<(Error, Instant)>>,
}

impl Progress {
    pub fn add_done(&self, count: usize) {
        self.done.update(|done| done + count as u64);
    }

    pub fn set_waiting(&self, count: usize) {
        self.waiting.set(count as u64);
    }

    /// Counts one unit as done, or keeps its error.
    pub fn record(&self, outcome: &Result<()>) {
        match outcome {
            Ok(()) => self.add_done(1),
            Err(error) => self.note_failure(error),
        }
    }

    fn note_failure(&self, error: &Error) {
        tracing::debug!(event = "job_failed", job = self.name, %error);
        self.failures.update(|failures| failures + 1);
        self.last_error.replace(Some((error.clone(), now())));
    }

    fn status(&self) -> JobStatus {
        let last_error = self.last_error.borrow();
        let describe = |(error, at): &(Error, Instant)| (error.to_string(), at.elapsed());
        let (last_error, age) = last_error.as_ref().map(describe).unwrap_or_default();
        JobStatus {
            name: self.name.into(),
            unit: self.unit.into(),
            running: self.is_running.get(),
            rounds: self.rounds.get(),
            done: self.done.get(),
            waiting: self.waiting.get(),
            failures: self.failures.get(),
            last_error,
            last_error_age_ms: age.as_millis() as u64,
        }
    }
}

#[derive(Default)]
pub struct Jobs(RefCell<Vec<Rc<Progress>>>);

impl Jobs {
    /// Lists the job, and gives the future that runs it until it is dropped.
    pub fn run<J: Job>(&self, mut job: J) -> impl Future<Output = ()> + use<J> {
        let progress = Rc::new(Progress { name: J::NAME, unit: J::UNIT, ..Progress::default() });
        self.0.borrow_mut().push(progress.clone());
        async move {
            loop {
                progress.is_running.set(true);
                if let Err(error) = job.round(&progress).await {
                    progress.note_failure(&error);
                }
                progress.is_running.set(false);
                progress.rounds.update(|rounds| rounds + 1);
                job.pause().await;
            }
        }
    }

    pub fn statuses(&self) -> Vec<JobStatus> {
        self.0.borrow().iter().map(|progress| progress.status()).collect()
    }
}
