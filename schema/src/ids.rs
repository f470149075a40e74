//! Each kind of 64-bit name has its own type. Zero means "none" in all of them.
//!
//! The client exports `FileId` and `SessionId`, so those two never change.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident: $format:literal, $radix:literal;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// Names nothing.
            pub const NONE: Self = Self(0);
            #[doc(hidden)]
            pub const MAX: Self = Self(u64::MAX);
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;
            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                const RADIX: u32 = $radix;
                u64::from_str_radix(text, RADIX).map(Self)
            }
        }
    )*};
}

ids! {
    /// Drawn at random when a cluster is formatted.
    ClusterId: "{:016x}", 16;
    /// Drawn at random when a disk is formatted.
    DiskId: "{:016x}", 16;
    /// A master. Drawn at random when its folder is formatted.
    MemberId: "{:016x}", 16;
    /// The serial number of a credential's certificate.
    CredentialId: "{:016x}", 16;
    /// A file or directory. Never reused.
    FileId: "{}", 10;
    /// A handle is never reused.
    ChunkHandle: "{:016x}", 16;
    /// Grows, in steps of any size, whenever a chunk's lease or members change.
    Version: "{}", 10;
    /// Counts the batches of mutations of one chunk.
    Serial: "{}", 10;
    /// One ordered stream of mutations, named at random by its client.
    ProducerId: "{:016x}", 16;
    /// Data pushed ahead of its mutation, named at random by its client.
    PushId: "{:016x}", 16;
    /// A lock session, named at random by its client.
    SessionId: "{:016x}", 16;
}

impl ChunkHandle {
    /// Which of a chunkserver's `shards` owns this chunk.
    pub fn shard(self, shards: usize) -> usize {
        (self.0 % shards as u64) as usize
    }
}

impl Serial {
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}
