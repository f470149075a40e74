//! One copy of one of the ceiling's files: its data, and a log of its checksums.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use gfs_host::Logged;
use gfs_host::{ALIGNMENT, Buffer};
use rustix::fs::{OFlags, fcntl_setfl};

use super::{BLOCK_BYTES, Checksums, verify, zeroed};
use crate::pattern::UNIT;

const LOG_BYTES: usize = 1 << 20;

pub struct Replica {
    data: File,
    /// Where the next append goes.
    end: AtomicU64,
    table: Mutex<Table>,
    /// Held during a commit, so that whoever waits for it shares the next one.
    log: Mutex<Log>,
}

#[derive(Default)]
struct Table {
    checksums: BTreeMap<u64, Checksums>,
    unlogged: Vec<u8>,
    writes: u64,
    has_unsynced_data: bool,
    /// Small records, which are durable in the log alone.
    records: Vec<u8>,
}

struct Log {
    file: File,
    position: usize,
    durable_writes: u64,
}

fn create_direct(path: &Path) -> io::Result<File> {
    let file = File::create_new(path)?;
    // Where this is refused, gfs buffers too.
    fcntl_setfl(&file, OFlags::DIRECT).or_debug("O_DIRECT is refused");
    Ok(file)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Replica {
    pub fn create(path: &Path) -> io::Result<Arc<Self>> {
        let file = create_direct(&path.with_extension("log"))?;
        // Written beforehand, so that syncing the log never waits for the file system's journal.
        file.write_all_at(&zeroed(LOG_BYTES), 0)?;
        file.sync_data()?;
        Ok(Arc::new(Self {
            data: create_direct(path)?,
            end: AtomicU64::new(0),
            table: Mutex::default(),
            log: Mutex::new(Log { file, position: 0, durable_writes: 0 }),
        }))
    }

    pub fn size(&self) -> io::Result<u64> {
        Ok(self.data.metadata()?.len() + lock(&self.table).records.len() as u64)
    }

    pub fn reserve_unit(&self) -> u64 {
        self.end.fetch_add(UNIT, Ordering::Relaxed)
    }

    /// Returns the write's number, for [`Self::commit`].
    pub fn write(&self, offset: u64, unit: &[u8], checksums: Checksums) -> io::Result<u64> {
        self.data.write_all_at(unit, offset)?;
        let mut table = lock(&self.table);
        table.checksums.insert(offset, checksums);
        table.unlogged.extend(offset.to_le_bytes().iter().chain(&checksums));
        (table.writes, table.has_unsynced_data) = (table.writes + 1, true);
        Ok(table.writes)
    }

    /// Returns a small record's offset, and its number for [`Self::commit`].
    pub fn log_record(&self, record: &[u8]) -> (u64, u64) {
        let mut table = lock(&self.table);
        table.records.extend_from_slice(record);
        table.unlogged.extend_from_slice(record);
        table.writes += 1;
        ((table.records.len() - record.len()) as u64, table.writes)
    }

    pub fn records(&self, offset: usize, length: usize) -> Option<Vec<u8>> {
        lock(&self.table).records.get(offset..offset + length).map(<[u8]>::to_vec)
    }

    /// Makes that write durable, and with it all that have finished: the data, then its checksums.
    pub fn commit(&self, write: u64) -> io::Result<()> {
        let mut log = lock(&self.log);
        if log.durable_writes >= write {
            return Ok(());
        }
        let mut table = lock(&self.table);
        let (mut group, writes) = (Buffer::copy_of(&table.unlogged), table.writes);
        let has_unsynced_data = std::mem::take(&mut table.has_unsynced_data);
        table.unlogged.clear();
        drop(table);
        group.resize(group.len().next_multiple_of(ALIGNMENT));
        let position = if log.position + group.len() > LOG_BYTES { 0 } else { log.position };

        if has_unsynced_data {
            self.data.sync_data()?;
        }
        log.file.write_all_at(&group, position as u64)?;
        log.file.sync_data()?;
        (log.position, log.durable_writes) = (position + group.len(), writes);
        Ok(())
    }

    /// Reads whole blocks of one unit and verifies them. Their checksums come first in the result.
    pub fn read(&self, offset: u64, blocks: &mut [u8]) -> io::Result<Checksums> {
        let checksums = lock(&self.table).checksums.get(&(offset - offset % UNIT)).copied();
        let mut checksums =
            checksums.ok_or_else(|| io::Error::other("no such unit was written"))?;
        checksums.rotate_left((offset % UNIT) as usize / BLOCK_BYTES * 4);
        self.data.read_exact_at(blocks, offset)?;
        verify(blocks, &checksums).map(|()| checksums)
    }
}
