//! File data in transit, which is never without a checksum.

use std::ops::Range;

use bytes::Bytes;

use crate::limits::BLOCK_BYTES;

/// Between one byte and one block, with its CRC32C.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub bytes: Bytes,
    pub checksum: u32,
}

impl Piece {
    pub fn new(bytes: Bytes) -> Self {
        Self { checksum: crc32c::crc32c(&bytes), bytes }
    }

    pub fn is_intact(&self) -> bool {
        crc32c::crc32c(&self.bytes) == self.checksum
    }
}

/// A run of bytes in pieces. A piece that coincides with a block of a chunk keeps its checksum from
/// the writer to the disk, and from the disk to the reader.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Payload {
    pieces: Vec<Piece>,
    length: u64,
}

impl Payload {
    /// Checksums `bytes` in blocks, counted from its start.
    pub fn new(mut bytes: Bytes) -> Self {
        let mut payload = Self::default();
        while !bytes.is_empty() {
            payload.push(Piece::new(bytes.split_to(bytes.len().min(BLOCK_BYTES as usize))));
        }
        payload
    }

    pub fn len(&self) -> u64 {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    pub fn into_pieces(self) -> Vec<Piece> {
        self.pieces
    }

    pub fn push(&mut self, piece: Piece) {
        assert!(
            (1..=BLOCK_BYTES).contains(&(piece.bytes.len() as u64)),
            "a piece is at most a block"
        );
        self.length += piece.bytes.len() as u64;
        self.pieces.push(piece);
    }

    pub fn append(&mut self, more: Self) {
        self.length += more.length;
        self.pieces.extend(more.pieces);
    }

    /// Shares the bytes of `range`, which must lie inside. Only cut pieces are checksummed again.
    pub fn slice(&self, range: Range<u64>) -> Self {
        assert!(range.start <= range.end && range.end <= self.length, "slice outside the payload");
        let mut slice = Self::default();
        let mut start = 0;
        for piece in &self.pieces {
            let end = start + piece.bytes.len() as u64;
            let (from, to) = (range.start.max(start), range.end.min(end));
            if (from, to) == (start, end) {
                slice.push(piece.clone());
            } else if from < to {
                slice.push(Piece::new(
                    piece.bytes.slice((from - start) as usize..(to - start) as usize),
                ));
            }
            start = end;
        }
        slice
    }

    /// The CRC32C of all its bytes.
    pub fn checksum(&self) -> u32 {
        self.pieces.iter().fold(0, |sum, piece| crc32c::crc32c_append(sum, &piece.bytes))
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut all = Vec::with_capacity(self.length as usize);
        self.pieces.iter().for_each(|piece| all.extend_from_slice(&piece.bytes));
        all
    }
}

impl std::fmt::Debug for Payload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Payload({} bytes in {} pieces)", self.length, self.pieces.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_has_the_right_bytes_under_valid_checksums() {
        let bytes: Vec<u8> = (0..200_000u32).map(|index| (index % 251) as u8).collect();
        let payload = Payload::new(bytes.clone().into());
        for range in
            [0..0, 0..200_000, 1..65_536, 65_536..131_072, 65_535..131_073, 199_999..200_000]
        {
            let slice = payload.slice(range.clone());
            assert_eq!(slice.to_vec(), bytes[range.start as usize..range.end as usize]);
            assert!(slice.pieces().iter().all(Piece::is_intact));
        }
    }
}
