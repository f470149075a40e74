//! openraft's runtime on the seam, so that Raft replays in the simulator like everything else.

mod channels;
mod time;
pub mod watch;

use std::convert::Infallible;
use std::time::Duration;

use futures::channel::oneshot;
use gfs_host::{LocalBoxFuture, TimedOut};
use openraft::AsyncRuntime;
use openraft::async_runtime::Instant as _;

#[derive(Debug)]
pub struct Runtime;

impl AsyncRuntime for Runtime {
    type JoinError = oneshot::Canceled;
    type JoinHandle<T: 'static> = oneshot::Receiver<T>;
    type Sleep = LocalBoxFuture<'static, ()>;
    type Instant = time::Instant;
    type TimeoutError = TimedOut;
    type Timeout<R, F: Future<Output = R>> = time::Timeout<F>;
    type ThreadLocalRng = HostRandom;
    type Mpsc = channels::Channels;
    type Oneshot = channels::Channels;
    type Watch = watch::Watches;
    type Mutex<T: 'static> = channels::Mutex<T>;

    fn spawn<F: Future + 'static>(work: F) -> Self::JoinHandle<F::Output> {
        let (done, handle) = oneshot::channel();
        gfs_host::spawn(async move { gfs_host::reply(done, work.await) });
        handle
    }

    fn sleep(span: Duration) -> Self::Sleep {
        gfs_host::sleep(span)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        gfs_host::sleep_until(deadline.0)
    }

    fn timeout<R, F: Future<Output = R>>(limit: Duration, work: F) -> Self::Timeout<R, F> {
        Self::timeout_at(Self::Instant::now() + limit, work)
    }

    fn timeout_at<R, F: Future<Output = R>>(end: Self::Instant, work: F) -> Self::Timeout<R, F> {
        time::Timeout::new(end, work)
    }

    /// A panic is not caught: it ends the process.
    fn is_panic(_: &Self::JoinError) -> bool {
        false
    }

    fn thread_rng() -> HostRandom {
        HostRandom
    }

    fn new(_threads: usize) -> Self {
        Self
    }

    /// Only openraft's test suites call this. The master already has a host.
    fn block_on<F: Future<Output = T>, T>(&mut self, work: F) -> T {
        gfs_host::real::run(work).expect("a host starts")
    }
}

pub struct HostRandom;

impl rand::TryRng for HostRandom {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(gfs_host::random() as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(gfs_host::random())
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        bytes.fill_with(|| gfs_host::random() as u8);
        Ok(())
    }
}
