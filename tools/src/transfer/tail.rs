//! `gfs tail`.

use std::pin::pin;

use anyhow::Result;
use futures::executor::block_on;
use futures::future::{Either, select};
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
        let mut file = client.open(&self.path)?;
        let size = file.size()?;
        let start = match self.offset {
            Some(offset) => offset,
            None => start_of_last_lines(&file, size, self.lines)?,
        };
        let printed = download(&mut file, start..size, |part| out.data(part))?;
        if self.follow { self.keep_up(file.as_async(), size, printed, out) } else { Ok(()) }
    }

    fn keep_up(
        &self,
        file: &gfs_client::File,
        mut size: u64,
        mut printed: u64,
        out: &mut Output,
    ) -> Result<()> {
        let mut gone = reader_gone();
        loop {
            out.flush()?;
            let resized = match block_on(select(pin!(file.wait_for_resize(size)), &mut gone)) {
                Either::Left((resized, _)) => resized?,
                Either::Right(_) => return Err(ClosedPipe.into()),
            };
            if resized < size {
                warn(format_args!("{}: truncated to {resized} bytes", self.path));
                printed = printed.min(resized);
            }
            size = resized;
            printed = download(&mut file.clone().into(), printed..size, |part| out.data(part))?;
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
