//! `gfs tail`.

use std::pin::pin;

use anyhow::Result;
use futures::executor::block_on;
use futures::future::{Either, select};
use gfs_client::Followed;
use gfs_client::blocking::{Client, File};
use gfs_schema::limits::BLOCK_BYTES;

use super::download;
use crate::output::{ClosedPipe, Output, reader_gone, warn};
use crate::path::GfsPath;
use crate::units::parse_size;

#[derive(clap::Args)]
pub struct Tail {
    /// A file in the cluster
    path: GfsPath,
    /// Go on printing what is appended
    #[arg(short, long)]
    follow: bool,
    /// How many of the last lines to start with
    #[arg(short = 'n', long, value_name = "N", default_value = "10")]
    lines: u64,
    /// Start at this byte instead
    #[arg(long, value_name = "N", value_parser = parse_size, conflicts_with = "lines")]
    offset: Option<u64>,
}

impl Tail {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let file = client.open(&self.path)?;
        let size = file.size()?;
        let start = match self.offset {
            Some(offset) => offset,
            None => start_of_last_lines(&file, size, self.lines)?,
        };
        if !self.follow {
            return download(&file, start..size, |part| out.data(part));
        }
        // An offset that was noted earlier lies beyond the end only after a truncation.
        if start > size {
            warn(format_args!(
                "{}: it has only {size} bytes, so it is taken as truncated and printed from the start",
                self.path
            ));
        }
        self.keep_up(file.as_async(), if start > size { 0 } else { start }, out)
    }

    fn keep_up(&self, file: &gfs_client::File, start: u64, out: &mut Output) -> Result<()> {
        let (mut follower, mut gone) = (block_on(file.follow(start))?, reader_gone());
        loop {
            match block_on(follower.next())? {
                Some(Followed::Bytes(parts)) => parts.iter().try_for_each(|part| out.data(part))?,
                Some(Followed::CutTo(size)) => {
                    out.flush()?;
                    warn(format_args!("{}: truncated to {size} bytes", self.path));
                }
                None => {
                    out.flush()?;
                    match block_on(select(pin!(follower.wait()), &mut gone)) {
                        Either::Left((waited, _)) => waited?,
                        Either::Right(_) => return Err(ClosedPipe.into()),
                    }
                }
            }
        }
    }
}

fn start_of_last_lines(file: &File, size: u64, mut lines: u64) -> Result<u64> {
    if lines == 0 {
        return Ok(size);
    }
    // A newline in the last byte starts no line.
    let mut end = size.saturating_sub(1);
    let mut block = vec![0; BLOCK_BYTES as usize];
    while end > 0 {
        let start = (end - 1) / BLOCK_BYTES * BLOCK_BYTES;
        let count = file.read_at(start, &mut block[..(end - start) as usize])?;
        for index in (0..count).rev().filter(|&index| block[index] == b'\n') {
            lines -= 1;
            if lines == 0 {
                return Ok(start + index as u64 + 1);
            }
        }
        end = start;
    }
    Ok(0)
}
