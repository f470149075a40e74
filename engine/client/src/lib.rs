//! The Rust client of gfs.
//!
//! ```no_run
//! # fn main() -> gfs_client::Result<()> {
//! use gfs_client::{Config, OpenOptions, blocking::Client};
//!
//! let client = Client::connect(Config::from_env()?)?;
//! let log = client.open_with("/events.log", OpenOptions::new().create(true))?;
//! let offset = log.append(b"it happened\n")?;
//! # Ok(()) }
//! ```
//!
//! A [`Client`] connects with a [`Config`], works on names, and opens each [`File`]. A [`Draft`] is a
//! file that gets its name only when it is whole, and a [`Follower`] reads a file as it grows.
//!
//! These are async and work on any executor, since the I/O happens on a thread
//! of the client's own. [`blocking`] has the same calls and the `std::io` traits. [`records`]
//! frames binary records.
//!
//! A path is bytes: `/`, then names separated by `/`. Symbolic links, `.` and `..` work as on Linux,
//! within the cluster. Every call retries until [`Config::deadline`] has passed.
//!
//! Whatever these pages show keeps working in later releases. What they hide is internal to gfs.
#![warn(missing_docs)]

mod acl;
mod admin;
pub mod blocking;
mod budget;
mod check;
mod client;
mod config;
mod draft;
mod error;
mod file;
mod holes;
mod locks;
mod master;
mod metadata;
mod mutate;
mod nearness;
mod nodes;
mod options;
mod put;
mod read;
pub mod records;
mod remote;
mod resolve;
mod session;
mod sharing;
mod space;
mod staging;
mod trash;
mod tree;

pub use bytes::Bytes;
#[doc(hidden)]
pub use check::{ChunkCheck, FileCheck, ReplicaFault};
pub use client::Client;
pub use config::Config;
pub use draft::Draft;
pub use error::{Error, ErrorKind, Result};
pub use file::{File, PendingAppend};
pub use gfs_schema::{FileId, SessionId};
pub use locks::{Lock, LockMode};
pub use metadata::{DirEntry, Matches, Metadata, NodeKind, Page};
pub use nodes::{Extended, ExtendedChange, NewNode, path_in};
pub use options::{Attributes, OpenOptions, RemoveOptions};
pub use read::{Followed, Follower, Scan};
pub use space::{Quota, Space, Usage};
pub use trash::TrashEntry;

/// The limits that are the same in every cluster. A later release may raise them.
pub mod limits {
    pub use gfs_schema::limits::{GROUPS_MAX, NAME_BYTES_MAX, OPEN_FILES_MAX, PATH_BYTES_MAX};
}

/// The protocol's own types, for the hidden calls.
#[doc(hidden)]
pub mod cluster {
    pub use gfs_schema::cluster::{DiskInfo, DiskState};
    pub use gfs_schema::common::{Replica, User};
    pub use gfs_schema::master::{
        Acl, AclGrant, Acls, CloneLimits, ClusterInfo, Condition, DiskStatus, JobStatus, Location,
        MasterStatus, Order, Role, ServerStatus, Status,
    };
    pub use gfs_schema::{ChunkHandle, CredentialId, DiskId, MemberId, Version};
}
