//! One module for each kind of load. Each returns a [`crate::report::Report`].
//!
//! A workload that is compared is one function of a [`crate::contender::Contender`], given to
//! [`crate::compare::Field::compare`].

pub mod append;
pub mod calibrate;
pub mod connections;
pub mod everyday;
pub mod failover;
pub mod files;
pub mod follow;
pub mod master;
pub mod pipeline;
pub mod python;
pub mod read;
pub mod replay;
pub mod restart;
pub mod write;
