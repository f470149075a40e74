//! Writes, appends and truncations: one ordered pipeline for each open file (§3.1 to §3.3).
//!
//! Callers put mutations into the `intake`. The `pipeline` takes them out, finds their chunk among
//! its `leases`, and makes one `attempt` after another until each outcome is known. Writes to a
//! `small` file need no lease.

mod attempt;
mod data;
mod doubts;
mod intake;
mod leases;
mod mutation;
mod pipeline;
mod push;
mod room;
mod small;
mod voiding;

pub use data::Data;
pub use doubts::Doubts;
pub use intake::{Intake, Reshape};
pub use mutation::Receipt;
pub use pipeline::run;
pub use small::Limits;
pub use voiding::TinyDoubts;

/// The size of the writes that a long one is cut into, and that short ones are joined into.
pub const WRITE_BYTES_MAX: usize = 1 << 20;
