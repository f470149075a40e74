//! Reading a file from end to end, with an error if what was read does not belong together.
//!
//! A truncation shows in the file's count of them. An overwrite shows only in the chunk that it went
//! to, and there it looks like an append. So a scan keeps checksums, and before its last bytes it
//! reads again what lies in chunks that have been open for writing.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use gfs_schema::FileId;

use super::{Layout, Reader, SEGMENT_BYTES};
use crate::blocking::block_on;
use crate::session::Session;
use crate::{Error, ErrorKind, File, Result};

/// Gives a range of a file in order. It fails with [`ErrorKind::Changed`] rather than end, if the
/// file is truncated meanwhile or if bytes that it gave are overwritten. Appends do not disturb it.
///
/// In code that is not async it is an iterator, which ends after an error.
#[derive(Debug)]
pub struct Scan {
    file: File,
    first: Layout,
    read: Checksums,
    end: u64,
    parts: VecDeque<Bytes>,
}

/// The checksums of a range of a file, one for each segment that it touches.
#[derive(Clone, Debug)]
struct Checksums {
    range: Range<u64>,
    sums: Vec<u32>,
}

fn checksum(before: u32, parts: &[Bytes]) -> u32 {
    parts.iter().fold(before, |sum, part| crc32c::crc32c_append(sum, part))
}

impl Checksums {
    fn index_of(&self, offset: u64) -> usize {
        (offset / SEGMENT_BYTES - self.range.start / SEGMENT_BYTES) as usize
    }

    fn segment(&self, index: usize) -> Range<u64> {
        let start = (self.range.start / SEGMENT_BYTES + index as u64) * SEGMENT_BYTES;
        start.max(self.range.start)..self.range.end.min(start + SEGMENT_BYTES)
    }

    /// `parts` lie within one segment.
    fn add(&mut self, parts: &[Bytes]) {
        let index = self.index_of(self.range.end);
        self.sums.resize(index + 1, 0);
        self.sums[index] = checksum(self.sums[index], parts);
        self.range.end += parts.iter().map(|part| part.len() as u64).sum::<u64>();
    }
}

pub fn changed() -> Error {
    Error::new(ErrorKind::Changed, "it was truncated or overwritten while it was being read")
}

/// It has a reader of its own, so that the end of the caller's file stays where it is.
async fn verify(session: Rc<Session>, file: FileId, first: Layout, read: Checksums) -> Result<()> {
    let reader = Reader::new(file, None);
    let last = reader.layout(&session, read.range.clone()).await?;
    if last.truncations != first.truncations {
        return Err(changed());
    }
    let touched = first.maybe_written(&last).flat_map(|span| {
        let (start, end) = (span.start.max(read.range.start), span.end.min(read.range.end));
        if start < end { read.index_of(start)..read.index_of(end - 1) + 1 } else { 0..0 }
    });
    for index in touched.collect::<BTreeSet<_>>() {
        if checksum(0, &reader.read(&session, read.segment(index)).await?.parts) != read.sums[index]
        {
            return Err(changed());
        }
    }
    Ok(())
}

impl Scan {
    pub(crate) async fn new(file: File, range: Range<u64>) -> Result<Self> {
        let first = file.layout(range.clone()).await?;
        let read = Checksums { range: range.start..range.start, sums: Vec::new() };
        Ok(Self { end: range.end.min(first.size), file, first, read, parts: VecDeque::new() })
    }

    /// The next bytes, of which there is at least one, or `None` at the end.
    pub async fn next_part(&mut self) -> Result<Option<Bytes>> {
        let start = self.read.range.end;
        if self.parts.is_empty() && start < self.end {
            let length = (self.end - start).min(SEGMENT_BYTES - start % SEGMENT_BYTES);
            let piece = self.file.read_before_damage(start, length).await?;
            if piece.truncations != self.first.truncations || piece.parts.is_empty() {
                return Err(changed().at(self.file.path()));
            }
            // The master gave all of a tiny file in one answer.
            if start + piece.length() == self.end && self.first.tiny.is_none() {
                let (id, first, mut read) = (self.file.id(), self.first.clone(), self.read.clone());
                read.add(&piece.parts);
                self.file.with_reader(move |session, _| verify(session, id, first, read)).await?;
            }
            self.read.add(&piece.parts);
            self.parts = piece.parts.into();
        }
        Ok(self.parts.pop_front())
    }
}

impl Iterator for Scan {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Result<Bytes>> {
        block_on(self.next_part()).inspect_err(|_| self.end = 0).transpose()
    }
}
