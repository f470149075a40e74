//! The bounds of the protocol. docs/limits.md states them for users.

/// The unit of checksums.
pub const BLOCK_BYTES: u64 = 64 << 10;
/// A chunk size is a multiple of this, and at least this.
pub const CHUNK_BYTES_MIN: u64 = 4 << 10;
pub const CHUNK_BYTES_MAX: u64 = 256 << 20;
pub const CHUNK_BYTES_DEFAULT: u64 = 64 << 20;
pub const FILE_BYTES_MAX: u64 = i64::MAX as u64;

/// The largest write or append.
pub const MUTATION_BYTES_MAX: u64 = 16 << 20;
/// The most that one request can read.
pub const READ_BYTES_MAX: u64 = 4 << 20;
/// Data is pushed, forwarded and buffered in pieces of at most this size.
pub const PUSH_PIECE_BYTES: u64 = 256 << 10;
/// The mutations of one producer whose outcomes may be unknown at once.
pub const PRODUCER_WINDOW: u64 = 16;
/// A chunk is sealed short rather than take appends from more producers.
pub const APPENDERS_PER_CHUNK_MAX: usize = 4096;
/// Beyond this, a chunk forgets the sequence number of its least recent writer.
pub const WRITERS_PER_CHUNK_MAX: usize = 256;

/// A bulk frame's header, and a capnp-rpc message to a master.
pub const HEADER_BYTES_MAX: usize = 1 << 20;

/// The masters of a cluster, and those of them that vote.
pub const MASTERS_MAX: usize = 16;
pub const VOTERS_MAX: usize = 7;

/// The groups of one user.
pub const GROUPS_MAX: usize = 256;
pub const REVOCATIONS_MAX: usize = 65_536;

/// The longest name in a directory.
pub const NAME_BYTES_MAX: usize = 255;
/// A path, with its slashes.
pub const PATH_BYTES_MAX: usize = 4096;
/// The levels below the root at which a directory can be put. No path from the root reaches further.
pub const DEPTH_MAX: usize = PATH_BYTES_MAX / 2;
/// The names of one file.
pub const LINKS_MAX: u32 = 1024;
/// The extended attributes of one node, and their names and values together.
pub const EXTENDED_MAX: usize = 256;
pub const EXTENDED_BYTES_MAX: usize = 64 << 10;
pub const SESSIONS_MAX: usize = 16_384;
pub const LOCKS_MAX: usize = 1 << 20;
pub const LOCKS_PER_FILE_MAX: usize = 16_384;
/// Those of one user in one lock session, and in all. User 0 has only the first limit.
pub const LOCKS_PER_CALLER_MAX: usize = 16_384;
pub const LOCKS_PER_USER_MAX: usize = LOCKS_MAX / 4;
/// Below feature level 2, these are the limits on locks in a cluster and in a lock session.
pub const LOCKS_AT_LEVEL_1_MAX: [usize; 2] = [16_384, 4096];
/// The locks that one lock session waits for.
pub const LOCK_WAITS_MAX: usize = 4096;
/// The users and groups that one ACL names.
pub const ACL_GRANTS_MAX: usize = 512;
/// The files that one lock session keeps from leaving the trash.
pub const OPEN_FILES_MAX: usize = 65_536;
pub const GLOB_BYTES_MAX: usize = 1024;
pub const GOAL_DEFAULT: u8 = 3;
pub const GOAL_MAX: u8 = 8;
/// The permission bits, with set-user-id, set-group-id and sticky.
pub const MODE_MAX: u16 = 0o7777;
pub const LIST_ENTRIES_MAX: u32 = 1000;
pub const LOCATE_CHUNKS_MAX: u32 = 256;
/// The tickets that one call gives.
pub const TICKETS_MAX: u32 = 64;
/// The chunks that one `punch` takes out of a file.
pub const PUNCH_CHUNKS_MAX: usize = 256;
/// The chunks that one `share` adds to a file.
pub const SHARE_CHUNKS_MAX: usize = 256;

/// The largest record of a cluster with chunks of `chunk_bytes`.
pub fn record_bytes_max(chunk_bytes: u64) -> u64 {
    (chunk_bytes / 4).min(MUTATION_BYTES_MAX)
}

/// The most bytes that a file keeps at the master, in a cluster with chunks of `chunk_bytes`.
pub fn tiny_bytes_max(chunk_bytes: u64) -> u64 {
    (chunk_bytes / 4).min(4 << 10)
}

/// The most bytes that a ticket lets a client stage, in a cluster with chunks of `chunk_bytes`.
pub fn staged_bytes_max(chunk_bytes: u64) -> u64 {
    chunk_bytes.min(256 << 10)
}

/// The fewest replicas that a mutation may be acknowledged on.
pub fn replicas_min(goal: u8) -> usize {
    usize::from(goal.min(2))
}
