//! Giving freed memory back to the kernel.
#![allow(unsafe_code)]

use std::io;
use std::time::Duration;

const TRIM_INTERVAL: Duration = Duration::from_secs(2);

/// glibc keeps all freed memory that lies below some that is in use, so a process would stay as
/// large as it was in its busiest moment. This has a thread return the free pages from now on.
pub fn keep_heap_trimmed() -> io::Result<()> {
    let keep_trimming = || {
        loop {
            std::thread::sleep(TRIM_INTERVAL);
            #[cfg(target_env = "gnu")]
            // SAFETY: it takes the allocator's own locks, and touches only free memory.
            unsafe {
                libc::malloc_trim(0);
            }
        }
    };
    std::thread::Builder::new().name("gfs-trim".into()).spawn(keep_trimming).map(drop)
}
