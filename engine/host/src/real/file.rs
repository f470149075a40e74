//! An open file: whole reads and writes, made of transfers that may each fall short.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::{Advice, AtFlags, FallocateFlags, StatxFlags, fadvise, fallocate, statx};
use rustix::io::{Errno, ReadWriteFlags, retry_on_intr};

use super::ring::Ring;
use super::transfer::{Action, Remainder, Transfer};
use super::workers::DISKS;
use crate::fs::{File, Pending};
use crate::{ALIGNMENT, Buffer, is_aligned};

/// How often in a row a read or write may be interrupted before that counts as a failure.
const INTERRUPTIONS_MAX: usize = 100;

#[derive(Clone)]
pub struct RealFile {
    pub file: Arc<std::fs::File>,
    pub direct: bool,
    /// If the thread has no ring, transfers go to the disk threads.
    pub ring: Option<Rc<Ring>>,
}

impl RealFile {
    /// Moves as many bytes as one system call will.
    async fn step(&self, mut transfer: Transfer) -> io::Result<(Transfer, usize)> {
        // A sync that failed may have lost data, and a second one would hide that.
        // A write that syncs may be repeated, since it brings its data again.
        let mut retries = if let Action::Sync = transfer.action { 0 } else { INTERRUPTIONS_MAX };
        let mut cancellations = 0;
        loop {
            let moved;
            (transfer, moved) = match &self.ring {
                Some(ring) => ring.perform(transfer).await,
                None => DISKS.run(|| Ok(transfer.perform())).await?,
            };
            match moved {
                // The kernel could not start a thread for it, so it never ran. The disk is not to blame.
                Err(error) if Errno::from_io_error(&error) == Some(Errno::CANCELED) => {
                    cancellations += 1;
                    if cancellations > INTERRUPTIONS_MAX {
                        return Err(io::Error::new(ErrorKind::OutOfMemory, error));
                    }
                }
                Err(error) if retries > 0 && is_interruption(&error) => retries -= 1,
                moved => return Ok((transfer, moved?)),
            }
        }
    }

    fn transfer(&self, offset: u64, action: Action) -> Transfer {
        Transfer { file: self.file.clone(), offset, action }
    }

    /// Alignment is checked here so that a mistake shows on disks with smaller sectors too.
    fn check(&self, offset: u64, length: usize, memory_is_aligned: bool) -> io::Result<()> {
        let aligned = memory_is_aligned
            && offset.is_multiple_of(ALIGNMENT as u64)
            && length.is_multiple_of(ALIGNMENT);
        let fault = if offset.saturating_add(length as u64) > i64::MAX as u64 {
            "lie beyond the largest possible file"
        } else if self.direct && !aligned {
            "are not aligned for direct I/O"
        } else {
            return Ok(());
        };
        Err(io::Error::new(ErrorKind::InvalidInput, format!("{length} bytes at {offset} {fault}")))
    }

    async fn read(self, offset: u64, length: usize) -> io::Result<Buffer> {
        self.check(offset, length, true)?;
        let buffer = Buffer::with_capacity(length);
        let mut transfer = self.transfer(offset, Action::Read { buffer, length });
        while transfer.offset < offset + length as u64 {
            let count;
            (transfer, count) = self.step(transfer).await?;
            // A direct read stops inside a sector only at the end of the file.
            if count == 0 || (self.direct && !count.is_multiple_of(ALIGNMENT)) {
                break;
            }
        }
        let Action::Read { buffer, .. } = transfer.action else { unreachable!("it was a read") };
        Ok(buffer)
    }

    async fn write(self, offset: u64, parts: Vec<Bytes>, flags: ReadWriteFlags) -> io::Result<()> {
        let length = parts.iter().map(Bytes::len).sum();
        self.check(offset, length, parts.iter().all(|part| part.is_empty() || is_aligned(part)))?;
        let mut transfer =
            self.transfer(offset, Action::Write { rest: Remainder::new(parts), flags });
        while transfer.offset < offset + length as u64 {
            let count;
            (transfer, count) = self.step(transfer).await?;
            if count == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }

    fn on_worker<T: Send + 'static>(
        &self,
        call: impl FnOnce(&std::fs::File) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let file = self.file.clone();
        Box::pin(DISKS.run(move || call(&file)))
    }
}

fn is_interruption(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock)
}

fn allocate(file: &std::fs::File, length: u64) -> io::Result<()> {
    if length == 0 {
        return Ok(());
    }
    match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, length)) {
        // Such a file system reserves nothing, but the length can still be as promised.
        Err(Errno::OPNOTSUPP) if file.metadata()?.len() < length => file.set_len(length),
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

impl File for RealFile {
    fn read_at(&self, offset: u64, length: usize) -> Pending<Buffer> {
        Box::pin(self.clone().read(offset, length))
    }

    fn write_at(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()> {
        Box::pin(self.clone().write(offset, parts, ReadWriteFlags::empty()))
    }

    fn write_durably(&self, offset: u64, parts: Vec<Bytes>) -> Pending<()> {
        Box::pin(self.clone().write(offset, parts, ReadWriteFlags::DSYNC))
    }

    fn sync(&self) -> Pending<()> {
        let this = self.clone();
        Box::pin(async move { this.step(this.transfer(0, Action::Sync)).await.map(drop) })
    }

    fn length(&self) -> Pending<u64> {
        self.on_worker(|file| Ok(file.metadata()?.len()))
    }

    fn set_length(&self, length: u64) -> Pending<()> {
        self.on_worker(move |file| file.set_len(length))
    }

    fn allocate(&self, length: u64) -> Pending<()> {
        self.on_worker(move |file| allocate(file, length))
    }

    fn map(&self) -> Pending<Bytes> {
        let file = self.file.clone();
        Box::pin(DISKS.run(move || super::mapping::map(file)))
    }

    fn evict(&self) -> Pending<()> {
        self.on_worker(|file| Ok(fadvise(file, 0, None, Advice::DontNeed)?))
    }

    fn is_unlinked(&self) -> bool {
        // With this flag even a network file system answers from memory.
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        statx(&*self.file, "", flags, StatxFlags::NLINK)
            .is_ok_and(|it| it.stx_mask & StatxFlags::NLINK.bits() != 0 && it.stx_nlink == 0)
    }

    fn is_at(&self, path: &Path) -> Pending<bool> {
        let path = path.to_owned();
        self.on_worker(move |file| match std::fs::metadata(path) {
            Ok(named) => {
                file.metadata().map(|own| (own.dev(), own.ino()) == (named.dev(), named.ino()))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        })
    }
}
