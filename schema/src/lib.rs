//! The gfs protocol and stored records, with their ids, limits and errors.
//!
//! The .capnp files beside this crate are the public, documented protocol. For each file `x.capnp`
//! the build makes the stock bindings `x_capnp` and plain owned types `x`. Each plain type is a
//! [`Message`], and the parameters of each method are a [`Call`]. Any of them can fail with an
//! [`Error`]. Ids such as [`ChunkHandle`] and [`Version`] are types of their own, and file data
//! travels as a [`Payload`] of checksummed [`Piece`]s.
//!
//! The Rust here is internal to gfs: no stability is promised.

mod error;
mod ids;
pub mod level;
pub mod limits;
mod message;
mod payload;
mod staged;

pub use common::{Error, ErrorCode, Retry};
pub use error::Result;
pub use ids::{
    ChunkHandle, ClusterId, CredentialId, DiskId, FileId, MemberId, ProducerId, PushId, Serial,
    SessionId, Version,
};
pub use message::{Call, Message};
pub use payload::{Payload, Piece};

/// The public protocol's files, by name.
pub const FILES: [(&str, &str); 6] = [
    ("common.capnp", include_str!("../common.capnp")),
    ("master.capnp", include_str!("../master.capnp")),
    ("chunkserver.capnp", include_str!("../chunkserver.capnp")),
    ("cluster.capnp", include_str!("../cluster.capnp")),
    ("bulk.capnp", include_str!("../bulk.capnp")),
    ("replica.capnp", include_str!("../replica.capnp")),
];

include!(concat!(env!("OUT_DIR"), "/modules.rs"));
