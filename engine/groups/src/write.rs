//! Adding groups to a file.

use std::io;
use std::rc::Rc;

use gfs_host::Buffer;
use gfs_host::fs::File;

use super::header::{Body, HEADER_BYTES, Header};
use super::{MARKER_BYTES, Position, RECORD_PREFIX_BYTES, group_bytes};

/// How a write becomes durable.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durable {
    Later,
    /// The whole file is synced, with every other change to it.
    WithFile,
    Alone,
}

/// After a failure the position is unchanged, so the next group takes the place of the failed one.
/// If a call is dropped midway its write may still land, so all later calls fail.
pub struct Writer {
    file: Rc<dyn File>,
    secret: u64,
    position: Position,
    under_way: bool,
}

impl Writer {
    /// A writer that has not touched the file yet.
    pub fn at(file: Rc<dyn File>, secret: u64, position: Position) -> Self {
        Self { file, secret, position, under_way: false }
    }

    /// Where the next group goes.
    pub fn position(&self) -> Position {
        self.position
    }

    pub fn file(&self) -> &Rc<dyn File> {
        &self.file
    }

    /// Adds `records` as one group, atomically and durably, with one write and one sync.
    pub async fn append(&mut self, records: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let (group, next) = self.encode(records)?;
        self.put(group, next, Durable::WithFile).await
    }

    /// A quicker [`Self::append`], for a file whose every earlier change is durable.
    pub async fn append_to_synced(&mut self, records: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let (group, next) = self.encode(records)?;
        self.put(group, next, Durable::Alone).await
    }

    /// Adds a group without a sync, for a file that counts only once all of it has been synced.
    pub async fn append_unsynced(&mut self, records: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let (group, next) = self.encode(records)?;
        self.put(group, next, Durable::Later).await
    }

    fn encode(&self, records: &[impl AsRef<[u8]>]) -> io::Result<(Buffer, Position)> {
        let body_bytes: usize =
            records.iter().map(|record| RECORD_PREFIX_BYTES + record.as_ref().len()).sum();
        let length = u32::try_from(body_bytes)
            .map_err(|_| io::Error::new(io::ErrorKind::InvalidInput, "a group is below 4 GiB"))?;
        let size = group_bytes(body_bytes);
        let mut group = Buffer::with_capacity((size + MARKER_BYTES) as usize);
        group.resize(HEADER_BYTES);
        for record in records {
            group.extend_from_slice(&(record.as_ref().len() as u32).to_le_bytes());
            group.extend_from_slice(record.as_ref());
        }
        let body = Body { length, checksum: crc32c::crc32c(&group[HEADER_BYTES..]) };
        let header = Header { position: self.position, body: Some(body) };
        group[..HEADER_BYTES].copy_from_slice(&header.encode(self.secret));
        group.resize(size as usize);
        let Position { offset, ordinal } = self.position;
        Ok((group, Position { offset: offset + size, ordinal: ordinal + 1 }))
    }

    /// Writes `bytes` and an end marker for `next`.
    async fn put(&mut self, mut bytes: Buffer, next: Position, durable: Durable) -> io::Result<()> {
        if std::mem::replace(&mut self.under_way, true) {
            return Err(io::Error::other("an earlier write to this log was abandoned"));
        }
        let length = bytes.len() + MARKER_BYTES as usize;
        bytes.extend_from_slice(&Header { position: next, body: None }.encode(self.secret));
        bytes.resize(length);
        let (offset, parts) = (self.position.offset, vec![bytes.freeze()]);
        let mut result = match durable {
            Durable::Alone => self.file.write_durably(offset, parts).await,
            Durable::Later | Durable::WithFile => self.file.write_at(offset, parts).await,
        };
        if durable == Durable::WithFile && result.is_ok() {
            result = self.file.sync().await;
        }
        self.under_way = false;
        result.map(|()| self.position = next)
    }
}
