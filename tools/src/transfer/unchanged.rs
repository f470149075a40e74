//! Reading one state of a local file.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek};

/// A local file that gives an error in place of its end, if it was cut or rewritten while it was read.
/// It may grow, as a log does.
pub struct Unchanged {
    file: File,
    before: Metadata,
    read_bytes: u64,
    /// Of what has been read.
    checksum: u32,
}

impl Unchanged {
    pub fn new(file: File, before: Metadata) -> Self {
        Self { file, before, read_bytes: 0, checksum: 0 }
    }

    /// A time and a size cannot tell an append from a longer rewrite, so a file that has grown is read again.
    fn check(&mut self) -> io::Result<bool> {
        let now = self.file.metadata()?;
        if now.modified()? == self.before.modified()? {
            return Ok(true);
        }
        if now.len() <= self.before.len() || self.read_bytes < self.before.len() {
            return Ok(false);
        }
        self.file.rewind()?;
        let mut again = crc32c::Crc32cReader::new((&self.file).take(self.read_bytes));
        let count = io::copy(&mut again, &mut io::sink())?;
        self.before = now;
        Ok((count, again.crc32c()) == (self.read_bytes, self.checksum))
    }
}

impl Read for Unchanged {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.read_bytes += count as u64;
        self.checksum = crc32c::crc32c_append(self.checksum, &buffer[..count]);
        // Pipes, devices and the files of /proc have a size of 0.
        if count == 0 && !buffer.is_empty() && self.before.len() > 0 && !self.check()? {
            return Err(io::Error::other("it was changed while it was being read. Try again"));
        }
        Ok(count)
    }
}
