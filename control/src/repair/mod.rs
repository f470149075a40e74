//! Keeps every chunk at its goal (§4.3).
//!
//! Whatever may have changed a chunk's health puts it up for review. `assess` says what it needs,
//! `queue` keeps those in need in order, `schedule` starts jobs within the limits, `job` carries
//! them out, and `rebalance` finds moves when there is nothing better to do.

mod assess;
mod job;
mod queue;
mod rebalance;
mod schedule;

pub use assess::Need;
pub use queue::Repairs;
