//! A file held in memory, so that reading its bytes never waits for the disk and never fails.
//!
//! The file is mapped and locked if the process may lock that much. Otherwise it is copied into
//! anonymous memory, since the kernel could evict a page that is not locked: the next reader would
//! block on the disk, and die of SIGBUS if that read failed. Both take the same resident memory.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{Arc, Once};
use std::time::Instant;

use bytes::Bytes;
use memmap2::{Advice, Mmap, MmapMut, UncheckedAdvice};
use rustix::mm::{mlock, munlock};

use super::workers::DISKS;
use crate::Logged;

/// While the kernel works on a mapping, other threads cannot grow the heap. So it gets this much
/// at a time.
const SLICE_BYTES: usize = 4 << 20;

/// The map is present until it is dropped.
struct Mapping(Option<(Mmap, Arc<File>)>);

fn slices(map: &Mmap) -> impl Iterator<Item = (usize, usize)> {
    (0..map.len()).step_by(SLICE_BYTES).map(|start| (start, SLICE_BYTES.min(map.len() - start)))
}

/// Blocks until the whole file is in memory.
pub fn map(file: Arc<File>) -> io::Result<Bytes> {
    // This lock keeps `free_gently` from emptying the file while it is in use.
    file.lock_shared().or_debug("cannot take a shared lock on a mapped file");
    let map = map_and_lock(&file).or_else(|error| {
        static ANNOUNCED: Once = Once::new();
        ANNOUNCED.call_once(|| {
            let advice = "raise `ulimit -l` to save the time that this takes";
            tracing::info!(event = "mapping_copied", %error, "copying a file that cannot be locked in memory; {advice}");
        });
        copy(&file)
    })?;
    Ok(Bytes::from_owner(Mapping(Some((map, file)))))
}

/// Locking reads each page in, and gives an error for one that cannot be read.
fn map_and_lock(file: &File) -> io::Result<Mmap> {
    // SAFETY: callers of `File::map` never write to the file again.
    let map = unsafe { Mmap::map(file) }?;
    // Where the file system has them, huge pages make this and every later search quicker.
    map.advise(Advice::HugePage).or_debug("cannot map a file with huge pages");
    for (start, length) in slices(&map) {
        // SAFETY: the range is mapped, and locking changes none of it.
        unsafe { mlock(map[start..].as_ptr().cast_mut().cast(), length) }?;
    }
    Ok(map)
}

fn copy(file: &File) -> io::Result<Mmap> {
    let length = usize::try_from(file.metadata()?.len()).map_err(io::Error::other)?;
    let mut copy = MmapMut::map_anon(length)?;
    copy.advise(Advice::HugePage).or_debug("cannot copy a file into huge pages");
    file.read_exact_at(&mut copy, 0)?;
    copy.make_read_only()
}

/// Gives the pages back a slice at a time, which leaves little for the unmapping itself to do.
fn release(map: Mmap) -> io::Result<()> {
    for (start, length) in slices(&map) {
        // SAFETY: the range is mapped, and nothing borrows the map any more.
        unsafe {
            munlock(map[start..].as_ptr().cast_mut().cast(), length)?;
            map.unchecked_advise_range(UncheckedAdvice::DontNeed, start, length)?;
        }
    }
    Ok(())
}

/// Empties a file that has no name and no other mapping. Freeing all of its blocks at once can hold up
/// every sync on the disk for tenths of a second, as when the file system discards them.
fn free_gently(file: File) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.nlink() == 0 && file.try_lock().is_ok() {
        // The folder is synced first, or a power cut could bring back the name of a cut file.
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
        let queued = DISKS.queue(Box::new(move || {
            release(map).or_debug("a mapping was released all at once");
            if let Some(file) = Arc::into_inner(file) {
                free_gently(file).or_debug("a removed file was freed all at once");
            }
        }));
        // A job that cannot be queued is dropped, which unmaps the file too.
        queued.or_debug("a mapping was released on the thread that dropped it");
    }
}
