//! Monotonic time, timeouts and back-off.

use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, LocalBoxFuture, select};

/// A point on the process's monotonic clock. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    /// A host calls this to make the instant `since_origin` after an origin of their choice.
    pub const fn from_origin(since_origin: Duration) -> Self {
        Self(since_origin)
    }

    pub const fn since_origin(self) -> Duration {
        self.0
    }

    pub fn elapsed(self) -> Duration {
        now() - self
    }
}

impl Add<Duration> for Instant {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;
    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span))
    }
}

impl Sub for Instant {
    type Output = Duration;
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl SubAssign<Duration> for Instant {
    fn sub_assign(&mut self, span: Duration) {
        *self = *self - span;
    }
}

pub fn now() -> Instant {
    crate::current().now()
}

pub fn sleep_until(deadline: Instant) -> LocalBoxFuture<'static, ()> {
    crate::current().sleep_until(deadline)
}

pub fn sleep(span: Duration) -> LocalBoxFuture<'static, ()> {
    sleep_until(now() + span)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedOut;

impl std::fmt::Display for TimedOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("timed out")
    }
}

impl std::error::Error for TimedOut {}

/// Runs `work` until `deadline`, then drops it. Work that is ready wins over a passed deadline.
pub async fn timeout_at<F: Future>(deadline: Instant, work: F) -> Result<F::Output, TimedOut> {
    // The timer is only made if the work has to wait.
    let timer = async { sleep_until(deadline).await };
    match select(pin!(work), pin!(timer)).await {
        Either::Left((output, _)) => Ok(output),
        Either::Right(_) => Err(TimedOut),
    }
}

pub async fn timeout<F: Future>(limit: Duration, work: F) -> Result<F::Output, TimedOut> {
    timeout_at(now() + limit, work).await
}

/// Waits for `event` or for `deadline`, for a caller that goes on in the same way after either.
pub async fn wait_until(deadline: Instant, event: impl Future<Output = ()>) {
    match timeout_at(deadline, event).await {
        Ok(()) | Err(TimedOut) => {}
    }
}

pub async fn wait_at_most(limit: Duration, event: impl Future<Output = ()>) {
    wait_until(now() + limit, event).await;
}

/// Pauses between retries that double up to a cap, with jitter so that peers drift apart.
#[derive(Clone, Debug)]
pub struct Backoff {
    next: Duration,
    cap: Duration,
}

impl Backoff {
    pub fn new(first: Duration, cap: Duration) -> Self {
        Self { next: first.min(cap), cap }
    }

    pub async fn pause(&mut self) {
        let span = self.next;
        self.next = (span * 2).min(self.cap);
        sleep(span / 2 + span * crate::random_below(512) as u32 / 1024).await;
    }
}
