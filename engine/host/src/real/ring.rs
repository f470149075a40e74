//! A thread's io_uring for files.
//!
//! The ring owns each transfer, with its descriptor and its memory, until the kernel completes it.
//! So a caller may give up at any time.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use io_uring::{IoUring, opcode, squeue, types};

use super::transfer::{Action, Outcome, Transfer};
use crate::Logged;

const SUBMISSION_ENTRIES: u32 = 128;
/// The kernel holds back completions beyond these until there is room.
const COMPLETION_ENTRIES: u32 = 512;
/// Syncs, and writes that grow a file, each occupy a kernel thread. The default of four for each
/// core would let one slow disk hold up the others.
const KERNEL_THREADS_MAX: u32 = 128;
const READ_BYTES_MAX: usize = 1 << 30;
/// How long a thread that ends waits for its disks.
const DRAIN_MAX: Duration = Duration::from_secs(5);

pub struct Ring(RefCell<State>);

struct State {
    uring: IoUring,
    /// Indexed by an entry's user data.
    slots: Vec<Option<InFlight>>,
    free_slots: Vec<usize>,
    unsubmitted: VecDeque<squeue::Entry>,
}

struct InFlight {
    transfer: Transfer,
    vectors: Vec<libc::iovec>,
    reply: oneshot::Sender<Outcome>,
}

impl Ring {
    /// `wakeup` is an eventfd, which the kernel signals at each completion.
    pub fn new(wakeup: BorrowedFd<'_>) -> io::Result<Self> {
        let uring =
            IoUring::builder().setup_cqsize(COMPLETION_ENTRIES).build(SUBMISSION_ENTRIES)?;
        // A kernel with this feature has every other one that we and monoio use.
        if !uring.params().is_feature_native_workers() {
            return Err(io::Error::other("it needs Linux 5.12 or later"));
        }
        uring.submitter().register_eventfd(wakeup.as_raw_fd())?;
        // A sandbox may allow the making of a ring and yet forbid its use.
        uring.submit()?;
        // Before Linux 5.15 the default has to do.
        let raised = uring.submitter().register_iowq_max_workers(&mut [KERNEL_THREADS_MAX, 0]);
        raised.or_debug("cannot raise the number of the ring's kernel threads");
        let (slots, free_slots, unsubmitted) = Default::default();
        Ok(Self(RefCell::new(State { uring, slots, free_slots, unsubmitted })))
    }

    /// Queues `transfer` for the next [`Self::submit`] and waits for it.
    pub async fn perform(&self, transfer: Transfer) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        self.0.borrow_mut().queue(InFlight { transfer, vectors: Vec::new(), reply });
        outcome.await.expect("the ring outlives its callers")
    }

    /// Hands the queued transfers to the kernel, and returns whether it took them all.
    pub fn submit(&self) -> bool {
        self.0.borrow_mut().submit()
    }

    /// Wakes the callers of the transfers that have completed.
    pub fn reap(&self) {
        self.0.borrow_mut().reap();
    }
}

impl State {
    fn queue(&mut self, mut operation: InFlight) {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.unsubmitted.push_back(operation.entry().user_data(slot as u64));
        self.slots[slot] = Some(operation);
    }

    fn submit(&mut self) -> bool {
        loop {
            let mut queue = self.uring.submission();
            while let Some(entry) = self.unsubmitted.pop_front_if(|_| !queue.is_full()) {
                // SAFETY: the entry points only to its slot's descriptor and heap memory, which
                // stay in place and untouched until `reap` sees its completion.
                unsafe { queue.push(&entry) }.expect("the queue has room");
            }
            if queue.is_empty() {
                return true;
            }
            drop(queue);
            if self.enter() == 0 {
                return false;
            }
        }
    }

    /// Returns the number of entries that the kernel took.
    fn enter(&self) -> usize {
        self.uring.submit().unwrap_or_else(|error| match error.raw_os_error() {
            Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM) => 0,
            _ => panic!("the disk ring is broken: {error}"),
        })
    }

    fn reap(&mut self) {
        loop {
            for completion in self.uring.completion() {
                let slot = completion.user_data() as usize;
                let operation = self.slots[slot].take().expect("an entry completes once");
                self.free_slots.push(slot);
                operation.complete(completion.result());
            }
            if !self.uring.submission().cq_overflow() {
                return;
            }
            self.enter();
        }
    }

    fn is_idle(&self) -> bool {
        self.free_slots.len() == self.slots.len()
    }
}

impl Drop for State {
    fn drop(&mut self) {
        let end = Instant::now() + DRAIN_MAX;
        let limit = types::Timespec::from(DRAIN_MAX);
        while !self.is_idle() && Instant::now() < end {
            self.submit();
            let arguments = types::SubmitArgs::new().timespec(&limit);
            let waited = self.uring.submitter().submit_with_args(1, &arguments);
            waited.or_debug("a wait for the last disk operations ended early");
            self.reap();
        }
        // A disk that hangs may still use this memory, so it can never be freed.
        self.slots.drain(..).flatten().for_each(std::mem::forget);
    }
}

impl InFlight {
    fn entry(&mut self) -> squeue::Entry {
        let file = types::Fd(self.transfer.file.as_raw_fd());
        let offset = self.transfer.offset;
        match &mut self.transfer.action {
            Action::Read { buffer, length } => {
                let count = (*length - buffer.len()).min(READ_BYTES_MAX);
                assert!(count <= buffer.room(), "buffer overflow");
                opcode::Read::new(file, buffer.room_start(), count as u32).offset(offset).build()
            }
            Action::Write { rest, flags } => {
                self.vectors.extend(rest.next_parts().map(|part| libc::iovec {
                    iov_base: part.as_ptr().cast_mut().cast(),
                    iov_len: part.len(),
                }));
                let count = self.vectors.len() as u32;
                let write = opcode::Writev::new(file, self.vectors.as_ptr(), count);
                write.offset(offset).rw_flags(flags.bits() as i32).build()
            }
            Action::Sync => opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(),
        }
    }

    fn complete(mut self, result: i32) {
        let moved = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        if let Ok(count) = moved {
            self.transfer.offset += count as u64;
            match &mut self.transfer.action {
                // SAFETY: the kernel has written `count` bytes where `entry` told it to.
                Action::Read { buffer, .. } => unsafe { buffer.advance(count) },
                Action::Write { rest, .. } => rest.advance(count),
                Action::Sync => {}
            }
        }
        // If the caller gave up, this is where the transfer's memory is freed.
        crate::reply(self.reply, (self.transfer, moved));
    }
}
