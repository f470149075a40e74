//! Tasks and threads.

use std::io;
use std::task::Poll;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{AbortHandle, abortable, poll_fn};

/// Runs `work` to its end on this thread.
pub fn spawn(work: impl Future<Output = ()> + 'static) {
    crate::current().spawn(Box::pin(work));
}

/// Starts a thread that lasts as long as the future from `main`. See [`crate::Host::spawn_thread`].
pub fn spawn_thread<F: Future<Output = ()> + 'static>(
    name: &str,
    core: Option<usize>,
    main: impl FnOnce() -> F + Send + 'static,
) -> io::Result<()> {
    crate::current().spawn_thread(name, core, Box::new(|| Box::pin(main())))
}

/// Hands `outcome` to the task that asked for it. That task may have been cancelled or have timed
/// out, which is no fault of the sender's.
pub fn reply<T>(caller: oneshot::Sender<T>, outcome: T) {
    if caller.send(outcome).is_err() {
        tracing::trace!("the caller no longer waits for its reply");
    }
}

/// A task that is cancelled when this handle is dropped.
#[must_use = "dropping a Task cancels it"]
#[derive(Debug)]
pub struct Task(AbortHandle);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Self {
        let (work, handle) = abortable(work);
        spawn(work.map(drop));
        Self(handle)
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Lets the other ready tasks of this thread run first.
pub async fn yield_now() {
    // A task that wakes itself may be run again at once, so the wake comes from a new task, which
    // joins the back of the queue.
    let mut queued = false;
    poll_fn(|context| {
        if std::mem::replace(&mut queued, true) {
            return Poll::Ready(());
        }
        let waker = context.waker().clone();
        spawn(async move { waker.wake() });
        Poll::Pending
    })
    .await;
}
