//! An eventfd that ends the thread's sleep in its runtime.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures::StreamExt;
use futures::stream::{self, LocalBoxStream};
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::Errno;

use super::runtime::Watched;

pub struct Wakeup {
    counter: Rc<Watched>,
    signals: LocalBoxStream<'static, io::Result<()>>,
}

/// Makes the descriptor for a [`Wakeup`]. Unlike that, it needs no runtime.
pub fn descriptor() -> io::Result<OwnedFd> {
    Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)
}

impl Wakeup {
    pub fn new(descriptor: OwnedFd) -> Self {
        let counter =
            Rc::new(Watched::new(descriptor).expect("a new runtime can watch an eventfd"));
        let signals = stream::unfold(counter.clone(), |counter| async {
            Some((counter.readable().await, counter))
        });
        Self { counter, signals: signals.boxed_local() }
    }

    /// Forgets earlier signals, and has the next one wake `context`.
    pub fn listen(&mut self, context: &mut Context<'_>) {
        while let Poll::Ready(Some(_)) = self.signals.poll_next_unpin(context) {
            match rustix::io::read(&*self.counter, &mut [0; 8]) {
                // The second means that the counter was zero already.
                Ok(_) | Err(Errno::AGAIN) => {}
                Err(error) => tracing::debug!(%error, "cannot reset the thread's eventfd"),
            }
        }
    }

    pub fn signal(&self) {
        rustix::io::write(&*self.counter, &1u64.to_ne_bytes()).expect("the counter is never full");
    }
}
