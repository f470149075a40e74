//! A cluster's certificate authority, and the commands that issue and revoke its credentials.

mod authority;
pub(crate) mod command;

pub use authority::{Authority, Issued, Wanted};
