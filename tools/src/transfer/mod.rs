//! The commands that move file data.

pub mod append;
mod buffer;
pub mod cat;
pub mod get;
mod local_draft;
mod progress;
pub mod put;
pub mod tail;
pub mod write;

use std::io::{BufRead, Read, Seek, SeekFrom};
use std::ops::Range;

use anyhow::{Context, Result};
use buffer::Buffer;
use gfs_client::Bytes;
use gfs_client::blocking::File;
use progress::Progress;

/// How many files `-r` moves at once. Small files spend their time waiting for syncs.
const FILES_AT_ONCE: usize = 32;
const UPLOAD_STEP_BYTES: u64 = buffer::CAPACITY_BYTES as u64;

/// Queues all of `source`, which errors call `name`, as writes from `offset` on.
fn upload(
    mut source: impl Read,
    name: &str,
    file: &File,
    mut offset: u64,
    progress: &Progress,
) -> Result<()> {
    loop {
        // Ending each step on a multiple keeps the writes aligned with checksum blocks.
        let wanted = UPLOAD_STEP_BYTES - offset % UPLOAD_STEP_BYTES;
        let mut buffer = Buffer::empty();
        let count =
            source.by_ref().take(wanted).read_to_end(&mut buffer.0).context(name.to_owned())?
                as u64;
        // A write is refused after an earlier one has failed, and `sync` tells why that did.
        file.write_bytes_at(offset, Bytes::from_owner(buffer))
            .or_else(|refusal| file.sync().and(Err(refusal)))?;
        progress.add_bytes(count);
        offset += count;
        if count < wanted {
            return Ok(());
        }
    }
}

/// Gives `sink` the bytes of `range` in order, and returns where it stopped, which is earlier if
/// the file ends there.
fn download(
    file: &mut File,
    range: Range<u64>,
    mut sink: impl FnMut(&[u8]) -> Result<()>,
) -> Result<u64> {
    let mut offset = file.seek(SeekFrom::Start(range.start))?;
    while offset < range.end {
        let part = file.fill_buf()?;
        let count = (part.len() as u64).min(range.end - offset);
        if count == 0 {
            break;
        }
        sink(&part[..count as usize])?;
        file.consume(count as usize);
        offset += count;
    }
    Ok(offset)
}
