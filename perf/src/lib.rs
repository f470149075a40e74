//! Benchmarks of gfs.
