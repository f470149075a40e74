//! What a workload needs of a system, so that it is written once for gfs and for the ceiling.

use anyhow::Result;

/// The copies that every contender keeps.
pub const COPIES: usize = 3;

pub trait Contender {
    /// Connects a new client, and has it open the file with this number, creating it if need be.
    fn open(&self, file: u64) -> Result<Box<dyn Client>>;
    /// The processes besides this one whose CPU time counts.
    fn server_pids(&self) -> Vec<u32>;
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
    fn size(&mut self) -> Result<u64>;
}

pub type Sink<'a> = dyn FnMut(&[u8]) -> Result<()> + 'a;
