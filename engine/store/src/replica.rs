//! What is kept in memory about a replica, and how a caller changes it.

use std::collections::BTreeMap;

use gfs_schema::common::Mark;
use gfs_schema::disk::Image;
use gfs_schema::limits::{BLOCK_BYTES, CHUNK_BYTES_MAX};
use gfs_schema::replica::{Producer, ReplicaState};
use gfs_schema::{ChunkHandle, Payload, ProducerId};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replica {
    pub state: ReplicaState,
    /// A CRC32C for each block. The last covers only the bytes up to the length.
    pub checksums: Vec<u32>,
    pub producers: BTreeMap<ProducerId, Producer>,
}

/// One atomic step of a replica.
#[derive(Clone, Debug, Default)]
pub struct Change {
    /// The new state. A lower length cuts the replica, and what no write fills of a higher one is
    /// a hole. `damaged` and `outcomes_forgotten` stay set once they are.
    pub state: ReplicaState,
    /// Offsets and bytes, applied in order. They must end within the new length.
    pub writes: Vec<(u64, Payload)>,
    /// Added or replaced, after `dropped` have gone.
    pub producers: Vec<Producer>,
    pub dropped: Vec<ProducerId>,
    pub mark: Mark,
}

pub(crate) fn block_count(length: u64) -> usize {
    length.div_ceil(BLOCK_BYTES) as usize
}

impl Replica {
    /// Ties a journalled update to the replica that it was made for, so that replay can go on
    /// beyond damage and skip just the updates whose predecessors are lost.
    pub(crate) fn fingerprint(&self) -> u32 {
        let ReplicaState { version, fence, serial, length, .. } = self.state;
        let numbers = [version.0, fence.0, serial.0, length].map(u64::to_le_bytes);
        crc32c::crc32c_append(crc32c::crc32c(numbers.as_flattened()), &self.checksum_bytes())
    }

    fn checksum_bytes(&self) -> Vec<u8> {
        let words: Vec<[u8; 4]> = self.checksums.iter().map(|sum| sum.to_le_bytes()).collect();
        words.into_flattened()
    }

    /// Whether it has a possible length, and a checksum for each block.
    pub(crate) fn is_well_formed(&self) -> bool {
        self.state.length <= CHUNK_BYTES_MAX
            && self.checksums.len() == block_count(self.state.length)
    }

    pub(crate) fn to_image(&self, handle: ChunkHandle) -> Image {
        Image {
            handle,
            state: self.state.clone(),
            checksums: self.checksum_bytes().into(),
            producers: self.producers.values().cloned().collect(),
        }
    }

    pub(crate) fn from_image(image: Image) -> Option<Self> {
        let words = image.checksums.as_chunks().0;
        let replica = Self {
            state: image.state,
            checksums: words.iter().copied().map(u32::from_le_bytes).collect(),
            producers: image.producers.into_iter().map(|entry| (entry.id, entry)).collect(),
        };
        replica.is_well_formed().then_some(replica)
    }
}
