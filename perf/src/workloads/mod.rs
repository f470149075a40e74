//! One module for each command. Each has a `run` that returns a [`crate::report::Report`].
//!
//! A workload that has a ceiling is one function of a [`crate::contender::Contender`], given to
//! [`crate::compare::Pair::compare`].

pub mod append;
pub mod connections;
pub mod failover;
pub mod master;
pub mod read;
pub mod restart;
pub mod write;
