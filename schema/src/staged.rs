//! What the master and the chunkservers must agree on about a staged chunk.

use crate::Serial;
use crate::master::{Change, Staged};

impl Serial {
    /// The serial of a staged chunk with this length and CRC32C. A client could store other bytes on one
    /// of a ticket's disks, and that replica must never count as current. So the serial follows from the
    /// bytes. It is even, so that neither does such a replica look one batch behind.
    pub fn of_staged(length: u64, checksum: u32) -> Self {
        Self(2 * (1 + u64::from(crc32c::crc32c_append(checksum, &length.to_le_bytes()))))
    }
}

impl Change {
    /// The staged chunk that it attaches, if it attaches one.
    pub fn staged_mut(&mut self) -> Option<&mut Staged> {
        match self {
            Self::PutStaged { chunk, .. } | Self::WriteStaged { chunk, .. } => Some(chunk),
            _ => None,
        }
    }
}
