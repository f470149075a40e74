//! The whole-cluster simulator: the shipped master, chunkservers and client on simulated machines.
//!
//! [`run_seed`] draws a cluster, a workload and faults from a seed, and checks the promises.
//! [`Cluster`] alone serves scripted scenarios. docs/simulator.md is the manual.

mod audit;
mod batch;
mod cluster;
mod dice;
pub mod events;
mod faults;
pub mod levels;
mod masters;
mod model;
mod node;
mod plan;
mod promise;
mod replicas;
mod run;
mod workload;

pub use batch::{Batch, Failure, run_batch};
pub use cluster::{Cluster, Layout, eventually};
pub use dice::pattern;
pub use faults::fault_names;
pub use node::{Drive, Node};
pub use replicas::Inspector;
pub use run::{Outcome, run_seed};
