//! The replicas on one disk. Internal to gfs: no stability is promised.

pub mod groups;
