//! Internal to gfs: the simulator and whole-system tests.
//!
//! [`sim`] runs the shipped servers and clients on simulated machines, with faults drawn from a seed.
//! A [`cluster::Setup`] starts a [`cluster::Cluster`] of real processes, on which each
//! [`cluster::Run`] is one `gfs` command. [`raw`] has messages as bytes, for callers that break the rules.

pub mod cluster;
pub mod raw;
pub mod sim;
