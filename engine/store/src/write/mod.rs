//! Working out what a set of writes does to a chunk's sectors and checksums. No I/O happens here.

mod align;
mod patch;
mod plan;

pub use align::aligned;
pub use plan::{Outcome, Plan};
