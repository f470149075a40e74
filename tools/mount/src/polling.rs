//! Keeps the mount's thread awake for a moment after a small request.
//!
//! Such a request mostly has a reply from the cluster and a next request close behind it. Waking a core
//! that has gone idle for each of those takes longer than the work itself.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::shared::locked;

/// It outlasts a look-up and most commits, and so reaches the next request.
const WINDOW: Duration = Duration::from_micros(500);
/// Longer reads and writes keep the thread busy by themselves.
const SMALL_BYTES_MAX: usize = 32 << 10;

pub struct Polling {
    until: Mutex<Instant>,
    extended: Notify,
}

impl Polling {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { until: Instant::now().into(), extended: Notify::new() })
    }

    pub fn extend(&self) {
        *locked(&self.until) = Instant::now() + WINDOW;
        self.extended.notify_one();
    }

    pub fn extend_for_transfer(&self, bytes: usize) {
        if bytes <= SMALL_BYTES_MAX {
            self.extend();
        }
    }

    /// Runs as a task of the mount's thread. It gives way to other tasks, and to other threads.
    pub async fn run(self: Arc<Self>) {
        loop {
            self.extended.notified().await;
            while Instant::now() < *locked(&self.until) {
                std::thread::yield_now();
                tokio::task::yield_now().await;
            }
        }
    }
}
