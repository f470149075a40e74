//! Binary records in an appended file.
//!
//! Plain appends already land whole and exactly once. This layer adds boundaries that a reader can
//! find from any offset, and removes the one kind of duplicate that the cluster cannot: what a
//! producer sends again after it was itself restarted.
//!
//! ```no_run
//! # async fn example(file: gfs_client::File) -> gfs_client::Result<()> {
//! use gfs_client::records::{Reader, Writer};
//!
//! Writer::new(file.clone(), 7, 0).append(b"any bytes").await?;
//! let mut reader = Reader::new(file, 0);
//! while let Some(record) = reader.next().await? {
//!     println!("{} at {}", record.sequence, record.offset);
//! }
//! # Ok(()) }
//! ```

mod frame;
mod seen;

use std::collections::VecDeque;

use bytes::Bytes;

use crate::blocking::block_on;
use crate::{ErrorKind, File, Followed, Follower, PendingAppend, Result};
#[doc(hidden)]
pub use frame::{Decoder, encode};
use seen::Seen;

/// One record of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Where its frame starts: what its append returned.
    pub offset: u64,
    /// Where its frame ends. A reader that starts there gets the records after it.
    pub end: u64,
    /// Who wrote it.
    pub producer: u64,
    /// Its number among that producer's records.
    pub sequence: u64,
    /// What was appended.
    pub data: Bytes,
}

/// Numbers, frames and appends one producer's records. After a failed append it refuses all others.
#[derive(Debug)]
pub struct Writer {
    file: File,
    producer: u64,
    next_sequence: u64,
    frame: Vec<u8>,
}

impl Writer {
    /// `producer` must be unique among the file's writers. One that starts again passes the same
    /// value, and numbers each record as before, from any one that is not past its first
    /// unacknowledged record.
    pub fn new(file: File, producer: u64, next_sequence: u64) -> Self {
        Self { file, producer, next_sequence, frame: Vec::new() }
    }

    /// The number that the next record will get.
    pub fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    /// Appends a record, which may be empty, and returns its offset when it is durable.
    pub async fn append(&mut self, data: &[u8]) -> Result<u64> {
        self.start_append(data).await?.await
    }

    /// See [`File::start_append`].
    pub async fn start_append(&mut self, data: &[u8]) -> Result<PendingAppend> {
        let Some(after) = self.next_sequence.checked_add(1) else {
            return Err(self.file.error(ErrorKind::InvalidInput, "no sequence number is left"));
        };
        self.file.check_record(data.len().max(1))?;
        frame::encode(self.producer, self.next_sequence, data, &mut self.frame);
        let pending = self.file.start_append(&self.frame).await?;
        self.next_sequence = after;
        Ok(pending)
    }

    /// See [`File::flush`].
    pub async fn flush(&self) -> Result<()> {
        self.file.flush().await
    }

    /// See [`File::close`].
    pub async fn close(self) -> Result<()> {
        self.file.close().await
    }

    /// [`Self::append`] for code that is not async.
    pub fn blocking_append(&mut self, data: &[u8]) -> Result<u64> {
        block_on(self.append(data))
    }

    /// [`Self::start_append`] for code that is not async.
    pub fn blocking_start_append(&mut self, data: &[u8]) -> Result<PendingAppend> {
        block_on(self.start_append(data))
    }

    /// [`Self::close`] for code that is not async.
    pub fn blocking_close(self) -> Result<()> {
        block_on(self.close())
    }
}

/// Reads records in file order. It drops one whose sequence number is not above the last that it
/// has seen from that producer. Its futures can be dropped without losing a record.
#[derive(Debug)]
pub struct Reader {
    file: File,
    start: u64,
    /// Made by the first read.
    follower: Option<Follower>,
    /// The file was cut below what has been read.
    is_cut: bool,
    decoder: Decoder,
    decoded: VecDeque<Record>,
    seen: Seen,
    duplicates: u64,
}

impl Reader {
    /// Reads the records that start at `offset` or later. It need not be the start of one.
    pub fn new(file: File, offset: u64) -> Self {
        let (decoder, decoded) = (Decoder::new(offset), VecDeque::new());
        Self {
            file,
            start: offset,
            follower: None,
            is_cut: false,
            decoder,
            decoded,
            seen: Seen::default(),
            duplicates: 0,
        }
    }

    /// The next record, or `None` at the end of the file as [`File::size`] has it. Fails with
    /// [`ErrorKind::Changed`] if it finds the file cut below what it has read.
    pub async fn next(&mut self) -> Result<Option<Record>> {
        loop {
            while let Some(record) = self.decoded.pop_front() {
                if self.seen.is_new(record.producer, record.sequence) {
                    return Ok(Some(record));
                }
                self.duplicates += 1;
            }
            let position = self.decoder.position();
            if self.is_cut {
                let cause = format!("cut below a reader at {position}");
                return Err(self.file.error(ErrorKind::Changed, cause));
            }
            match self.follower().await?.next().await? {
                None => return Ok(None),
                Some(Followed::Bytes(parts)) => {
                    parts.iter().for_each(|part| self.decoder.feed(part, &mut self.decoded));
                }
                Some(Followed::CutTo(_)) => {
                    (self.follower, self.is_cut) = (None, self.start < position)
                }
            }
        }
    }

    /// As [`Self::next`], but it waits for as long as it takes a record to be appended.
    pub async fn follow(&mut self) -> Result<Record> {
        loop {
            if let Some(record) = self.next().await? {
                return Ok(record);
            }
            self.follower().await?.wait().await?;
        }
    }

    async fn follower(&mut self) -> Result<&mut Follower> {
        let follower = match self.follower.take() {
            Some(follower) => follower,
            None => Follower::new(self.file.clone(), self.start, self.start).await?,
        };
        Ok(self.follower.insert(follower))
    }

    /// [`Self::next`] for code that is not async.
    pub fn blocking_next(&mut self) -> Result<Option<Record>> {
        block_on(self.next())
    }

    /// [`Self::follow`] for code that is not async.
    pub fn blocking_follow(&mut self) -> Result<Record> {
        block_on(self.follow())
    }

    /// How many records it has dropped as sent again.
    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }

    /// How many bytes before the last record that it decoded were not part of a whole frame.
    pub fn skipped_bytes(&self) -> u64 {
        self.decoder.skipped_bytes()
    }
}
