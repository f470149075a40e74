//! Runs all of a thread's tasks in turns, inside one monoio task.
//!
//! They are not monoio tasks of their own, for two reasons. monoio looks at its timers only when no
//! task is ready, so one busy task would stop every heartbeat. And it frees a task with its last
//! waker, on whichever thread that is, or never. Here the thread owns its tasks, and goes back to
//! monoio after each turn. The end of a turn is also when disk operations are submitted, together.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use futures::task::AtomicWaker;

use super::process::abort_on_panic;
use super::ring::Ring;
use super::wakeup::Wakeup;
use crate::LocalBoxFuture;

/// How long ready tasks may keep timers, sockets and disks waiting.
const TURN_MAX: Duration = Duration::from_micros(500);

/// Tasks that have not been polled yet.
pub type Spawned = RefCell<Vec<LocalBoxFuture<'static, ()>>>;

/// Says that some task is ready. A wake from another thread costs a system call only if this
/// thread sleeps.
#[derive(Default)]
struct Signal {
    raised: AtomicBool,
    /// Set only between turns.
    sleeper: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.raised.store(true, Ordering::SeqCst);
        self.sleeper.wake();
    }
}

struct Executor<'a> {
    tasks: FuturesUnordered<LocalBoxFuture<'a, ()>>,
    spawned: &'a Spawned,
    signal: Arc<Signal>,
    wakeup: Wakeup,
    ring: Option<&'a Ring>,
}

/// Runs `main` and whatever it spawns until `main` ends. `wakeup` is the eventfd that `ring` signals.
pub async fn run<F: Future>(
    main: F,
    spawned: &Spawned,
    wakeup: OwnedFd,
    ring: Option<&Ring>,
) -> F::Output {
    let output = Cell::new(None);
    let mut executor = Executor {
        tasks: FuturesUnordered::new(),
        spawned,
        signal: Arc::default(),
        wakeup: Wakeup::new(wakeup),
        ring,
    };
    executor.tasks.push(Box::pin(async { output.set(Some(main.await)) }));
    poll_fn(|context| {
        abort_on_panic(|| executor.turn(context));
        let Some(output) = output.take() else { return Poll::Pending };
        abort_on_panic(|| executor.drop_tasks());
        Poll::Ready(output)
    })
    .await
}

impl Executor<'_> {
    fn turn(&mut self, context: &mut Context<'_>) {
        self.signal.sleeper.take();
        // Listening comes before reaping, so that a completion which the reaping misses wakes the
        // thread again.
        self.wakeup.listen(context);
        if let Some(ring) = self.ring {
            ring.reap();
        }
        let mut idle = self.run_ready_tasks();
        if let Some(ring) = self.ring {
            idle &= ring.submit();
        }
        if idle {
            self.signal.sleeper.register(context.waker());
            idle = !self.signal.raised.load(Ordering::SeqCst);
        }
        if !idle {
            // Waking ourselves would skip monoio's timers. The eventfd brings us back by way of them.
            self.wakeup.signal();
        }
    }

    /// Returns whether it ran out of tasks, rather than time.
    fn run_ready_tasks(&mut self) -> bool {
        let waker = Waker::from(self.signal.clone());
        let mut context = Context::from_waker(&waker);
        let end = Instant::now() + TURN_MAX;
        loop {
            self.signal.raised.store(false, Ordering::SeqCst);
            self.tasks.extend(self.spawned.borrow_mut().drain(..));
            let one_ended = self.tasks.poll_next_unpin(&mut context) == Poll::Ready(Some(()));
            let woken = self.signal.raised.load(Ordering::SeqCst);
            if !one_ended && !woken && self.spawned.borrow().is_empty() {
                return true;
            }
            if Instant::now() >= end {
                return false;
            }
        }
    }

    /// Drops them while the host and monoio are still there for their destructors to use.
    fn drop_tasks(&mut self) {
        self.signal.sleeper.take();
        self.tasks.clear();
        while !self.spawned.borrow().is_empty() {
            drop(self.spawned.take());
        }
    }
}
