//! The checkers: what clients were told, and whether a correct cluster could have told them so.
//!
//! They do no I/O. Time is a [`Tick`], which orders everything that happens in a run.

pub mod ledger;
pub mod linearize;
pub mod namespace;
pub mod sheet;

pub type Tick = u64;

/// When an operation of unknown outcome ends: it may still take effect at any time.
pub const NEVER: Tick = Tick::MAX;
