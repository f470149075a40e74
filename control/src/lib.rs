//! Internal to gfs: the master.

pub mod state;
pub mod log;
pub use log::format;
