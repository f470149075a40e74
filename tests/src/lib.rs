//! Internal to gfs: the simulator and whole-system tests.

pub mod cluster;
pub mod raw;
pub mod sim;
