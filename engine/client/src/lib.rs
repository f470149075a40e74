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
//! [`Client`] and [`File`] are async and work on any executor, since the I/O happens on a thread
//! of the client's own. [`blocking`] has the same calls and the `std::io` traits. [`records`]
//! frames binary records.
//!
//! A path is bytes: `/`, then names separated by `/`. Every call retries until
//! [`Config::deadline`] has passed.
#![warn(missing_docs)]

pub mod blocking;
mod budget;
mod check;
mod client;
mod config;
mod draft;
mod error;
mod file;
mod locks;
mod master;
mod metadata;
mod mutate;
mod nearness;
mod nodes;
mod options;
mod read;
pub mod records;
mod remote;
mod session;
mod tree;

pub use bytes::Bytes;
pub use check::{ChunkCheck, FileCheck, ReplicaFault};
pub use client::Client;
pub use config::Config;
pub use draft::Draft;
pub use error::{Error, ErrorKind, Result};
pub use file::{File, PendingAppend};
pub use metadata::{DirEntry, Matches, Metadata, Page};
pub use nodes::{NewNode, path_in};
pub use options::{Attributes, OpenOptions, RemoveOptions};

/// What the master reports and takes orders in. These are the protocol's own types:
/// `schema/master.capnp` documents their fields, and they gain fields as it does.
pub mod cluster {
    pub use gfs_schema::cluster::{DiskInfo, DiskState, HostInfo, Load};
    pub use gfs_schema::common::{Chunk, Replica, User};
    pub use gfs_schema::master::{
        CloneLimits, ClusterInfo, Condition, DiskStatus, Extended, ExtendedChange, Location, Lock,
        LockMode, MasterStatus, NodeKind, Order, OtherCopy, Quota, Role, ServerStatus, Status,
        TrashEntry, Usage, Waiting,
    };
    pub use gfs_schema::{
        ChunkHandle, ClusterId, CredentialId, DiskId, FileId, MemberId, Serial, SessionId, Version,
    };
}
