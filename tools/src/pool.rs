//! Working on many files at once.

use std::sync::Mutex;

use anyhow::Result;
use gfs_host::Logged;

/// Does `work` for each of `jobs` on `threads` threads, taking a job only when a thread is free.
/// After the first error no job is started, and that error is returned when the others have ended.
pub fn for_each<T>(
    threads: usize,
    jobs: impl Iterator<Item = Result<T>> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let (jobs, failure) = (Mutex::new(jobs.fuse()), Mutex::new(None));
    let next = || {
        let mut jobs = jobs.lock().expect("a thread panicked");
        let failed = failure.lock().expect("a thread panicked").is_some();
        if failed { None } else { jobs.next() }
    };
    let worker = || {
        while let Some(job) = next() {
            if let Err(error) = job.and_then(&work) {
                failure.lock().expect("a thread panicked").get_or_insert(error);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            // With fewer threads it only takes longer.
            let started = std::thread::Builder::new().spawn_scoped(scope, worker);
            started.or_debug("cannot start another thread");
        }
        worker();
    });
    failure.into_inner().expect("a thread panicked").map_or(Ok(()), Err)
}
