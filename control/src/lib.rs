//! Internal to gfs: the master.
