//! The allocator. A call to a server makes dozens of small allocations, which glibc scatters over a
//! large heap. mimalloc keeps them close together, and frees across threads without a lock.
#![allow(unsafe_code)]

use std::io;
use std::time::Duration;

use libmimalloc_sys::mi_collect;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// The allocator gives memory back only while it is busy, so an idle process would stay as large as
/// it was in its busiest moment. From now on this thread gives up its unused buffers and empty
/// pages, and another returns them to the kernel.
pub fn keep_trimmed() -> io::Result<()> {
    // SAFETY: it touches only free memory.
    let collect = |to_kernel| unsafe { mi_collect(to_kernel) };
    gfs_host::spawn(async move {
        loop {
            gfs_host::sleep(TRIM_INTERVAL).await;
            gfs_host::free_unwanted_buffers();
            collect(false);
        }
    });
    let keep_returning = move || {
        // Collecting does nothing on a thread that has never allocated, so this one does so once.
        drop(std::hint::black_box(Box::new(0)));
        loop {
            std::thread::sleep(TRIM_INTERVAL);
            collect(true);
        }
    };
    std::thread::Builder::new().name("gfs-trim".into()).spawn(keep_returning).map(drop)
}
