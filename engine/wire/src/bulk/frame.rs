//! One frame: a checksummed header, then the payload that it describes.

use std::io;

use bytes::Bytes;
use gfs_schema::bulk::Part;
use gfs_schema::limits::{BLOCK_BYTES, HEADER_BYTES_MAX, MUTATION_BYTES_MAX, PUSH_PIECE_BYTES};
use gfs_schema::{Message, Payload, Piece};

use crate::Account;
use crate::inbox::{Inbox, malformed};

/// Below this, copying bytes costs less than giving them a buffer or a send vector of their own.
const COPY_BYTES_MAX: usize = 2 << 10;
/// A header up to this size counts as part of its connection.
const FREE_HEADER_BYTES: usize = 8 << 10;

pub fn parts_of(payload: &Payload) -> Vec<Part> {
    let part = |piece: &Piece| Part { length: piece.bytes.len() as u32, checksum: piece.checksum };
    payload.pieces().iter().map(part).collect()
}

pub fn pulse() -> Vec<Bytes> {
    vec![Bytes::from_static(&[0; 8])]
}

pub fn encode(header: &impl Message, payload: Payload) -> Vec<Bytes> {
    let header = header.encode();
    let size = (header.len() as u32).to_le_bytes();
    let mut copied = [&size[..], &crc32c::crc32c(&header).to_le_bytes(), &header].concat();
    let mut frame = Vec::with_capacity(payload.pieces().len() + 1);
    for piece in payload.into_pieces() {
        if piece.bytes.len() <= COPY_BYTES_MAX {
            copied.extend_from_slice(&piece.bytes);
            continue;
        }
        if !copied.is_empty() {
            frame.push(std::mem::take(&mut copied).into());
        }
        frame.push(piece.bytes);
    }
    if !copied.is_empty() {
        frame.push(copied.into());
    }
    frame
}

/// Reads a frame's header. Returns `None` for a pulse.
pub async fn header<M: Message>(
    inbox: &mut Inbox,
    account: Option<&Account>,
) -> io::Result<Option<M>> {
    let (size, checksum) = (inbox.number().await? as usize, inbox.number().await?);
    if size > HEADER_BYTES_MAX {
        return Err(malformed(format!(
            "a frame declares a header of {size} bytes, and the limit is {HEADER_BYTES_MAX}"
        )));
    }
    let _charge = match account {
        Some(account) if size > FREE_HEADER_BYTES => Some(account.receive(size).await),
        _ => None,
    };
    let mut bytes = Vec::new();
    inbox.extend(&mut bytes, size).await?;
    if crc32c::crc32c(&bytes) != checksum {
        return Err(malformed("a frame's header fails its checksum"));
    }
    if size == 0 {
        return Ok(None);
    }
    let header = M::decode(&bytes);
    header.map(Some).map_err(|error| malformed(format!("a frame's header is malformed: {error}")))
}

pub fn payload_bytes(parts: &[Part]) -> io::Result<u64> {
    if parts.iter().any(|part| !(1..=BLOCK_BYTES).contains(&part.length.into())) {
        return Err(malformed(format!("a frame's parts must have 1 to {BLOCK_BYTES} bytes")));
    }
    let total = parts.iter().map(|part| u64::from(part.length)).sum();
    if total > MUTATION_BYTES_MAX {
        return Err(malformed(format!(
            "a frame declares a payload of {total} bytes, and the limit is {MUTATION_BYTES_MAX}"
        )));
    }
    Ok(total)
}

/// Receives and verifies a payload, one buffer at a time.
pub async fn payload(inbox: &mut Inbox, mut parts: &[Part]) -> io::Result<Payload> {
    payload_bytes(parts)?;
    let mut payload = Payload::default();
    while !parts.is_empty() {
        let (mut count, mut size) = (0, 0);
        while let Some(part) = parts.get(count)
            && size + part.length as usize <= PUSH_PIECE_BYTES as usize
        {
            (count, size) = (count + 1, size + part.length as usize);
        }
        let mut bytes = if size <= COPY_BYTES_MAX {
            let mut small = Vec::with_capacity(size);
            inbox.extend(&mut small, size).await?;
            Bytes::from(small)
        } else {
            inbox.aligned(size).await?.freeze()
        };
        for part in &parts[..count] {
            let bytes = bytes.split_to(part.length as usize);
            let piece = Piece { bytes, checksum: part.checksum };
            if !piece.is_intact() {
                return Err(malformed("a frame's payload fails its checksum"));
            }
            payload.push(piece);
        }
        parts = &parts[count..];
    }
    Ok(payload)
}
