//! The names of a disk's files, and the salts of its logs.

use std::path::{Path, PathBuf};

use gfs_schema::ChunkHandle;

pub const CHUNKS: &str = "chunks";
/// A name with a higher epoch or generation is not ours.
const COUNT_END: u64 = 1 << 63;

/// The file that holds a replica's bytes, on the disk at `dir`.
pub fn chunk_file(dir: &Path, handle: ChunkHandle) -> PathBuf {
    dir.join(CHUNKS).join(handle.to_string())
}

/// A draft lies beside the chunk files, so that it becomes one by a rename within one folder.
pub fn draft_file(dir: &Path, handle: ChunkHandle, draft: u64) -> PathBuf {
    dir.join(CHUNKS).join(format!("{handle}.draft-{draft:016x}"))
}

/// The chunk that a name in the chunks folder belongs to, and which draft of it, if any.
pub fn parse_chunk_name(name: &str) -> Option<(ChunkHandle, Option<u64>)> {
    let number = |text: &str| {
        let canonical =
            text.len() == 16 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        u64::from_str_radix(text, 16).ok().filter(|_| canonical)
    };
    Some(match name.split_once(".draft-") {
        Some((handle, draft)) => (ChunkHandle(number(handle)?), Some(number(draft)?)),
        None => (ChunkHandle(number(name)?), None),
    })
}

/// One division of a disk into shards. Each has a folder, and the highest epoch counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Division {
    pub epoch: u64,
    pub shards: usize,
}

impl Division {
    /// The folder of a division that is still being written.
    pub const UNFINISHED: &str = "meta.new";

    pub fn name(self) -> String {
        format!("meta-{}-{}", self.epoch, self.shards)
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (epoch, shards) = name.strip_prefix("meta-")?.split_once('-')?;
        let division = Self { epoch: epoch.parse().ok()?, shards: shards.parse().ok()? };
        let is_possible =
            (1..=usize::from(u16::MAX)).contains(&division.shards) && division.epoch < COUNT_END;
        (is_possible && division.name() == name).then_some(division)
    }
}

/// The checkpoints and journals of one shard.
#[derive(Clone)]
pub struct ShardFiles {
    pub dir: PathBuf,
    shard: usize,
    secret: u64,
}

impl ShardFiles {
    pub fn new(dir: PathBuf, disk_secret: u64, division: Division, shard: usize) -> Self {
        Self { dir, shard, secret: mix(mix(disk_secret, division.epoch), shard as u64) }
    }

    pub fn journal(&self, generation: u64) -> PathBuf {
        self.dir.join(format!("journal-{}-{}", self.shard, generation % 2))
    }

    pub fn journal_secret(&self, generation: u64) -> u64 {
        mix(mix(self.secret, 0), generation)
    }

    pub fn checkpoint(&self, generation: u64) -> PathBuf {
        self.dir.join(format!("checkpoint-{}-{generation}", self.shard))
    }

    pub fn checkpoint_secret(&self, generation: u64) -> u64 {
        mix(mix(self.secret, 1), generation)
    }

    /// The generation of `name`, if it is one of this shard's checkpoints.
    pub fn parse_checkpoint(&self, name: &str) -> Option<u64> {
        let number = name.strip_prefix(&format!("checkpoint-{}-", self.shard))?;
        number.parse().ok().filter(|it: &u64| *it < COUNT_END && it.to_string() == number)
    }

    /// Holds the space for the next checkpoint.
    pub fn spare(&self) -> PathBuf {
        self.dir.join(format!("spare-{}", self.shard))
    }
}

/// For one `secret`, different values give different results, as both steps can be undone.
fn mix(secret: u64, value: u64) -> u64 {
    (secret ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
}
