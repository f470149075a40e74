//! The `gfs` command, the client library and real servers, as processes on loopback.
//!
//! `GFS_TEST_SEED=N` varies the random tests. `GFS_TEST_KEEP=1` keeps the folder of a test that
//! fails. What needs root is in tests/root/run.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod admin;
mod appends;
mod attributes;
mod bad_input;
mod crash;
mod damage;
mod dev;
mod docs;
mod failover;
mod floods;
mod formats;
mod health;
mod host;
mod identity;
mod intruder;
mod library;
mod master;
mod masters;
mod model;
mod namespace;
mod security;
mod settings;
mod snapshots;
mod soak;
mod streams;
mod trace;
mod transfer;
mod usage;

use gfs_tests::cluster::Setup;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// Just too much for a tiny file, so it takes a chunk.
const SMALL: usize = 5 * KIB;
const PROGRAM: &str = env!("CARGO_BIN_EXE_gfs-under-test");

fn setup() -> Setup {
    Setup::new(PROGRAM, env!("CARGO_TARGET_TMPDIR"))
}

/// Copies a local folder.
fn copy_tree(from: &std::path::Path, to: &std::path::Path) {
    std::fs::create_dir(to).unwrap();
    for (path, bytes) in gfs_tests::cluster::read_tree(from) {
        match bytes {
            Some(bytes) => std::fs::write(to.join(path), bytes).unwrap(),
            None => std::fs::create_dir(to.join(path)).unwrap(),
        }
    }
}
