//! Taking the user's bytes into aligned buffers, with one copy at most.

use bytes::Bytes;
use gfs_host::{ALIGNMENT, Buffer};
use gfs_schema::Payload;
use gfs_schema::limits::BLOCK_BYTES;

/// Shorter data shares a buffer with its neighbours.
const SMALL_BYTES: usize = 32 << 10;
const BUFFER_BYTES_MAX: usize = 1 << 20;
/// The bookkeeping of one write or record.
const OVERHEAD_BYTES: u64 = 192;

/// The bytes of one write or record. Large ones are copied and checksummed on the caller's thread,
/// before any lock is taken.
pub enum Data<'a> {
    Small(&'a [u8]),
    Large(Payload),
}

impl<'a> Data<'a> {
    pub fn copy(bytes: &'a [u8]) -> Self {
        if bytes.len() < SMALL_BYTES {
            return Self::Small(bytes);
        }
        let mut payload = Payload::default();
        for part in bytes.chunks(BUFFER_BYTES_MAX) {
            payload.append(Payload::new(Buffer::copy_of(part).freeze()));
        }
        Self::Large(payload)
    }

    pub fn share(bytes: &'a Bytes) -> Self {
        if bytes.len() < SMALL_BYTES {
            return Self::Small(bytes);
        }
        Self::Large(Payload::new(bytes.clone()))
    }

    pub fn len(&self) -> u64 {
        match self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::Large(payload) => payload.len(),
        }
    }

    /// The memory that `length` bytes hold as a mutation of their own.
    pub fn footprint_bytes(length: usize) -> u64 {
        let last = length % BUFFER_BYTES_MAX;
        let capacity = if last == 0 { 0 } else { last.max(ALIGNMENT).next_power_of_two() };
        (length - last + capacity) as u64 + OVERHEAD_BYTES
    }

    /// The memory that it holds after joining another mutation, whose buffers are half full at worst.
    pub fn joined_footprint_bytes(&self) -> u64 {
        2 * self.len() + OVERHEAD_BYTES
    }
}

/// The bytes of a mutation that may still grow.
#[derive(Debug, Default)]
pub struct Gather {
    done: Payload,
    open: Option<Buffer>,
}

impl Gather {
    pub fn len(&self) -> u64 {
        self.done.len() + self.open.as_ref().map_or(0, |buffer| buffer.len() as u64)
    }

    pub fn add(&mut self, data: Data<'_>) {
        let mut bytes = match data {
            Data::Small(bytes) => bytes,
            Data::Large(payload) => {
                self.close_buffer();
                return self.done.append(payload);
            }
        };
        while !bytes.is_empty() {
            let capacity = bytes.len().max(self.done.len().min(BLOCK_BYTES) as usize);
            let buffer = self.open.get_or_insert_with(|| Buffer::with_capacity(capacity));
            let (now, later) = bytes.split_at(bytes.len().min(buffer.room()));
            buffer.extend_from_slice(now);
            if buffer.room() == 0 {
                self.close_buffer();
            }
            bytes = later;
        }
    }

    pub fn finish(&mut self) -> &Payload {
        self.close_buffer();
        &self.done
    }

    /// Takes the first `length` bytes away.
    pub fn split_to(&mut self, length: u64) -> Self {
        let front = self.finish().slice(0..length);
        self.done = self.done.slice(length..self.done.len());
        Self { done: front, open: None }
    }

    fn close_buffer(&mut self) {
        if let Some(buffer) = self.open.take() {
            self.done.append(Payload::new(buffer.freeze()));
        }
    }
}

#[cfg(test)]
mod tests {
    use gfs_schema::Piece;

    use super::*;

    #[test]
    fn gathered_bytes_are_the_parts_end_to_end_under_valid_checksums() {
        let mut dice = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let (mut gather, mut expected) = (Gather::default(), Vec::new());
            for _ in 0..dice.usize(1..20) {
                let longest = 1 << dice.usize(1..18);
                let mut part = vec![0; dice.usize(1..longest)];
                dice.fill(&mut part);
                gather.add(Data::copy(&part));
                expected.extend(part);
            }
            let mut front = gather.split_to(dice.u64(0..=gather.len()));
            let mut whole = front.finish().clone();
            whole.append(gather.finish().clone());
            assert!(whole.to_vec() == expected);
            assert!(whole.pieces().iter().all(Piece::is_intact));
        }
    }
}
