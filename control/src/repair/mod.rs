//! Keeps every chunk at its goal (§4.3).
//!
//! Whatever may have changed a chunk's health puts it up for review, which `sweep` works through.
//! `assess` says what it needs, `queue` keeps the most urgent in order and `backlog` the rest,
//! `schedule` starts jobs within the limits, `job` carries them out, and `rebalance` finds moves
//! when there is nothing better to do.

mod assess;
mod backlog;
mod job;
mod queue;
mod rebalance;
mod schedule;
mod sweep;

pub use assess::Need;
pub use queue::Repairs;
