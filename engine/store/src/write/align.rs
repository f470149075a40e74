//! Making bytes fit for direct I/O with as little copying as possible.

use bytes::Bytes;
use gfs_host::{ALIGNMENT, Buffer};

const STAGING_BYTES_MAX: usize = 1 << 20;

/// The same bytes, padded with zeros to whole sectors, in parts that are each aligned. Sectors
/// that already lie aligned in memory are shared.
pub fn aligned(parts: Vec<Bytes>) -> Vec<Bytes> {
    let mut remaining: usize = parts.iter().map(Bytes::len).sum();
    let mut out = Vec::with_capacity(parts.len());
    let mut staging: Option<Buffer> = None;
    for mut part in parts {
        while !part.is_empty() {
            let on_boundary = staging.as_ref().is_none_or(|copy| copy.len() % ALIGNMENT == 0);
            let whole = part.len() - part.len() % ALIGNMENT;
            if on_boundary && whole > 0 && gfs_host::is_aligned(&part[..whole]) {
                out.extend(staging.take().map(Buffer::freeze));
                out.push(part.split_to(whole));
                remaining -= whole;
                continue;
            }
            let new = || Buffer::with_capacity(remaining.min(STAGING_BYTES_MAX));
            let copy = staging.get_or_insert_with(new);
            let count = part.len().min(copy.room());
            copy.extend_from_slice(&part.split_to(count));
            remaining -= count;
            out.extend(staging.take_if(|copy| copy.room() == 0).map(Buffer::freeze));
        }
    }
    if let Some(mut copy) = staging {
        copy.resize(copy.len().next_multiple_of(ALIGNMENT));
        out.push(copy.freeze());
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligned_sectors_are_shared_and_only_the_odd_end_is_copied() {
        let bytes = Buffer::copy_of(&[7; 3 * ALIGNMENT + 5]).freeze();
        let parts = aligned(vec![bytes.clone()]);
        assert_eq!((parts[0].as_ptr(), parts[0].len()), (bytes.as_ptr(), 3 * ALIGNMENT));
        assert_eq!(parts[1][..6], [7, 7, 7, 7, 7, 0]);
        assert!(parts.iter().all(|part| gfs_host::is_aligned(part)));
    }
}
