//! `gfs append`. One thread sends lines as they arrive, while another collects their offsets.

use std::io::{self, BufRead, Read};
use std::sync::mpsc::{self, Receiver, SyncSender};

use anyhow::{Context, Result, ensure};
use futures::FutureExt;
use gfs_client::PendingAppend;
use gfs_client::blocking::{Client, File};
use serde_json::json;

use super::open_or_create;
use crate::failure::unfinished;
use crate::output::{Output, count};
use crate::path::GfsPath;

const LINES_UNDER_WAY_MAX: usize = 1 << 16;

#[derive(clap::Args)]
pub struct Append {
    /// A file in the cluster, which is created if it is missing
    path: GfsPath,
    /// Print each record's offset once it is durable
    #[arg(long)]
    offsets: bool,
}

impl Append {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let file = open_or_create(client, &self.path)?;
        let (sent, receipts) = mpsc::sync_channel(LINES_UNDER_WAY_MAX);
        let (shared, path) = (File::from(file.as_async().clone()), self.path.clone());
        let limit = client.record_bytes_max() as u64;
        // Nobody waits for this thread after a failure, since it may be blocked on idle input.
        let sender =
            std::thread::Builder::new().spawn(move || send_lines(&shared, &path, limit, &sent))?;
        let appended = self.collect(&receipts, out).map_err(unfinished)?;
        let sent = sender.join().expect("the sender panicked");
        let closed = file.close();
        sent.with_context(|| stopped_after(appended))?;
        Ok(closed?)
    }

    /// Returns the number of records.
    fn collect(&self, receipts: &Receiver<PendingAppend>, out: &mut Output) -> Result<u64> {
        let mut appended = 0;
        // Offsets are flushed before each wait, so that a reader has them at once.
        loop {
            let receipt = match receipts.try_recv() {
                Ok(receipt) => Some(receipt),
                Err(_) => out.flush().map(|()| receipts.recv().ok())?,
            };
            let Some(mut receipt) = receipt else { return Ok(appended) };
            let offset = match (&mut receipt).now_or_never() {
                Some(offset) => offset,
                None => out.flush().map(|()| receipt.wait())?,
            };
            let offset = offset.with_context(|| stopped_after(appended))?;
            appended += 1;
            if self.offsets && out.wants_json() {
                out.line(json!({ "offset": offset }))?;
            } else if self.offsets {
                out.line(offset)?;
            }
        }
    }
}

fn stopped_after(appended: u64) -> String {
    format!("stopped after {}", count(appended, "line"))
}

fn send_lines(
    file: &File,
    path: &GfsPath,
    limit: u64,
    sent: &SyncSender<PendingAppend>,
) -> Result<()> {
    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    loop {
        line.clear();
        if input.by_ref().take(limit).read_until(b'\n', &mut line).context("standard input")? == 0 {
            return Ok(());
        }
        // Without its newline, the last line would run into the next record of any producer.
        if line.last() != Some(&b'\n') {
            line.push(b'\n');
        }
        ensure!(
            line.len() as u64 <= limit,
            "{path}: the next line is too large: the limit of a record is {limit} bytes, with its \
             newline. Split it, or store it with `gfs put`"
        );
        if sent.send(file.start_append(&line)?).is_err() {
            return Ok(());
        }
    }
}
