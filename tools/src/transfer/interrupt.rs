//! Removing unfinished copies when a signal ends the command.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex, RwLock, mpsc};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::failure::describe;
use crate::output::warn;

/// A cluster that does not answer must not keep the command from ending.
const PATIENCE: Duration = Duration::from_secs(10);

type Action = Box<dyn FnOnce() -> Result<()> + Send>;

/// Set by the handler itself. Ctrl-C also ends the program that feeds `gfs put -`, and the end of the
/// input that follows must not be taken for the end of the file.
static RECEIVED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
/// Each step holds this for reading.
static STEPS: RwLock<()> = RwLock::new(());
static ACTIONS: Mutex<BTreeMap<u64, Action>> = Mutex::new(BTreeMap::new());

/// From now on SIGINT, SIGTERM and SIGHUP run each [`Cleanup`] before they end the process.
pub fn watch() -> Result<()> {
    let heeded =
        Vec::from_iter([SIGHUP, SIGINT, SIGTERM].into_iter().filter(|&it| !is_ignored(it)));
    let mut signals = Signals::new(&heeded).context("catching signals")?;
    for signal in heeded {
        signal_hook::flag::register(signal, RECEIVED.clone()).context("catching signals")?;
    }
    thread::Builder::new().spawn(move || signals.forever().next().map(end_by))?;
    Ok(())
}

/// As under `nohup`, or in the background of a script.
fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

fn end_by(signal: i32) {
    RECEIVED.store(true, Ordering::SeqCst);
    let (done, is_done) = mpsc::channel();
    let cleaner = thread::Builder::new().spawn(move || {
        let _no_step = STEPS.write();
        let actions = std::mem::take(&mut *ACTIONS.lock().expect("a thread panicked"));
        for error in actions.into_values().filter_map(|action| action().err()) {
            warn(describe(&error));
        }
        done.send(())
    });
    if cleaner.is_err() || is_done.recv_timeout(PATIENCE).is_err() {
        warn("an unfinished copy could not be removed");
    }
    if signal_hook::low_level::emulate_default_handler(signal).is_err() {
        std::process::exit(128 + signal);
    }
}

/// Does something short that a signal must not cut in two. After a signal it never returns.
pub fn step<T>(work: impl FnOnce() -> T) -> T {
    let running = STEPS.read();
    if RECEIVED.load(Ordering::SeqCst) {
        drop(running);
        loop {
            thread::park();
        }
    }
    work()
}

/// An action that a signal sets off, until this is dropped. It is made in the [`step`] that makes
/// what it removes.
pub struct Cleanup(u64);

impl Cleanup {
    pub fn new(action: impl FnOnce() -> Result<()> + Send + 'static) -> Self {
        static KEYS: AtomicU64 = AtomicU64::new(0);
        let key = KEYS.fetch_add(1, Ordering::Relaxed);
        ACTIONS.lock().expect("a thread panicked").insert(key, Box::new(action));
        Self(key)
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        ACTIONS.lock().expect("a thread panicked").remove(&self.0);
    }
}
