//! Unsigned LEB128: seven bits to a byte, the lowest first. The top bit says that more follow.

use std::ops::{BitOr, Shl};

#[inline]
pub fn put(out: &mut impl Extend<u8>, number: impl Into<u128>) {
    let mut rest = number.into();
    while rest >= 0x80 {
        out.extend([rest as u8 | 0x80]);
        rest >>= 7;
    }
    out.extend([rest as u8]);
}

#[inline]
fn decode<N: From<u8> + Shl<usize, Output = N> + BitOr<Output = N>>(
    bytes: &mut &[u8],
) -> Option<N> {
    let (mut number, mut shift) = (N::from(0), 0);
    while shift < 8 * size_of::<N>() {
        let byte = *bytes.split_off_first()?;
        number = number | N::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
    None
}

#[inline]
pub fn take(bytes: &mut &[u8]) -> Option<u64> {
    decode(bytes)
}

#[inline]
pub fn take_wide(bytes: &mut &[u8]) -> Option<u128> {
    decode(bytes)
}

pub fn put_length(out: &mut impl Extend<u8>, length: usize) {
    put(out, length as u64);
}

#[inline]
pub fn take_length(bytes: &mut &[u8]) -> Option<usize> {
    take(bytes)?.try_into().ok()
}

/// Stores the signed distance from `base` in zigzag form, so that a number on either side is short.
pub fn put_near(out: &mut impl Extend<u8>, base: u64, number: u64) {
    let distance = number.wrapping_sub(base) as i64;
    put(out, ((distance << 1) ^ (distance >> 63)) as u64);
}

#[inline]
pub fn take_near(bytes: &mut &[u8], base: u64) -> Option<u64> {
    let zigzag = take(bytes)?;
    Some(base.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg()))
}
