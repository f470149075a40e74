//! Reading a replica: its file, the overlay on top, and then the checksums.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use gfs_host::Buffer;
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::{ChunkHandle, Error, ErrorCode, Payload, Piece, Result};

use super::Core;
use crate::device::At;
use crate::sector_ceiling;

impl Core {
    pub(super) async fn read(
        self: &Rc<Self>,
        handle: ChunkHandle,
        range: Range<u64>,
    ) -> Result<Payload> {
        let about = |error: Error| error.about(self.chunk_path(handle).display());
        let absent = || about(ErrorCode::NoReplica.because("no such replica"));
        let replica = self.replica(handle).ok_or_else(absent)?;
        let (Range { start, end }, length) = (range.clone(), replica.state.length);
        if start == end && end <= length {
            return Ok(Payload::default());
        }
        let whole = start % BLOCK_BYTES == 0 && (end % BLOCK_BYTES == 0 || end == length);
        if !whole || start > end || end > length {
            let problem = format!("{range:?} is not whole blocks of a replica of {length} bytes");
            return Err(about(ErrorCode::Invalid.because(problem)));
        }
        let mut bytes = self.read_unverified(handle, range).await?;
        let mut payload = Payload::default();
        for offset in (start..end).step_by(BLOCK_BYTES as usize) {
            let block = offset..end.min(offset + BLOCK_BYTES);
            let piece = Piece {
                bytes: bytes.split_to((block.end - offset) as usize),
                checksum: replica.checksums[(offset / BLOCK_BYTES) as usize],
            };
            if !piece.is_intact() {
                let problem = format!("bytes {block:?} fail their checksum");
                let error = about(ErrorCode::Corrupt.because(problem));
                self.damage(handle, &error);
                return Err(error);
            }
            payload.push(piece);
        }
        Ok(payload)
    }

    /// `range` starts on a sector boundary. What the file lacks reads as zeros, which leaves it to
    /// the checksums to tell a hole from a loss.
    pub(super) async fn read_unverified(
        self: &Rc<Self>,
        handle: ChunkHandle,
        range: Range<u64>,
    ) -> Result<Bytes> {
        self.lock_and_settle_name(handle).await?;
        // Taken first, because a flush may empty the overlay after the file has been read.
        let overlay = (self.state.borrow().files.get(&handle))
            .map(|file| file.overlay.within(range.clone()))
            .unwrap_or_default();
        let size = (sector_ceiling(range.end) - range.start) as usize;
        let mut sectors = if overlay.covers(range.clone()) {
            Buffer::with_capacity(size)
        } else {
            self.read_file(handle, range.start, size).await.map_err(|error| match error.code {
                ErrorCode::Io if self.check_usable().is_ok() => {
                    self.damage(handle, &error);
                    ErrorCode::Corrupt.because(format!("{error}, reading bytes {range:?}"))
                }
                _ => error,
            })?
        };
        sectors.resize(size);
        overlay.apply(range.start, &mut sectors);
        sectors.resize((range.end - range.start) as usize);
        Ok(sectors.freeze())
    }

    /// Up to `size` bytes, in a buffer with room for all of them.
    async fn read_file(
        self: &Rc<Self>,
        handle: ChunkHandle,
        offset: u64,
        size: usize,
    ) -> Result<Buffer> {
        let Some(file) = self.open_chunk(handle, false).await? else {
            return Ok(Buffer::with_capacity(size));
        };
        file.read_at(offset, size).await.at(&self.chunk_path(handle))
    }
}
