//! What a workload needs of a system, so that it is written once for gfs, the ceiling and peers.

use anyhow::Result;

/// The copies that every contender keeps.
pub const COPIES: usize = 3;
/// A client of [`Files`] numbers its files from a multiple of this.
pub const FOLDER_FILES: u64 = 1 << 32;

pub trait Contender {
    /// Connects a new client, and has it open the file with this number, creating it if need be.
    fn open(&self, file: u64) -> Result<Box<dyn Client>>;

    /// Connects a new client for whole files, if the system has a namespace.
    fn files(&self) -> Result<Option<Box<dyn Files>>> {
        Ok(None)
    }

    /// Before and after each turn, leaves nothing cached and nothing unwritten.
    fn settle(&self) -> Result<()> {
        Ok(())
    }
}

pub trait Files: Send {
    /// Makes a new file, durably.
    fn put(&self, file: u64, data: &[u8]) -> Result<()>;
    fn get(&self, file: u64) -> Result<Vec<u8>>;
}

pub trait Client: Send {
    /// Shows the bytes to `sink` in order, and fewer only if the file ends first.
    fn read(&mut self, offset: u64, length: usize, sink: &mut Sink<'_>) -> Result<()>;
    /// Queues a write, waiting only for room.
    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()>;
    /// Waits until all writes are durable on every copy.
    fn flush(&mut self) -> Result<()>;
    /// Returns the record's offset once it is durable on every copy.
    fn append(&mut self, record: &[u8]) -> Result<u64>;
    /// Queues a record, waiting only for room, if the system can. A flush waits for it.
    fn start_append(&mut self, record: &[u8]) -> Result<()> {
        self.append(record).map(drop)
    }
    fn size(&mut self) -> Result<u64>;
    /// Returns the size once it is no longer `size`.
    fn wait_for_growth(&mut self, size: u64) -> Result<u64> {
        loop {
            match self.size()? {
                now if now == size => std::thread::sleep(std::time::Duration::from_millis(1)),
                now => return Ok(now),
            }
        }
    }
}

pub type Sink<'a> = dyn FnMut(&[u8]) -> Result<()> + 'a;
