//! Standard output and standard error: reports as text or JSON, and a reader that goes away.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, ErrorKind, Write};

use anyhow::Result;
use futures::channel::oneshot;
use gfs_host::Logged;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use serde_json::{Value, json};

use crate::escape::{harmless, harmless_json};

/// Nobody reads standard output any more, which ends a command without a word.
#[derive(Debug)]
pub struct ClosedPipe;

impl Display for ClosedPipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for ClosedPipe {}

/// Buffered standard output.
pub struct Output {
    sink: BufWriter<Descriptor>,
    json: bool,
    /// The items so far of the JSON list that is being written.
    items: u64,
}

/// Standard output without the line buffer, which would search all data for newlines.
struct Descriptor;

impl Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match rustix::io::write(io::stdout(), bytes) {
                // Another process may have made a shared pipe or terminal non-blocking.
                Err(Errno::AGAIN) => {
                    poll(&mut [PollFd::new(&io::stdout(), PollFlags::OUT)], None)?;
                }
                written => return Ok(written?),
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { sink: BufWriter::with_capacity(32 << 10, Descriptor), json, items: 0 }
    }

    pub fn wants_json(&self) -> bool {
        self.json
    }

    /// File data, as it is.
    pub fn data(&mut self, bytes: &[u8]) -> Result<()> {
        self.sink.write_all(bytes).map_err(failure)
    }

    pub fn line(&mut self, line: impl Display) -> Result<()> {
        writeln!(self.sink, "{}", harmless(&line.to_string())).map_err(failure)
    }

    /// Lines in aligned columns.
    pub fn table<const COLUMNS: usize>(&mut self, rows: &[[String; COLUMNS]]) -> Result<()> {
        let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default()
        });
        rows.iter().try_for_each(|row| {
            let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
            self.line(cells.collect::<String>().trim_end())
        })
    }

    pub fn json(&mut self, value: &Value) -> Result<()> {
        self.line(harmless_json(&value.to_string()))
    }

    /// Adds to a JSON list that may be too long to hold in memory.
    pub fn list_item(&mut self, value: &Value) -> Result<()> {
        self.data(if self.items == 0 { b"[\n" } else { b",\n" })?;
        self.items += 1;
        self.data(harmless_json(&value.to_string()).as_bytes())
    }

    pub fn end_list(&mut self) -> Result<()> {
        let items = std::mem::take(&mut self.items);
        self.data(if items == 0 { b"[]\n" } else { b"\n]\n" })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.sink.flush().map_err(failure)
    }
}

/// Resolves when nobody can read standard output any more, even if nothing is being written.
pub fn reader_gone() -> oneshot::Receiver<()> {
    let (gone, receiver) = oneshot::channel();
    std::thread::spawn(move || {
        let stdout = io::stdout();
        while poll(&mut [PollFd::new(&stdout, PollFlags::empty())], None) == Err(Errno::INTR) {}
        gfs_host::reply(gone, ());
    });
    receiver
}

fn failure(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => anyhow::Error::new(error).context("standard output"),
    }
}

/// One line on standard error, in one write, so that the lines of several processes stay whole.
pub fn warn(message: impl Display) {
    to_stderr(&format!("gfs: {}\n", harmless(&message.to_string())));
}

/// Unlike `eprint!`, this does not panic if standard error is closed.
pub fn to_stderr(text: &str) {
    io::stderr().write_all(text.as_bytes()).or_debug("cannot write to standard error");
}

/// Adds a name to a JSON object as `key`, and as `key_hex` too if it is not UTF-8.
pub fn with_name(mut object: Value, key: &str, name: &[u8]) -> Value {
    object[key] = json!(String::from_utf8_lossy(name));
    if std::str::from_utf8(name).is_err() {
        let hex: String = name.iter().map(|byte| format!("{byte:02x}")).collect();
        object[format!("{key}_hex")] = json!(hex);
    }
    object
}

/// `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    match (number, noun.strip_suffix('y')) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{number} {stem}ies"),
        (_, None) => format!("{number} {noun}s"),
    }
}
