//! A volume's two journal files, which take turns: generation `g` lies in file `g % 2`.

use std::path::PathBuf;
use std::rc::Rc;

use bytes::Bytes;
use gfs_groups::{MARKER_BYTES, Position, Scanner, Writer, group_bytes};
use gfs_host::Buffer;
use gfs_host::fs::File;
use gfs_schema::disk::{Action, Entry};
use gfs_schema::{ErrorCode, Message, Result};

use crate::device::{At, Device};
use crate::layout::ShardFiles;
use crate::{SECTOR_BYTES, sector_ceiling, sector_floor};

/// Kept free for the end marker, the `continued` entry and a `torn` entry.
const TAIL_BYTES: u64 = MARKER_BYTES + 2 * SECTOR_BYTES;
/// Room for the `begin` entry and one more.
pub const LENGTH_MIN: u64 = 2 * SECTOR_BYTES + TAIL_BYTES;
const ZERO_AHEAD_BYTES: u64 = 1 << 20;
/// Larger groups gain too little from zeroing to be written twice.
const ZERO_AHEAD_GROUP_BYTES_MAX: u64 = 64 << 10;

pub struct Journal {
    names: ShardFiles,
    slots: [Slot; 2],
    generation: u64,
    writer: Writer,
}

struct Slot {
    file: Rc<dyn File>,
    length: u64,
    /// How far this process has written the file.
    written: u64,
    /// The last thing that was done to the file was a group's sync.
    is_synced: bool,
}

/// The two records of an entry.
pub fn records(entry: &Entry, data: Bytes) -> [Bytes; 2] {
    [entry.encode().into(), data]
}

impl Journal {
    /// Opens both files. [`Self::begin`] or [`Self::resume`] must come before the first append.
    pub async fn open(device: &Device, names: ShardFiles, generation: u64) -> Result<Self> {
        let open = async |parity| {
            let path = names.journal(parity);
            let file = device.open(&path, true).await.at(&path)?;
            let length = file.length().await.at(&path)?;
            Result::Ok(Slot { length, file, written: 0, is_synced: false })
        };
        let slots = [open(0).await?, open(1).await?];
        let file = slots[generation as usize % 2].file.clone();
        let writer = Writer::at(file, names.journal_secret(generation), Position::default());
        Ok(Self { names, slots, generation, writer })
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn path(&self) -> PathBuf {
        self.names.journal(self.generation)
    }

    /// Both files, beginning with that of the even generations.
    pub fn files(&self) -> Vec<Rc<dyn File>> {
        self.slots.iter().map(|slot| slot.file.clone()).collect()
    }

    fn slot(&mut self, generation: u64) -> &mut Slot {
        &mut self.slots[generation as usize % 2]
    }

    pub fn file_bytes(&self, generation: u64) -> u64 {
        self.slots[generation as usize % 2].length
    }

    /// Syncs first, as the last process may have died between a write and its sync.
    pub async fn scan(&mut self, generation: u64) -> Result<Scanner> {
        let (file, path) = (self.slot(generation).file.clone(), self.names.journal(generation));
        file.sync().await.at(&path)?;
        // If that sync had failed, its group could linger in the page cache and pass for durable.
        file.evict().await.at(&path)?;
        Scanner::new(file, self.names.journal_secret(generation)).await.at(&path)
    }

    /// Goes on where a scan of `generation` ended.
    pub fn resume(&mut self, generation: u64, position: Position) {
        let file = self.slot(generation).file.clone();
        self.writer = Writer::at(file, self.names.journal_secret(generation), position);
        self.generation = generation;
        self.slot(generation).is_synced = false;
    }

    /// Starts `generation`, in place of whatever its file held.
    pub async fn begin(&mut self, generation: u64) -> Result<()> {
        self.resume(generation, Position::default());
        self.append_action(Action::Begin(self.file_bytes(generation))).await
    }

    /// Moves on to the other file, which a checkpoint must have freed.
    pub async fn rotate(&mut self) -> Result<()> {
        let (generation, position) = (self.generation, self.writer.position());
        self.begin(generation + 1).await?;
        let begun = self.writer.position();
        // The old journal may say that it is continued only now that the new one has begun.
        self.resume(generation, position);
        self.append_action(Action::Continued).await?;
        self.resume(generation + 1, begun);
        Ok(())
    }

    /// Whether it has nothing but its `begin` entry.
    pub fn is_fresh(&self) -> bool {
        self.writer.position().ordinal <= 1
    }

    /// The length that the file needs to take a group of `body_bytes`.
    pub fn length_with(&self, body_bytes: usize) -> u64 {
        self.writer.position().offset + group_bytes(body_bytes) + TAIL_BYTES
    }

    /// Takes the space for both files, as far as the disk has it.
    pub async fn preallocate(&mut self, length: u64) -> Result<()> {
        let length = sector_ceiling(length).max(LENGTH_MIN);
        for generation in [self.generation, self.generation + 1] {
            match self.grow(generation, length).await {
                Err(error) if error.code == ErrorCode::NoSpace => {
                    tracing::warn!(event = "journal_not_preallocated", %error);
                }
                result => result?,
            }
        }
        // An entry may state the new length only once a power cut cannot take it back.
        self.writer.file().sync().await.at(&self.path())
    }

    /// Makes sure that writes below `length` need no new space.
    pub async fn grow(&mut self, generation: u64, length: u64) -> Result<()> {
        let path = self.names.journal(generation);
        let slot = self.slot(generation);
        if slot.length < length {
            slot.is_synced = false;
            slot.file.allocate(length).await.at(&path)?;
            slot.length = length;
        }
        Ok(())
    }

    pub async fn append_action(&mut self, action: Action) -> Result<()> {
        let records = records(&Entry { action, ..Entry::default() }, Bytes::new());
        self.writer.append(&records).await.at(&self.path())
    }

    /// Adds one group, whose records with their prefixes come to `body_bytes`.
    pub async fn append(&mut self, records: &[Bytes], body_bytes: usize) -> Result<()> {
        let size = group_bytes(body_bytes);
        let end = self.writer.position().offset + size + MARKER_BYTES;
        let path = self.path();
        let slot = self.slot(self.generation);
        let mut is_synced = std::mem::take(&mut slot.is_synced);
        // The first write to preallocated space makes its sync commit the file system's own
        // journal as well. Zeroing ahead pays that once for many small groups.
        let ahead = ZERO_AHEAD_BYTES.min(sector_floor(slot.length).saturating_sub(end));
        if end > slot.written && size <= ZERO_AHEAD_GROUP_BYTES_MAX && ahead > 0 {
            let mut zeros = Buffer::with_capacity(ahead as usize);
            zeros.resize(ahead as usize);
            slot.file.write_at(end, vec![zeros.freeze()]).await.at(&path)?;
            (slot.written, is_synced) = (end + ahead, false);
        }
        slot.written = slot.written.max(end);
        match is_synced {
            true => self.writer.append_to_synced(records).await.at(&path)?,
            false => self.writer.append(records).await.at(&path)?,
        }
        self.slot(self.generation).is_synced = true;
        Ok(())
    }
}
