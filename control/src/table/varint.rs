//! Numbers in seven bits to a byte, the lowest first. The top bit says that more follow.

pub fn put(out: &mut impl Extend<u8>, mut number: u64) {
    while number >= 0x80 {
        out.extend([number as u8 | 0x80]);
        number >>= 7;
    }
    out.extend([number as u8]);
}

#[inline]
pub fn take(bytes: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    while shift < u64::BITS {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
    None
}

pub fn put_length(out: &mut impl Extend<u8>, length: usize) {
    put(out, length as u64);
}

#[inline]
pub fn take_length(bytes: &mut &[u8]) -> Option<usize> {
    take(bytes)?.try_into().ok()
}
