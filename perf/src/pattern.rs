//! Bytes that are cheap to make and to check, and that show any misplacement.
//!
//! A stream is one unit of noise, repeated. Each of its pages starts with the stream's number and
//! the page's offset.

use std::sync::LazyLock;

use anyhow::{Result, ensure};

use crate::contender::Client;

pub const UNIT_BYTES: usize = 1 << 20;
pub const UNIT: u64 = UNIT_BYTES as u64;
const PAGE_BYTES: usize = 4096;
const STAMP_BYTES: usize = 16;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; UNIT_BYTES];
    // The same in every process.
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

fn stamp(stream: u64, offset: u64) -> [u8; STAMP_BYTES] {
    ((u128::from(stream) << 64) | u128::from(offset)).to_le_bytes()
}

/// Of bytes that begin a page.
pub fn stream_of(page: &[u8]) -> Option<u64> {
    Some((u128::from_le_bytes(*page.first_chunk()?) >> 64) as u64)
}

pub struct Source {
    stream: u64,
    unit: Vec<u8>,
}

impl Source {
    pub fn new(stream: u64) -> Self {
        Self { stream, unit: NOISE.clone() }
    }

    /// The stream's bytes from `index` units in.
    pub fn unit(&mut self, index: u64) -> &[u8] {
        self.start_of_unit(index, UNIT_BYTES)
    }

    pub fn start_of_unit(&mut self, index: u64, length: usize) -> &[u8] {
        let pages = self.unit.chunks_mut(PAGE_BYTES).take(length.div_ceil(PAGE_BYTES));
        for (page, bytes) in pages.enumerate() {
            let offset = index * UNIT + (page * PAGE_BYTES) as u64;
            bytes[..STAMP_BYTES].copy_from_slice(&stamp(self.stream, offset));
        }
        &self.unit[..length]
    }
}

/// What a read must return.
pub struct Expected {
    stream: u64,
    position: u64,
    end: u64,
}

impl Expected {
    pub fn new(stream: u64, position: u64, length: usize) -> Self {
        Self { stream, position, end: position + length as u64 }
    }

    /// Checks the next bytes.
    pub fn check(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let in_unit = (self.position % UNIT) as usize;
            let in_page = in_unit % PAGE_BYTES;
            let stamp = stamp(self.stream, self.position - in_page as u64);
            let right = if in_page < STAMP_BYTES {
                &stamp[in_page..]
            } else {
                &NOISE[in_unit..][..PAGE_BYTES - in_page]
            };
            let count = right.len().min(bytes.len());
            ensure!(bytes[..count] == right[..count], "wrong bytes near {}", self.position);
            bytes = &bytes[count..];
            self.position += count as u64;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        ensure!(self.position == self.end, "a read ended at {}, not {}", self.position, self.end);
        Ok(())
    }

    /// Reads the bytes from `offset` of the client's file, and checks them.
    pub fn read(mut self, client: &mut dyn Client, offset: u64) -> Result<()> {
        client.read(offset, (self.end - self.position) as usize, &mut |bytes| self.check(bytes))?;
        self.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepts(stream: u64, position: u64, length: usize, bytes: &[u8]) -> bool {
        let mut expected = Expected::new(stream, position, length);
        bytes.chunks(4099).all(|part| expected.check(part).is_ok()) && expected.finish().is_ok()
    }

    #[test]
    fn only_the_right_bytes_from_the_right_place_are_accepted() {
        let mut source = Source::new(7);
        let mut bytes = [source.unit(2).to_vec(), source.unit(3).to_vec()].concat();
        let length = bytes.len();
        assert!(accepts(7, 2 * UNIT, length, &bytes));
        assert!(accepts(7, 2 * UNIT + 5, length - 5, &bytes[5..]));

        assert!(!accepts(8, 2 * UNIT, length, &bytes));
        assert!(!accepts(7, 3 * UNIT, length, &bytes));
        assert!(!accepts(7, 2 * UNIT, length, &bytes[..length - 1]));
        bytes[length - 1] ^= 1;
        assert!(!accepts(7, 2 * UNIT, length, &bytes));
    }
}
