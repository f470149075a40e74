//! Giving up a request whose caller is being killed.
//!
//! As on a local disk, no other signal ends a call: the kernel restarts none of them, and programs do not
//! expect `stat` or `open` to fail because a timer rang or a child ended.

use std::convert::Infallible;
use std::future::pending;
use std::pin::pin;
use std::sync::Mutex;
use std::time::Duration;

use fuser::Errno;
use fuser::asynchronous::{RequestContext, Result};
use futures::FutureExt;
use futures::future::{BoxFuture, Either, Shared, join_all, select};
use tokio::time::sleep;

use crate::process::Status;
use crate::shared::locked;

/// The kernel reports only a caller's first signal, and not which it was, so `/proc` is polled.
const POLL_PAUSE: Duration = Duration::from_millis(50);

/// Ends once the caller has a fatal signal.
pub async fn killed(context: &RequestContext) {
    // The future never ends, so this returns at the caller's first signal.
    let Err(_interrupted) = context.interruptible(pending::<Infallible>()).await;
    if !Status::of(context.pid()).is_killed() {
        poll_until_killed(context).await;
    }
}

/// As [`killed`], without waiting for a first signal. fuser reports none during a `flush`.
pub async fn poll_until_killed(context: &RequestContext) {
    loop {
        sleep(POLL_PAUSE).await;
        if Status::of(context.pid()).is_killed() {
            return;
        }
    }
}

/// Runs `work`, but drops it at any point if the caller is killed.
pub async fn unless_killed<T>(
    context: &RequestContext,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    match select(pin!(work), pin!(killed(context))).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right(_) => Err(Errno::EINTR),
    }
}

fn log_failure<T>(outcome: Result<T>) {
    if let Err(errno) = outcome {
        tracing::info!(event = "change_of_killed_process_failed", ?errno);
    }
}

/// The changes that holders of locks had under way when they were killed. They could land after the
/// next holder's, so no lock is released before they have ended.
#[derive(Default)]
pub struct AbandonedChanges(Mutex<Vec<Shared<BoxFuture<'static, ()>>>>);

impl AbandonedChanges {
    /// Runs `work` to its end, but waits for it only until its caller is `killed`.
    pub async fn finish<T: Send + 'static>(
        &self,
        killed: impl Future<Output = ()>,
        delays_unlocking: bool,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let rest = match select(Box::pin(work), pin!(killed)).await {
            Either::Left((outcome, _)) => return outcome,
            Either::Right(((), rest)) => rest.map(log_failure).boxed().shared(),
        };
        tokio::spawn(rest.clone());
        if delays_unlocking {
            let mut all = locked(&self.0);
            all.retain(|it| it.peek().is_none());
            all.push(rest);
        }
        Err(Errno::EINTR)
    }

    pub async fn wait_for_all(&self) {
        let all = locked(&self.0).clone();
        join_all(all).await;
    }
}
