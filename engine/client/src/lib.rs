//! The Rust client of gfs.
