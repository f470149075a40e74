//! A log file of aligned, checksummed groups of records. A chunkserver's journals and checkpoints
//! and the master's log are all framed in this way.
//!
//! A [`Writer`] appends groups from a [`Position`] on. A [`Scanner`] reads them back, one [`Step`] at
//! a time, and tells how the log came to its [`End`]. Internal to gfs: no stability is promised.
//!
//! A group starts on a sector boundary and is followed by an end marker, which the next group
//! overwrites. Nothing else is ever rewritten, so a power cut cannot harm an acknowledged group.
//! Each header is salted with its position and with a secret that the caller keeps for the file
//! and changes whenever it recycles it. So neither the bytes of a record nor the file's earlier
//! contents can pass for a group. All I/O is aligned, so the file may be opened direct.

mod header;
mod scan;
mod write;

pub use scan::{End, Scanner, Step};
pub use write::Writer;

use gfs_host::ALIGNMENT;

/// The room that a file needs after its last group.
pub const MARKER_BYTES: u64 = ALIGNMENT as u64;
/// Each record is preceded by its length.
pub const RECORD_PREFIX_BYTES: usize = 4;

/// Where a group starts. The default is the start of the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub offset: u64,
    /// The number of groups before it.
    pub ordinal: u64,
}

/// The room that a group takes whose records, with their prefixes, come to `body_bytes`.
pub fn group_bytes(body_bytes: usize) -> u64 {
    (header::HEADER_BYTES + body_bytes).next_multiple_of(ALIGNMENT) as u64
}
