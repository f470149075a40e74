//! The same client for code that is not async, with the `std::io` traits.
//!
//! Each call parks the calling thread and needs no runtime. Inside an async program it works too,
//! but holds up the executor's thread meanwhile.

mod client;
mod file;

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

pub use client::Client;
pub use file::{Draft, File};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Unlike the executor of `futures`, this may be called from inside another one.
pub(crate) fn block_on<F: Future>(work: F) -> F::Output {
    thread_local! {
        static WAKER: Waker = unparker();
    }
    let waker = WAKER.try_with(Waker::clone).unwrap_or_else(|_| unparker());
    let (mut work, mut context) = (pin!(work), Context::from_waker(&waker));
    let mut parked = false;
    loop {
        if let Poll::Ready(output) = work.as_mut().poll(&mut context) {
            if parked {
                // The wake-up that was consumed may have been meant for an executor around us.
                thread::current().unpark();
            }
            return output;
        }
        thread::park();
        parked = true;
    }
}

fn unparker() -> Waker {
    Arc::new(Unpark(thread::current())).into()
}
