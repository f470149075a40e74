//! Runs tasks: in order within a simulated thread, and in seeded order between threads.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures::future::LocalBoxFuture;
use slab::Slab;

use crate::agenda::nanos;
use crate::thread::Thread;
use crate::world::Universe;

/// How much virtual time one `block_on` may take before it panics.
const PATIENCE: Duration = Duration::from_secs(3600);
/// Work takes time, so that a task that never waits cannot hold up the clock.
const POLL_NS: u64 = 500;
const POLLS_WITHOUT_REST_MAX: u64 = 20_000_000;

thread_local! {
    static RUNNING: RefCell<Option<Rc<Thread>>> = const { RefCell::new(None) };
}

/// What a log line shows: the true time, and the `machine/process/thread` that is running.
pub fn running() -> Option<(Duration, String)> {
    RUNNING.with_borrow(|thread| {
        let thread = thread.as_ref()?;
        Some((Duration::from_nanos(thread.universe().agenda.now_ns()), thread.name.clone()))
    })
}

/// Makes a simulated thread current for as long as it lives.
struct Entered {
    host: Option<Rc<dyn gfs_host::Host>>,
    thread: Option<Rc<Thread>>,
}

impl Entered {
    fn new(thread: &Rc<Thread>) -> Self {
        Self {
            host: gfs_host::replace_host(Some(thread.clone())),
            thread: RUNNING.replace(Some(thread.clone())),
        }
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        gfs_host::replace_host(self.host.take());
        RUNNING.set(self.thread.take());
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct TaskId {
    slot: usize,
    /// Slots are reused, and wakers outlive their tasks.
    unique: u64,
}

struct Bell {
    task: TaskId,
    rung: AtomicBool,
    woken: Arc<Mutex<Vec<TaskId>>>,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.rung.swap(true, Ordering::Relaxed) {
            self.woken.lock().expect("no panic holds this lock").push(self.task);
        }
    }
}

struct Task {
    /// Absent while it runs, and for the future of `block_on`, which stays on the stack.
    future: Option<LocalBoxFuture<'static, ()>>,
    thread: Rc<Thread>,
    bell: Arc<Bell>,
}

#[derive(Default)]
pub(crate) struct Scheduler {
    tasks: RefCell<Slab<Task>>,
    woken: Arc<Mutex<Vec<TaskId>>>,
    runnable: RefCell<Vec<Rc<Thread>>>,
    polls: Cell<u64>,
    polls_at_rest: Cell<u64>,
}

impl Scheduler {
    fn polls(&self) -> u64 {
        self.polls.get()
    }

    pub fn add(&self, thread: Rc<Thread>, future: Option<LocalBoxFuture<'static, ()>>) -> TaskId {
        let mut tasks = self.tasks.borrow_mut();
        let task = TaskId { slot: tasks.vacant_key(), unique: thread.universe().new_id() };
        let bell = Arc::new(Bell { task, rung: false.into(), woken: self.woken.clone() });
        bell.wake_by_ref();
        tasks.insert(Task { future, thread, bell });
        task
    }

    pub fn make_runnable(&self, thread: &Rc<Thread>) {
        if !thread.listed.replace(true) {
            self.runnable.borrow_mut().push(thread.clone());
        }
    }

    /// Drops the tasks of a thread that has ended, and any that their destructors spawn.
    pub fn drop_tasks(&self, thread: &Rc<Thread>) {
        let _entered = Entered::new(thread);
        loop {
            let mut futures = Vec::new();
            self.tasks.borrow_mut().retain(|_, task| {
                let ends = Rc::ptr_eq(&task.thread, thread);
                futures.extend(task.future.take_if(|_| ends));
                !ends
            });
            if futures.is_empty() {
                return;
            }
        }
    }

    pub fn clear(&self) {
        self.runnable.take();
    }

    fn with_task<T>(&self, id: TaskId, act: impl FnOnce(&mut Task) -> T) -> Option<T> {
        self.tasks.borrow_mut().get_mut(id.slot).filter(|task| task.bell.task == id).map(act)
    }

    fn next_ready(&self, universe: &Universe) -> Option<TaskId> {
        for id in self.woken.lock().expect("no panic holds this lock").drain(..) {
            self.with_task(id, |task| {
                task.thread.ready.borrow_mut().push_back(id);
                self.make_runnable(&task.thread);
            });
        }
        let mut runnable = self.runnable.borrow_mut();
        while !runnable.is_empty() {
            let index = universe.below(runnable.len());
            let thread = &runnable[index];
            if !thread.process.is_paused()
                && let Some(id) = thread.ready.borrow_mut().pop_front()
            {
                return Some(id);
            }
            runnable.swap_remove(index).listed.set(false);
        }
        None
    }

    /// Moves time to the next thing on the agenda.
    fn rest(&self, universe: &Universe, limit_ns: u64) {
        self.polls_at_rest.set(self.polls());
        let next_ns = universe.agenda.next_ns().expect("deadlock: nothing is left to wait for");
        assert!(next_ns <= limit_ns, "still waiting after {PATIENCE:?}");
        universe.agenda.advance_to(next_ns);
    }

    /// Runs the world until `work` ends on `home`, or `home` does.
    pub fn block_on<T>(&self, home: &Rc<Thread>, work: impl Future<Output = T>) -> Option<T> {
        assert!(RUNNING.with_borrow(Option::is_none), "block_on inside a simulated task");
        let universe = home.universe();
        let limit_ns = universe.agenda.now_ns().saturating_add(nanos(PATIENCE));
        let root = self.add(home.clone(), None);
        // Declared first, so that `work` is dropped with its host in place.
        let _entered = Entered::new(home);
        let mut work = pin!(work);
        while home.alive.get() {
            universe.agenda.run_due();
            let Some(id) = self.next_ready(universe) else {
                if home.alive.get() {
                    self.rest(universe, limit_ns);
                }
                continue;
            };
            let Some((thread, waker, future)) = self.with_task(id, Task::begin_turn) else {
                continue;
            };
            self.count_poll(universe, id, &thread);
            let mut context = Context::from_waker(&waker);
            match future {
                Some(future) => self.poll(id, &thread, future, &mut context),
                None => {
                    assert!(id == root, "only block_on has a task without a future");
                    if let Poll::Ready(output) = work.as_mut().poll(&mut context) {
                        self.remove(root);
                        return Some(output);
                    }
                }
            }
        }
        self.remove(root);
        None
    }

    fn count_poll(&self, universe: &Universe, id: TaskId, thread: &Thread) {
        self.polls.set(self.polls() + 1);
        let restless = self.polls() - self.polls_at_rest.get();
        assert!(restless < POLLS_WITHOUT_REST_MAX, "livelock: {} never waits", thread.name);
        universe.agenda.advance_to(universe.agenda.now_ns() + POLL_NS);
        universe.trace(universe.agenda.now_ns() ^ id.unique << 40);
    }

    fn poll(
        &self,
        id: TaskId,
        thread: &Rc<Thread>,
        future: LocalBoxFuture<'static, ()>,
        context: &mut Context<'_>,
    ) {
        let _entered = Entered::new(thread);
        let mut future = future;
        if future.as_mut().poll(context).is_pending() && thread.alive.get() {
            self.with_task(id, |task| task.future = Some(future));
            return;
        }
        drop(future);
        self.remove(id);
        if !thread.alive.get() {
            self.drop_tasks(thread);
        }
    }

    fn remove(&self, id: TaskId) {
        if self.with_task(id, |_| ()).is_some() {
            self.tasks.borrow_mut().remove(id.slot);
        }
    }
}

impl Task {
    fn begin_turn(&mut self) -> (Rc<Thread>, Waker, Option<LocalBoxFuture<'static, ()>>) {
        self.bell.rung.store(false, Ordering::Relaxed);
        (self.thread.clone(), self.bell.clone().into(), self.future.take())
    }
}
