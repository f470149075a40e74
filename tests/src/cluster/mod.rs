//! Support for the tests that run real servers and commands as processes.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod confinement;
mod data;
mod producers;
mod run;
mod setup;
mod wait;

pub use confinement::Confinement;
pub use data::{assert_same, flip_byte, random_bytes, read_tree, seeded};
pub use producers::{Producers, Receipts};
pub use run::{Finished, Run, Running, proc_status_bytes};
pub use setup::{Cluster, MASTER, Setup};
pub use wait::{PATIENCE, Stop, eventually, until};
