//! Connections between gfs processes: bulk frames, and capnp-rpc over the seam.
//!
//! Nothing here knows what a request means. Internal to gfs: no stability is promised.

mod accept;
mod address;
pub mod bulk;
mod inbox;
mod master_link;
mod outbox;
pub mod rpc;

use std::time::Duration;

pub use accept::accept_for_ever;
pub use address::{is_wildcard, resolve};
pub use bulk::{Connection, Peers, unexpected};
pub use master_link::MasterLink;

/// A server drops a caller that stops for this long in the middle of a message, in either
/// direction, since the message holds memory.
pub const STUCK_AFTER: Duration = Duration::from_secs(10);
/// A server drops a caller that has had nothing under way for this long. It may have lost power.
const IDLE_AFTER: Duration = Duration::from_secs(600);
/// A timeout is counted in this many ticks, so that a pause of the waiting process itself, however
/// long, costs one tick and never condemns a peer.
const SILENT_TICKS_MAX: u32 = 4;
