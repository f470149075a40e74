//! Overlapping writes, flattened into disjoint fragments without a copy.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use gfs_schema::Piece;
use gfs_schema::limits::BLOCK_BYTES;

static ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];

struct Fragment {
    bytes: Bytes,
    /// The writer's own, as long as the piece is uncut.
    checksum: Option<u32>,
}

/// Fragments by offset. What lies between them reads as zeros.
#[derive(Default)]
pub struct Patch(BTreeMap<u64, Fragment>);

impl Patch {
    /// Puts `piece` on top of whatever is there.
    pub fn write(&mut self, offset: u64, piece: Piece) {
        let end = offset + piece.bytes.len() as u64;
        self.split_at(offset);
        self.split_at(end);
        self.0.extract_if(offset..end, |_, _| true).for_each(drop);
        self.0.insert(offset, Fragment { bytes: piece.bytes, checksum: Some(piece.checksum) });
    }

    /// Puts `bytes` beneath whatever is there.
    pub fn underlay(&mut self, offset: u64, bytes: &Bytes) {
        for gap in self.gaps(offset..offset + bytes.len() as u64) {
            let bytes = bytes.slice((gap.start - offset) as usize..(gap.end - offset) as usize);
            self.0.insert(gap.start, Fragment { bytes, checksum: None });
        }
    }

    fn split_at(&mut self, offset: u64) {
        if let Some((start, fragment)) = self.0.range_mut(..offset).next_back()
            && start + fragment.bytes.len() as u64 > offset
        {
            let bytes = fragment.bytes.split_off((offset - start) as usize);
            fragment.checksum = None;
            self.0.insert(offset, Fragment { bytes, checksum: None });
        }
    }

    /// Where its fragments lie, in order.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(start, fragment)| *start..start + fragment.bytes.len() as u64)
    }

    /// What it has of `range`, with the offset of each part.
    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(at, _)| *at);
        self.0.range(first..range.end).filter_map(move |(&start, Fragment { bytes, .. })| {
            let (from, to) = (range.start.max(start), range.end.min(start + bytes.len() as u64));
            (from < to).then(|| (from, bytes.slice((from - start) as usize..(to - start) as usize)))
        })
    }

    pub fn touches(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    /// What it lacks of `range`.
    pub fn gaps(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut gaps, mut reached) = (Vec::new(), range.start);
        for (start, bytes) in self.within(range.clone()).chain([(range.end, Bytes::new())]) {
            if reached < start {
                gaps.push(reached..start);
            }
            reached = start + bytes.len() as u64;
        }
        gaps
    }

    /// The bytes of `range`, end to end.
    pub fn parts(&self, range: Range<u64>) -> Vec<Bytes> {
        let (mut parts, mut reached) = (Vec::new(), range.start);
        for (start, bytes) in self.within(range.clone()).chain([(range.end, Bytes::new())]) {
            for zeros in (reached..start).step_by(ZEROS.len()) {
                parts.push(Bytes::from_static(&ZEROS[..BLOCK_BYTES.min(start - zeros) as usize]));
            }
            reached = start + bytes.len() as u64;
            parts.extend(Some(bytes).filter(|bytes| !bytes.is_empty()));
        }
        parts
    }

    /// The CRC of `range` alone: the writer's if one piece is exactly that range.
    pub fn checksum(&self, range: Range<u64>) -> u32 {
        let exact = |fragment: &&Fragment| fragment.bytes.len() as u64 == range.end - range.start;
        let known = self.0.get(&range.start).filter(exact).and_then(|fragment| fragment.checksum);
        known.unwrap_or_else(|| self.extend_checksum(0, range))
    }

    pub fn extend_checksum(&self, checksum: u32, range: Range<u64>) -> u32 {
        self.parts(range).iter().fold(checksum, |sum, part| crc32c::crc32c_append(sum, part))
    }
}
