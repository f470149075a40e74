//! The first bytes of a group or an end marker.

use super::Position;

pub const HEADER_BYTES: usize = 32;
const GROUP: &[u8; 4] = b"GFSG";
const MARKER: &[u8; 4] = b"GFSE";

#[derive(Clone, Copy)]
pub struct Header {
    pub position: Position,
    /// An end marker has no body.
    pub body: Option<Body>,
}

#[derive(Clone, Copy)]
pub struct Body {
    pub length: u32,
    pub checksum: u32,
}

impl Header {
    pub fn encode(&self, secret: u64) -> [u8; HEADER_BYTES] {
        let body = self.body.unwrap_or(Body { length: 0, checksum: 0 });
        let mut bytes = [0; HEADER_BYTES];
        bytes[0..4].copy_from_slice(if self.body.is_some() { GROUP } else { MARKER });
        bytes[4..8].copy_from_slice(&body.length.to_le_bytes());
        bytes[8..16].copy_from_slice(&(secret ^ self.position.offset).to_le_bytes());
        bytes[16..24].copy_from_slice(&self.position.ordinal.to_le_bytes());
        bytes[24..28].copy_from_slice(&body.checksum.to_le_bytes());
        let salt = crc32c::crc32c(&secret.to_le_bytes());
        let salt = crc32c::crc32c_append(salt, &self.position.offset.to_le_bytes());
        let checksum = crc32c::crc32c_append(salt, &bytes[..28]);
        bytes[28..32].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The header that `bytes` start with, if it was written at `offset` under `secret`.
    pub fn decode(bytes: &[u8], secret: u64, offset: u64) -> Option<Self> {
        let bytes: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let word = |at: usize| bytes[at..].first_chunk().copied().map(u32::from_le_bytes);
        let body = match bytes.first_chunk()? {
            GROUP => Some(Body { length: word(4)?, checksum: word(24)? }),
            MARKER => None,
            _ => return None,
        };
        let ordinal = u64::from_le_bytes(*bytes[16..].first_chunk()?);
        let header = Self { position: Position { offset, ordinal }, body };
        let is_possible = ordinal <= offset / gfs_host::ALIGNMENT as u64;
        (is_possible && header.encode(secret) == *bytes).then_some(header)
    }
}
