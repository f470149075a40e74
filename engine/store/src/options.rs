//! The settings of a disk. Any of them may differ from one start to the next.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Options {
    /// The size of each of a volume's two journals. Journalled data stays in memory until its
    /// journal is recycled.
    pub journal_bytes: u64,
    /// An update that adds at least this much goes straight to the chunk file.
    pub direct_write_bytes_min: u64,
    /// Free space that replicas may not grow into.
    pub reserve_bytes: u64,
    /// A volume is stalled while an operation has been under way for longer than this.
    pub stall_after: Duration,
    /// The memory for append outcomes on one disk, beyond which sealed chunks forget theirs.
    pub outcome_bytes: u64,
    /// The idle chunk files that one volume keeps open. A low descriptor limit lowers it.
    pub open_files: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            journal_bytes: 16 << 20,
            direct_write_bytes_min: 128 << 10,
            reserve_bytes: 64 << 20,
            stall_after: Duration::from_secs(10),
            outcome_bytes: 32 << 20,
            open_files: 256,
        }
    }
}
