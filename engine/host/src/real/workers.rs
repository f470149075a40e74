//! Threads for calls that block. They start when needed and end when idle.

use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::channel::oneshot;

use super::process;

const IDLE_MAX: Duration = Duration::from_secs(10);

/// Enough that a disk which hangs leaves threads for the others.
pub static DISKS: Workers = Workers::new("gfs-disk", 256);
/// Apart from the disks', so that a dead name server cannot hold up a write.
pub static NAMES: Workers = Workers::new("gfs-resolve", 16);

pub struct Workers {
    name: &'static str,
    threads_max: usize,
    state: Mutex<State>,
    work_arrived: Condvar,
}

struct State {
    /// One for each caller, so as bounded as they are.
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

impl Workers {
    const fn new(name: &'static str, threads_max: usize) -> Self {
        let state = Mutex::new(State { jobs: VecDeque::new(), threads: 0, idle: 0 });
        Self { name, threads_max, state, work_arrived: Condvar::new() }
    }

    /// Runs `call` on a worker, unless this future is dropped before a worker gets to it.
    pub async fn run<T: Send + 'static>(
        &'static self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.queue(Box::new(move || {
            if !reply.is_canceled() {
                let _ = reply.send(call());
            }
        }))?;
        outcome.await.expect("a queued job is run")
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs `job` on a worker, with nobody waiting for it.
    pub fn queue(&'static self, job: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        let mut state = self.state();
        if state.jobs.len() >= state.idle && state.threads < self.threads_max {
            let thread = std::thread::Builder::new().name(self.name.to_owned());
            match thread.spawn(|| process::abort_on_panic(|| self.work())) {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => {
                    // Of this kind, so that no disk is blamed.
                    return Err(io::Error::new(io::ErrorKind::OutOfMemory, error));
                }
                // The threads that there are will get to it.
                Err(_) => {}
            }
        }
        state.jobs.push_back(job);
        drop(state);
        self.work_arrived.notify_one();
        Ok(())
    }

    fn work(&self) {
        process::pin_thread(None);
        while let Some(job) = self.next_job() {
            job();
        }
    }

    fn next_job(&self) -> Option<Box<dyn FnOnce() + Send>> {
        let mut state = self.state();
        state.idle += 1;
        let waited = self.work_arrived.wait_timeout_while(state, IDLE_MAX, |s| s.jobs.is_empty());
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        let job = state.jobs.pop_front();
        if job.is_none() {
            state.threads -= 1;
        }
        job
    }
}
