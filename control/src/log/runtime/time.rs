//! The seam's clock, in the shape that openraft asks for.

use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use gfs_host::{LocalBoxFuture, TimedOut};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub gfs_host::Instant);

impl openraft::Instant for Instant {
    fn now() -> Self {
        Self(gfs_host::now())
    }

    fn checked_add(&self, span: Duration) -> Option<Self> {
        self.0.since_origin().checked_add(span).map(gfs_host::Instant::from_origin).map(Self)
    }

    fn checked_sub(&self, span: Duration) -> Option<Self> {
        self.0.since_origin().checked_sub(span).map(gfs_host::Instant::from_origin).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;
    fn sub(self, span: Duration) -> Self {
        Self(self.0 - span)
    }
}

impl Sub for Instant {
    type Output = Duration;
    fn sub(self, earlier: Self) -> Duration {
        self.0 - earlier.0
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, span: Duration) {
        self.0 += span;
    }
}

impl SubAssign<Duration> for Instant {
    fn sub_assign(&mut self, span: Duration) {
        self.0 -= span;
    }
}

/// Like [`gfs_host::timeout_at`], whose future has no name.
pub struct Timeout<F> {
    work: Pin<Box<F>>,
    timer: LocalBoxFuture<'static, ()>,
}

impl<F> Timeout<F> {
    pub fn new(deadline: Instant, work: F) -> Self {
        Self { work: Box::pin(work), timer: gfs_host::sleep_until(deadline.0) }
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, TimedOut>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.work.as_mut().poll(context) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.timer.as_mut().poll(context).map(|()| Err(TimedOut)),
        }
    }
}
