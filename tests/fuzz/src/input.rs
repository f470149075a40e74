//! An input is a mode in one byte, and then bytes, which may be pieces that follow their lengths.

pub fn mode_of(input: &[u8]) -> (u8, &[u8]) {
    input.split_first().map_or((0, input), |(mode, rest)| (*mode, rest))
}

pub fn pieces(mut bytes: &[u8]) -> Vec<&[u8]> {
    let next = || {
        let (length, rest) = bytes.split_first_chunk()?;
        let piece;
        (piece, bytes) = rest.split_at(usize::from(u16::from_le_bytes(*length)).min(rest.len()));
        Some(piece)
    };
    std::iter::from_fn(next).collect()
}

pub fn of_pieces(mode: u8, pieces: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut input = vec![mode];
    for piece in pieces.iter().map(AsRef::as_ref) {
        input.extend(u16::try_from(piece.len()).expect("a sample is small").to_le_bytes());
        input.extend(piece);
    }
    input
}

/// Makes the last four bytes the CRC32C of the others.
pub fn seal(bytes: &mut [u8]) {
    if let Some((covered, checksum)) = bytes.split_last_chunk_mut() {
        *checksum = crc32c::crc32c(covered).to_le_bytes();
    }
}
