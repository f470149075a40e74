//! The receiving half of a stream. Memory is only taken as bytes arrive.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use gfs_host::Buffer;
use gfs_host::net::Stream;

/// Enough for dozens of small frames in one receive, and little to copy ahead of a large payload.
const READ_AHEAD_BYTES: usize = 8 << 10;

/// Counts the bytes received, so that a watchdog can tell a slow peer from a silent one.
pub type ReceivedBytes = Rc<Cell<u64>>;

pub struct Inbox {
    stream: Rc<dyn Stream>,
    ahead: Option<Buffer>,
    consumed: usize,
    heard: ReceivedBytes,
}

fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

pub fn malformed(what: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

impl Inbox {
    /// `first` is what has been received from the stream already.
    pub fn new(stream: Rc<dyn Stream>, first: &[u8]) -> Self {
        let ahead = (!first.is_empty()).then(|| Buffer::copy_of(first));
        Self { stream, ahead, consumed: 0, heard: ReceivedBytes::default() }
    }

    pub fn heard(&self) -> ReceivedBytes {
        self.heard.clone()
    }

    fn unread(&self) -> &[u8] {
        self.ahead.as_ref().map_or(&[], |ahead| &ahead[self.consumed..])
    }

    /// Up to `limit` of the bytes that have been read ahead.
    fn consume(&mut self, limit: usize) -> &[u8] {
        let start = self.consumed;
        self.consumed += self.unread().len().min(limit);
        self.ahead.as_ref().map_or(&[], |ahead| &ahead[start..self.consumed])
    }

    /// Waits for a byte without taking it. False at the end of the stream.
    pub async fn has_more(&mut self) -> io::Result<bool> {
        if self.unread().is_empty() {
            self.ahead = None;
            self.consumed = 0;
            let buffer = Buffer::with_capacity(READ_AHEAD_BYTES);
            self.ahead = Some(self.stream.receive(buffer, READ_AHEAD_BYTES).await?);
            self.heard.update(|bytes| bytes + self.unread().len() as u64);
        }
        Ok(!self.unread().is_empty())
    }

    async fn each(&mut self, mut count: usize, mut sink: impl FnMut(&[u8])) -> io::Result<()> {
        while count > 0 {
            if !self.has_more().await? {
                return Err(cut_short());
            }
            let bytes = self.consume(count);
            count -= bytes.len();
            sink(bytes);
        }
        Ok(())
    }

    pub async fn extend(&mut self, bytes: &mut Vec<u8>, count: usize) -> io::Result<()> {
        self.each(count, |more| bytes.extend_from_slice(more)).await
    }

    pub async fn skip(&mut self, count: usize) -> io::Result<()> {
        self.each(count, |_| ()).await
    }

    pub async fn number(&mut self) -> io::Result<u32> {
        let (mut bytes, mut filled) = ([0; 4], 0);
        self.each(4, |more| {
            bytes[filled..filled + more.len()].copy_from_slice(more);
            filled += more.len();
        })
        .await?;
        Ok(u32::from_le_bytes(bytes))
    }

    /// Receives `count` bytes straight into an aligned buffer. The caller bounds `count`.
    pub async fn aligned(&mut self, count: usize) -> io::Result<Buffer> {
        let mut buffer = Buffer::with_capacity(count);
        buffer.extend_from_slice(self.consume(count));
        while buffer.len() < count {
            let before = buffer.len();
            buffer = self.stream.receive(buffer, count - before).await?;
            self.heard.update(|bytes| bytes + (buffer.len() - before) as u64);
            if buffer.len() == before {
                return Err(cut_short());
            }
        }
        Ok(buffer)
    }
}
