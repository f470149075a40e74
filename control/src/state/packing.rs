//! Numbers in few bytes, for the values that the table holds millions of.
//!
//! The table is checksummed and only this module's callers write it, so a value that does not
//! unpack is our own fault.

use crate::table::varint;

pub(super) struct Packer(pub Vec<u8>);

impl Packer {
    pub fn new() -> Self {
        Self(Vec::with_capacity(64))
    }

    pub fn byte(&mut self, byte: u8) {
        self.0.push(byte);
    }

    pub fn number(&mut self, number: impl Into<u128>) {
        varint::put(&mut self.0, number);
    }

    /// Writes a number that is seldom small.
    pub fn fixed(&mut self, number: u64) {
        self.0.extend_from_slice(&number.to_le_bytes());
    }

    /// Writes a number that is near `base`, on either side.
    pub fn near(&mut self, base: u64, number: u64) {
        varint::put_near(&mut self.0, base, number);
    }
}

pub(super) struct Unpacker<'a>(pub &'a [u8]);

impl Unpacker<'_> {
    pub fn byte(&mut self) -> u8 {
        *self.0.split_off_first().expect("a stored value is whole")
    }

    pub fn wide(&mut self) -> u128 {
        varint::take_wide(&mut self.0).expect("a stored value is whole")
    }

    pub fn number(&mut self) -> u64 {
        self.wide() as u64
    }

    pub fn fixed(&mut self) -> u64 {
        let (bytes, rest) = self.0.split_first_chunk().expect("a stored value is whole");
        self.0 = rest;
        u64::from_le_bytes(*bytes)
    }

    pub fn near(&mut self, base: u64) -> u64 {
        varint::take_near(&mut self.0, base).expect("a stored value is whole")
    }
}

pub(super) fn flag(bit: u8, set: bool) -> u8 {
    if set { bit } else { 0 }
}
