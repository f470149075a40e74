//! The gfs command.
