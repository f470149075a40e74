//! Tests of the real host. `contract` holds on every back end: it runs here on whichever the
//! machine allows, and `fallbacks` runs it again on the other.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod child;
mod contract {
    mod files;
    mod sockets;
    mod tasks;
}
mod fallbacks;

use std::time::Duration;

/// Runs `test` on a real host, and fails it if it hangs.
fn on_host<T>(test: impl Future<Output = T>) -> T {
    let guarded = gfs_host::real::run(gfs_host::timeout(Duration::from_secs(120), test));
    guarded.expect("the host starts").expect("the test ends")
}

async fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        gfs_host::sleep(Duration::from_millis(1)).await;
    }
}

/// A folder on the build's disk if possible, since /tmp may refuse O_DIRECT.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).or_else(|_| tempfile::tempdir()).unwrap()
}

/// Aligned bytes that differ by position and by `seed`.
fn pattern(seed: usize, length: usize) -> bytes::Bytes {
    let bytes: Vec<u8> = (0..length).map(|i| (i % 251 + i / 4096 + seed * 7) as u8).collect();
    gfs_host::Buffer::copy_of(&bytes).freeze()
}
