//! The commands that move file data.

pub mod append;
mod buffer;
pub mod cat;
mod folder;
pub mod get;
mod get_tree;
mod interrupt;
mod local_draft;
mod progress;
pub mod put;
mod put_tree;
pub mod tail;
mod unchanged;
pub mod write;

use std::io::Read;
use std::ops::Range;

use anyhow::{Context, Result};
use buffer::Buffer;
use gfs_client::blocking::{Client, File};
use gfs_client::{Bytes, OpenOptions};
use progress::Progress;

use crate::path::GfsPath;
use crate::umask;

/// How many files `-r` moves at once. Small files spend their time waiting for syncs.
const FILES_AT_ONCE: usize = 32;
const REPLACES_ITS_TARGET: &str = "a link would replace the file that it points to";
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

/// Gives `sink` the bytes of `range` that the file has, in order. It fails if the file is truncated or
/// overwritten meanwhile.
fn download(
    file: &File,
    range: Range<u64>,
    mut sink: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    file.scan(range)?.try_for_each(|part| sink(&part?))
}

fn open_or_create(client: &Client, path: &GfsPath) -> Result<File> {
    let options = OpenOptions::new().create(true).mode(umask::NEW_FILE as u16).umask(umask::bits());
    Ok(client.open_with(path, options)?)
}

/// The temporary name of a copy that needs one before it can take the place of another.
fn partial_name() -> String {
    format!(".gfs-partial-{:016x}", rand::random::<u64>())
}
