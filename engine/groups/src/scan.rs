//! Reading groups back, and telling how the log ends.

use std::io;
use std::rc::Rc;

use bytes::{Buf, Bytes};
use gfs_host::ALIGNMENT;
use gfs_host::fs::File;

use super::header::{Body, HEADER_BYTES, Header};
use super::{Position, group_bytes};

const WINDOW_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// An end marker.
    Clean,
    /// Bad bytes, and no sign of a later group: an interrupted write, or a decayed last group.
    Torn,
    /// A later group was begun, so the unreadable one had been acknowledged.
    Gap,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// The records of one group. They share a large read buffer, so copy what is kept for long.
    Group(Vec<Bytes>),
    End(End),
}

/// Reads a log from its start. To tell how it ends, it reads the whole file.
pub struct Scanner {
    file: Rc<dyn File>,
    secret: u64,
    file_bytes: u64,
    position: Position,
    window_offset: u64,
    window: Bytes,
}

impl Scanner {
    pub async fn new(file: Rc<dyn File>, secret: u64) -> io::Result<Self> {
        let file_bytes = file.length().await?;
        let position = Position::default();
        Ok(Self { file, secret, file_bytes, position, window_offset: 0, window: Bytes::new() })
    }

    /// Where the next group is expected. After a clean or torn end, writing may resume here.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The next group, or the end. After [`End::Gap`] it may be called again, and goes on with
    /// whatever lies beyond the damage.
    pub async fn next(&mut self) -> io::Result<Step> {
        let here = self.position;
        let header = self.header_at(here.offset).await?.filter(|header| header.position == here);
        if let Some(Header { body: Some(body), .. }) = header
            && let Some(records) = self.records_at(here.offset, body).await?
        {
            let offset = here.offset + group_bytes(body.length as usize);
            self.position = Position { offset, ordinal: here.ordinal + 1 };
            return Ok(Step::Group(records));
        }
        if let Some(later) = self.find_later_write().await? {
            self.position = later;
            return Ok(Step::End(End::Gap));
        }
        let marked = matches!(header, Some(Header { body: None, .. }));
        Ok(Step::End(if marked { End::Clean } else { End::Torn }))
    }

    /// Looks for a header that can only have been written after the group expected here.
    async fn find_later_write(&mut self) -> io::Result<Option<Position>> {
        let here = self.position;
        for offset in (here.offset..self.file_bytes).step_by(ALIGNMENT).skip(1) {
            let Some(header) = self.header_at(offset).await? else { continue };
            // The marker with the next ordinal is part of the unreadable write itself.
            if header.position.ordinal > here.ordinal + u64::from(header.body.is_none()) {
                return Ok(Some(header.position));
            }
        }
        Ok(None)
    }

    async fn header_at(&mut self, offset: u64) -> io::Result<Option<Header>> {
        let bytes = self.bytes_at(offset, HEADER_BYTES).await?;
        Ok(bytes.and_then(|bytes| Header::decode(&bytes, self.secret, offset)))
    }

    async fn records_at(&mut self, offset: u64, body: Body) -> io::Result<Option<Vec<Bytes>>> {
        let group = self.bytes_at(offset, HEADER_BYTES + body.length as usize).await?;
        let bytes = group.map(|group| group.slice(HEADER_BYTES..));
        Ok(bytes.filter(|bytes| crc32c::crc32c(bytes) == body.checksum).and_then(split_records))
    }

    /// `length` bytes from the aligned `offset`, unless the file ends first.
    async fn bytes_at(&mut self, offset: u64, length: usize) -> io::Result<Option<Bytes>> {
        let end = offset + length as u64;
        if end > self.file_bytes {
            return Ok(None);
        }
        if offset < self.window_offset || end > self.window_offset + self.window.len() as u64 {
            let size = length.max(WINDOW_BYTES).min((self.file_bytes - offset) as usize);
            self.window =
                self.file.read_at(offset, size.next_multiple_of(ALIGNMENT)).await?.freeze();
            self.window_offset = offset;
        }
        let start = (offset - self.window_offset) as usize;
        Ok((start + length <= self.window.len()).then(|| self.window.slice(start..start + length)))
    }
}

fn split_records(mut body: Bytes) -> Option<Vec<Bytes>> {
    let mut records = Vec::new();
    while !body.is_empty() {
        let length = body.try_get_u32_le().ok()? as usize;
        records.push((length <= body.len()).then(|| body.split_to(length))?);
    }
    Some(records)
}
