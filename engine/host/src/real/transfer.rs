//! Moving bytes between our buffers and the kernel, one system call's worth at a time.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use rustix::io::ReadWriteFlags;

use crate::Buffer;

/// The most parts that Linux takes in one call.
const PARTS_MAX: usize = 1024;

/// The parts of a write or a send that the kernel has not taken yet.
pub struct Remainder(VecDeque<Bytes>);

impl Remainder {
    pub fn new(mut parts: Vec<Bytes>) -> Self {
        parts.retain(|part| !part.is_empty());
        Self(parts.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What to offer in the next call.
    pub fn next_parts(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().take(PARTS_MAX).map(|part| &part[..])
    }

    pub fn next_slices(&self) -> Vec<IoSlice<'_>> {
        self.next_parts().map(IoSlice::new).collect()
    }

    pub fn advance(&mut self, mut count: usize) {
        while count > 0 {
            let first = self.0.front_mut().expect("the kernel takes no more than it is offered");
            let taken = count.min(first.len());
            first.advance(taken);
            count -= taken;
            if first.is_empty() {
                self.0.pop_front();
            }
        }
    }
}

/// Adds to `buffer` what `call` puts at the start of the next `limit` bytes of its room.
pub fn fill(
    buffer: &mut Buffer,
    limit: usize,
    call: impl FnOnce(&mut [MaybeUninit<u8>]) -> rustix::io::Result<&mut [u8]>,
) -> rustix::io::Result<usize> {
    assert!(limit <= buffer.room(), "buffer overflow");
    let start = buffer.room_start();
    // SAFETY: the room was checked, and nothing else can reach it while we hold the buffer.
    let filled = call(unsafe { std::slice::from_raw_parts_mut(start.cast(), limit) })?;
    let count = filled.len();
    assert!(count == 0 || filled.as_mut_ptr() == start, "the bytes are not in the buffer");
    // SAFETY: `filled` is initialised, as its type says, and lies at the start of the room.
    unsafe { buffer.advance(count) };
    Ok(count)
}

/// One operation on a file, with everything that the kernel uses until it completes.
pub struct Transfer {
    pub file: Arc<File>,
    pub offset: u64,
    pub action: Action,
}

pub enum Action {
    /// Reads until `buffer` holds `length` bytes.
    Read {
        buffer: Buffer,
        length: usize,
    },
    Write {
        rest: Remainder,
        flags: ReadWriteFlags,
    },
    Sync,
}

/// A transfer that has been advanced past the bytes that it moved, and their number.
pub type Outcome = (Transfer, io::Result<usize>);

impl Transfer {
    /// Does what [`super::ring::Ring::perform`] does, by a blocking call.
    pub fn perform(mut self) -> Outcome {
        let (file, offset) = (&*self.file, self.offset);
        let moved = match &mut self.action {
            Action::Read { buffer, length } => {
                let limit = *length - buffer.len();
                fill(buffer, limit, |room| Ok(rustix::io::pread(file, room, offset)?.0))
            }
            Action::Write { rest, flags } => {
                let written = rustix::io::pwritev2(file, &rest.next_slices(), offset, *flags);
                written.inspect(|&count| rest.advance(count))
            }
            Action::Sync => rustix::fs::fdatasync(file).map(|()| 0),
        };
        self.offset += moved.unwrap_or(0) as u64;
        (self, moved.map_err(io::Error::from))
    }
}
