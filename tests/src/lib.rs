//! Internal to gfs: the simulator and whole-system tests.
