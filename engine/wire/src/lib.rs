//! Connections between gfs processes: bulk frames and capnp-rpc over the seam, with their credentials,
//! limits and log.
//!
//! A caller reaches a master through a [`MasterLink`], and a chunkserver through a [`Connection`]
//! from its pool of [`Peers`]. A server's [`Gate`] gives each connection a [`Pass`], and charges its
//! memory to the caller's [`Account`]. The server then reads requests from a [`bulk::Caller`] or an
//! [`rpc::Transport`], and notes them in its [`requests::RequestLog`]. [`Security`] adds TLS at both
//! ends, and a [`token::Claim`] says what the master allows a client to do to a chunk.
//!
//! Nothing here carries out a request. Internal to gfs: no stability is promised.

mod account;
mod address;
pub mod bulk;
mod gate;
mod inbox;
mod master_link;
mod outbox;
pub mod requests;
pub mod rpc;
pub mod security;
pub mod token;

use std::time::Duration;

pub use account::Account;
pub use address::{is_wildcard, resolve};
pub use bulk::{Connection, Peers, unexpected};
pub use gate::{Gate, Pass};
pub use master_link::{Login, MasterLink};
pub use security::Security;

/// A server drops a caller that stops for this long in the middle of a message, in either
/// direction, since the message holds memory.
pub const STUCK_AFTER: Duration = Duration::from_secs(10);
/// A server drops a caller that has had nothing under way for this long. It may have lost power.
const IDLE_AFTER: Duration = Duration::from_secs(600);
/// A timeout is counted in this many ticks, so that a pause of the waiting process itself, however
/// long, costs one tick and never condemns a peer.
const SILENT_TICKS_MAX: u32 = 4;
