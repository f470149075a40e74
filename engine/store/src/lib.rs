//! Internal to gfs: the replicas on one disk.
