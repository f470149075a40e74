//! The sending half of a stream: messages wait here, and leave many at a time.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use gfs_host::net::Stream;
use tokio::sync::Notify;

/// One send stops taking messages at this size, which bounds how long an urgent one waits.
const SEND_BYTES: usize = 512 << 10;
const SEND_PARTS: usize = 256;

#[derive(Clone, Copy)]
pub enum Lane {
    /// Goes first, so that a commit does not wait behind data for later ones.
    Control,
    Data,
}

struct Queued {
    parts: Vec<Bytes>,
    /// Dropped once the message has left: its share of a memory budget.
    held: Option<Box<dyn Any>>,
}

#[derive(Default)]
pub struct Outbox {
    lanes: RefCell<[VecDeque<Queued>; 2]>,
    unsent_messages: Cell<usize>,
    unsent_bytes: Cell<usize>,
    sends: Cell<u64>,
    closed: Cell<bool>,
    queued: Notify,
    sent: Notify,
}

fn size(parts: &[Bytes]) -> usize {
    parts.iter().map(Bytes::len).sum()
}

impl Outbox {
    /// Does nothing once the outbox is closed.
    pub fn push(&self, lane: Lane, parts: Vec<Bytes>, held: Option<Box<dyn Any>>) {
        if !self.closed.get() {
            self.unsent_messages.update(|messages| messages + 1);
            self.unsent_bytes.update(|bytes| bytes + size(&parts));
            self.lanes.borrow_mut()[lane as usize].push_back(Queued { parts, held });
            self.queued.notify_one();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.unsent_messages.get() == 0
    }

    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Counts finished sends.
    pub fn sends(&self) -> u64 {
        self.sends.get()
    }

    /// Waits until no more than this is unsent, or the outbox is closed.
    pub async fn shrunk_to(&self, messages: usize, bytes: usize) {
        while !self.closed.get()
            && (self.unsent_messages.get() > messages || self.unsent_bytes.get() > bytes)
        {
            self.sent.notified().await;
        }
    }

    /// Takes no more messages. [`Self::run`] ends when it has sent those that it has.
    pub fn close(&self) {
        self.closed.set(true);
        self.queued.notify_one();
        self.sent.notify_waiters();
    }

    /// Closes, and drops what is unsent.
    pub fn abandon(&self) {
        self.close();
        drop(self.lanes.take());
    }

    pub async fn run(&self, stream: &dyn Stream) -> io::Result<()> {
        loop {
            let (parts, held) = self.next_send();
            if held.is_empty() {
                if self.closed.get() {
                    return Ok(());
                }
                self.queued.notified().await;
                continue;
            }
            let bytes = size(&parts);
            stream.send(parts).await.inspect_err(|_| self.abandon())?;
            self.unsent_messages.update(|unsent| unsent - held.len());
            self.unsent_bytes.update(|unsent| unsent - bytes);
            self.sends.update(|sends| sends + 1);
            self.sent.notify_waiters();
        }
    }

    fn next_send(&self) -> (Vec<Bytes>, Vec<Option<Box<dyn Any>>>) {
        let (mut parts, mut held, mut bytes) = (Vec::new(), Vec::new(), 0);
        for lane in self.lanes.borrow_mut().iter_mut() {
            while bytes < SEND_BYTES
                && parts.len() < SEND_PARTS
                && let Some(message) = lane.pop_front()
            {
                bytes += size(&message.parts);
                parts.extend(message.parts);
                held.push(message.held);
            }
        }
        (parts, held)
    }
}
