//! A file mapped into memory, for reading.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use memmap2::{Advice, Mmap, UncheckedAdvice};
use rustix::mm::{mlock, munlock};

use super::workers::DISKS;

/// While the kernel works on a mapping, other threads cannot grow the heap. So it gets this much
/// at a time.
const SLICE_BYTES: usize = 4 << 20;

/// The map is present until it is dropped.
struct Mapping(Option<(Mmap, Arc<File>)>);

fn slices(map: &Mmap) -> impl Iterator<Item = (usize, usize)> {
    (0..map.len()).step_by(SLICE_BYTES).map(|start| (start, SLICE_BYTES.min(map.len() - start)))
}

/// Blocks until the whole file is in memory, and locks as much there as the process may.
pub fn map(file: Arc<File>) -> io::Result<Bytes> {
    // Keeps `free_gently` off it. Where there are no locks, that does nothing.
    let _ = file.lock_shared();
    // SAFETY: callers of `File::map` never write to the file again.
    let map = unsafe { Mmap::map(&*file) }?;
    // Where the file system has them, huge pages make this and every later search quicker.
    let _ = map.advise(Advice::HugePage);
    let mut scratch = Vec::new();
    for (start, length) in slices(&map) {
        // Touching a page that cannot be read would be a SIGBUS. A read says what is wrong, and
        // also serves kernels that lack this advice.
        if map.advise_range(Advice::PopulateRead, start, length).is_err() {
            scratch.resize(length, 0);
            file.read_exact_at(&mut scratch, start as u64)?;
        }
        // SAFETY: the range is mapped, and locking changes none of it.
        let _ = unsafe { mlock(map[start..].as_ptr().cast_mut().cast(), length) };
    }
    Ok(Bytes::from_owner(Mapping(Some((map, file)))))
}

/// Empties a file that has no name and no other mapping. Freeing all of its blocks at once can hold up
/// every sync on the disk for tenths of a second, as when the file system discards them.
fn free_gently(file: File) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.nlink() == 0 && file.try_lock().is_ok() {
        // A power cut must not bring its name back.
        let last_path = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        File::open(last_path.parent().ok_or(io::ErrorKind::NotFound)?)?.sync_all()?;
        for slice in (1..metadata.len().div_ceil(SLICE_BYTES as u64)).rev() {
            let start = Instant::now();
            file.set_len(slice * SLICE_BYTES as u64)?;
            std::thread::sleep(start.elapsed());
        }
    }
    Ok(())
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |(map, _)| map)
    }
}

impl Drop for Mapping {
    /// Unmapping takes long, and longer if it frees a file that was removed.
    fn drop(&mut self) {
        let Some((map, file)) = self.0.take() else { return };
        // If no thread can be had, the job is dropped here, which unmaps it too.
        let _ = DISKS.queue(Box::new(move || {
            for (start, length) in slices(&map) {
                // SAFETY: the range is mapped, and nothing borrows the map any more.
                unsafe {
                    let _ = munlock(map[start..].as_ptr().cast_mut().cast(), length);
                    let _ = map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, length);
                }
            }
            drop(map);
            drop(Arc::into_inner(file).map(free_gently));
        }));
    }
}
