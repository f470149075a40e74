//! Numbers in few bytes, for the values that the table holds millions of.
//!
//! The table is checksummed and only this module's callers write it, so a value that does not
//! unpack is our own fault.

/// Seven bits a byte, the lowest first.
pub(super) struct Packer(pub Vec<u8>);

impl Packer {
    pub fn new() -> Self {
        Self(Vec::with_capacity(64))
    }

    pub fn byte(&mut self, byte: u8) {
        self.0.push(byte);
    }

    pub fn number(&mut self, number: impl Into<u128>) {
        let mut rest = number.into();
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.0.push(rest as u8);
    }

    /// For a number that is seldom small.
    pub fn fixed(&mut self, number: u64) {
        self.0.extend_from_slice(&number.to_le_bytes());
    }

    /// For a number that is near `base`, on either side.
    pub fn near(&mut self, base: u64, number: u64) {
        let distance = number.wrapping_sub(base) as i64;
        self.number(((distance << 1) ^ (distance >> 63)) as u64);
    }
}

pub(super) struct Unpacker<'a>(pub &'a [u8]);

impl Unpacker<'_> {
    pub fn byte(&mut self) -> u8 {
        *self.0.split_off_first().expect("a stored value is whole")
    }

    pub fn wide(&mut self) -> u128 {
        let (mut number, mut shift) = (0, 0);
        loop {
            let byte = self.byte();
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number;
            }
            shift += 7;
        }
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
        let folded = self.number();
        base.wrapping_add((folded >> 1) ^ (folded & 1).wrapping_neg())
    }
}

pub(super) fn flag(bit: u8, set: bool) -> u8 {
    if set { bit } else { 0 }
}
