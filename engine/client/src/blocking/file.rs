//! The blocking handle to an open file, with a position.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::ops::{Deref, DerefMut, Range};

use bytes::{Buf, Bytes};
use gfs_schema::limits::BLOCK_BYTES;

use super::block_on;
use crate::{ErrorKind, PendingAppend, Result, Scan, read};

/// The most that is fetched beyond what a `read` asks for.
const FILL_BYTES_MAX: u64 = 1 << 20;
/// The most that one `read` returns.
const READ_BYTES_MAX: usize = 8 << 20;

/// An open [`crate::File`] with a position, which [`Read`], [`BufRead`], [`Write`] and [`Seek`] use.
///
/// `write` only queues its bytes. Call `flush` or [`Self::close`] to learn that they are durable.
///
/// Reads in a row fail with [`ErrorKind::Changed`] rather than go on in a file that another has
/// truncated, until a seek or a refresh. `read_to_end` and `read_to_string` are a [`Scan`].
#[derive(Debug)]
pub struct File {
    file: crate::File,
    position: u64,
    /// The bytes from `position` on.
    buffered: VecDeque<Bytes>,
    /// The count of the file's mutations when `buffered` was read.
    buffered_after: u64,
    /// What has been consumed since the last jump.
    streak_bytes: u64,
    /// The reader's counts of refreshes and of truncations at the last read since the last seek.
    counts: Option<(u64, u64)>,
}

impl From<crate::File> for File {
    fn from(file: crate::File) -> Self {
        Self {
            file,
            position: 0,
            buffered: VecDeque::new(),
            buffered_after: 0,
            streak_bytes: 0,
            counts: None,
        }
    }
}

macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("See [`crate::File::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $type),*) -> Result<$output> {
            block_on(self.file.$name($($argument),*))
        }
    )*};
}

impl File {
    /// The async handle to the same open file. Clone it to share the file between threads.
    pub fn as_async(&self) -> &crate::File {
        &self.file
    }

    forward! {
        fn size() -> u64;
        fn read_at(offset: u64, buffer: &mut [u8]) -> usize;
        fn read_bytes_at(offset: u64, length: usize) -> Vec<Bytes>;
        fn scan(range: Range<u64>) -> Scan;
        fn write_at(offset: u64, data: &[u8]) -> ();
        fn write_bytes_at(offset: u64, data: Bytes) -> ();
        fn append(record: &[u8]) -> u64;
        fn start_append(record: &[u8]) -> PendingAppend;
        fn set_len(size: u64) -> ();
        fn extend_to(size: u64) -> ();
        fn punch_hole(range: Range<u64>) -> ();
        fn next_data(offset: u64) -> Option<Range<u64>>;
        fn sync() -> ();
    }

    /// See [`crate::File::refresh`].
    pub fn refresh(&mut self) -> Result<u64> {
        self.buffered.clear();
        block_on(self.file.refresh())
    }

    /// See [`crate::File::wait_for_resize`].
    pub fn wait_for_resize(&mut self, size: u64) -> Result<u64> {
        self.buffered.clear();
        block_on(self.file.wait_for_resize(size))
    }

    /// See [`crate::File::close`].
    pub fn close(self) -> Result<()> {
        block_on(self.file.close())
    }

    /// Buffers at least one byte, unless the file ends here.
    fn fill(&mut self, wanted_bytes: usize) -> Result<()> {
        let mutations = self.file.mutation_count();
        if std::mem::replace(&mut self.buffered_after, mutations) != mutations {
            self.buffered.clear();
        }
        if !self.buffered.is_empty() {
            return Ok(());
        }
        let wanted = wanted_bytes.min(READ_BYTES_MAX) as u64;
        let reach = wanted.max(self.streak_bytes.min(FILL_BYTES_MAX));
        let length = reach + self.position.wrapping_add(reach).wrapping_neg() % BLOCK_BYTES;
        let piece = block_on(self.file.read_before_damage(self.position, length))?;
        let is_foreign = |(refreshes, truncations)| {
            refreshes == piece.refreshes && truncations != piece.truncations
        };
        if self.counts.is_some_and(is_foreign) {
            return Err(read::changed().at(self.file.path()));
        }
        self.counts = Some((piece.refreshes, piece.truncations));
        self.buffered = piece.parts.into();
        Ok(())
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        self.fill(buffer.len())?;
        let mut filled = 0;
        while let Some(part) = self.buffered.front().filter(|_| filled < buffer.len()) {
            let count = part.len().min(buffer.len() - filled);
            buffer[filled..filled + count].copy_from_slice(&part[..count]);
            filled += count;
            self.consume(count);
        }
        Ok(filled)
    }

    fn read_to_end(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let (before, scan) = (buffer.len(), self.scan(self.position..u64::MAX)?);
        self.buffered.clear();
        // The scan knows nothing of a truncation between it and the reads before it.
        if self.counts.is_some() {
            self.fill(1)?;
            self.buffered.clear();
        }
        for part in scan {
            let part = part?;
            buffer.try_reserve(part.len())?;
            buffer.extend_from_slice(&part);
            self.position += part.len() as u64;
        }
        Ok(buffer.len() - before)
    }

    fn read_to_string(&mut self, text: &mut String) -> io::Result<usize> {
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes)?;
        bytes.as_slice().read_to_string(text)
    }
}

impl BufRead for File {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.fill(1)?;
        Ok(self.buffered.front().map_or(&[], |part| part))
    }

    fn consume(&mut self, count: usize) {
        let Some(part) = self.buffered.front_mut() else { return };
        let count = count.min(part.len());
        part.advance(count);
        if part.is_empty() {
            self.buffered.pop_front();
        }
        self.position += count as u64;
        self.streak_bytes += count as u64;
    }
}

impl Write for File {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.buffered.clear();
        self.write_at(self.position, data)?;
        self.position += data.len() as u64;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.sync()?)
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.size()?.checked_add_signed(step),
        };
        let outside = || self.file.error(ErrorKind::InvalidInput, "seek outside 0 to 2^64");
        let target = target.ok_or_else(outside)?;
        if to != SeekFrom::Current(0) {
            self.counts = None;
        }
        if target != self.position {
            self.buffered.clear();
            (self.position, self.streak_bytes) = (target, 0);
        }
        Ok(target)
    }
}

/// A [`crate::Draft`] that is written as a blocking [`File`]. Dropping it waits until it is discarded.
#[derive(Debug)]
pub struct Draft {
    /// Taken by the calls that consume it.
    draft: Option<crate::Draft>,
    file: File,
}

impl From<crate::Draft> for Draft {
    fn from(draft: crate::Draft) -> Self {
        Self { file: crate::File::clone(&draft).into(), draft: Some(draft) }
    }
}

impl Draft {
    /// See [`crate::Draft::publish`].
    pub fn publish(self) -> Result<()> {
        block_on(self.into_async().publish())
    }

    /// See [`crate::Draft::publish_new`].
    pub fn publish_new(self) -> Result<()> {
        block_on(self.into_async().publish_new())
    }

    /// See [`crate::Draft::discard`].
    pub fn discard(self) -> Result<()> {
        block_on(self.into_async().discard())
    }

    fn into_async(mut self) -> crate::Draft {
        self.draft.take().expect("it is taken only once")
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(draft) = self.draft.take() {
            block_on(draft.give_up());
        }
    }
}

impl Deref for Draft {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl DerefMut for Draft {
    fn deref_mut(&mut self) -> &mut File {
        &mut self.file
    }
}

impl Write for Draft {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.file.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
