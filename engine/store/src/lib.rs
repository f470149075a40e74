//! The replicas on one disk: its label, chunk files, checksums, journals and recovery.
//!
//! A [`Disk`] is split into one [`Volume`] for each shard. A volume's [`Replica`]s are read through a
//! [`Shared`] guard of their lock. An [`Exclusive`] guard applies a [`Change`], or installs a whole
//! copy that was built in a [`Draft`]. The store knows nothing of leases or peers.
//! docs/disk-format.md has the layout and the crash cases. Internal to gfs: no stability is
//! promised.

mod checkpoint;
mod descriptors;
mod device;
mod disk;
mod journal;
mod label;
mod layout;
mod options;
mod overlay;
mod replica;
mod reshard;
mod state;
mod table;
mod volume;
mod write;

pub use disk::Disk;
pub use gfs_host::fs::Space;
pub use label::{FORMAT_VERSION, format};
pub use layout::chunk_file;
pub use options::Options;
pub use replica::{Change, Replica};
pub use volume::{Draft, Exclusive, Health, Shared, Volume};

/// The unit of disk I/O. A power cut may garble any sector that is being written.
const SECTOR_BYTES: u64 = gfs_host::ALIGNMENT as u64;

fn sector_floor(offset: u64) -> u64 {
    offset - offset % SECTOR_BYTES
}

fn sector_ceiling(offset: u64) -> u64 {
    offset.next_multiple_of(SECTOR_BYTES)
}
