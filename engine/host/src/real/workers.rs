//! Threads for calls that block. They start when needed and end when idle.

use std::collections::VecDeque;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::Thread;
use std::time::{Duration, Instant};

use futures::channel::oneshot;

use super::process;

const IDLE_MAX: Duration = Duration::from_secs(10);

/// There are enough of these that a disk which hangs leaves threads for the others.
pub static DISKS: Workers = Workers::new("gfs-disk", 256, IDLE_MAX);
/// Name look-ups have their own threads, so that a dead name server cannot hold up a write.
pub static NAMES: Workers = Workers::new("gfs-resolve", 16, IDLE_MAX);

pub struct Workers {
    name: &'static str,
    threads_max: usize,
    idle_max: Duration,
    state: Mutex<State>,
}

struct State {
    /// Each job has a caller, so the limits on callers bound this queue.
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    /// The latest is woken first. If they took turns, a trickle of jobs would keep them all alive.
    idle: Vec<Thread>,
}

impl Workers {
    const fn new(name: &'static str, threads_max: usize, idle_max: Duration) -> Self {
        let state = Mutex::new(State { jobs: VecDeque::new(), threads: 0, idle: Vec::new() });
        Self { name, threads_max, idle_max, state }
    }

    /// Runs `call` on a worker, unless this future is dropped before a worker gets to it.
    pub async fn run<T: Send + 'static>(
        &'static self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.queue(Box::new(move || {
            if !reply.is_canceled() {
                crate::reply(reply, call());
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
        let sleeper = state.idle.pop();
        if sleeper.is_none() && state.threads < self.threads_max {
            let thread = std::thread::Builder::new().name(self.name.to_owned());
            match thread.spawn(|| process::abort_on_panic(|| self.work())) {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => {
                    // The error has this kind so that callers do not blame the disk.
                    return Err(io::Error::new(io::ErrorKind::OutOfMemory, error));
                }
                Err(error) => tracing::debug!(%error, "the job waits for an existing thread"),
            }
        }
        state.jobs.push_back(job);
        drop(state);
        sleeper.inspect(Thread::unpark);
        Ok(())
    }

    fn work(&self) {
        process::pin_thread(None);
        while let Some(job) = self.next_job() {
            job();
        }
    }

    fn next_job(&self) -> Option<Box<dyn FnOnce() + Send>> {
        let (own, end) = (std::thread::current(), Instant::now() + self.idle_max);
        let mut state = self.state();
        while state.jobs.is_empty() {
            let Some(time_left) = end.checked_duration_since(Instant::now()) else {
                state.threads -= 1;
                return None;
            };
            state.idle.push(own.clone());
            drop(state);
            std::thread::park_timeout(time_left);
            state = self.state();
            state.idle.retain(|it| it.id() != own.id());
        }
        state.jobs.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier};

    use futures::executor::block_on;
    use futures::future::try_join_all;

    use super::*;

    #[test]
    fn the_threads_of_a_burst_end_although_jobs_keep_coming() {
        const BURST: usize = 16;
        static WORKERS: Workers = Workers::new("test", BURST, Duration::from_millis(500));
        let patience = Instant::now() + Duration::from_secs(60);
        for _ in 0..2 {
            let barriers = std::iter::repeat_n(Arc::new(Barrier::new(BURST)), BURST);
            let burst = barriers.map(|all| WORKERS.run(move || Ok(all.wait())));
            block_on(try_join_all(burst)).unwrap();
            while WORKERS.state().threads > BURST / 2 {
                assert!(Instant::now() < patience, "{} are left", WORKERS.state().threads);
                block_on(WORKERS.run(|| Ok(()))).unwrap();
            }
        }
    }
}
