//! The log file: reading it back, adding to it, and replacing it by a shorter one.

use std::io;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::rc::Rc;

use gfs_groups::{End, MARKER_BYTES, RECORD_PREFIX_BYTES, Scanner, Step, Writer, group_bytes};
use gfs_host::fs::File;
use gfs_host::{ALIGNMENT, Buffer, Logged};
use gfs_schema::{Error, Result};

use super::contents::Contents;
use super::folder::Folder;

const KIND: &str = "log";
/// A group takes no further record once it has this much.
const GROUP_BYTES: usize = 1 << 20;
const RECORDS_PER_TURN: usize = 1024;
/// The file grows by a quarter at a time, and by at most this much.
const GROWTH_BYTES_MAX: u64 = 1 << 20;

/// Counts the files that the log has had. The highest one in the folder is the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation(u64);

impl Generation {
    pub fn name(self) -> String {
        format!("{KIND}-{:010}", self.0)
    }

    fn parse(name: &str) -> Option<Self> {
        let number = name.strip_prefix(KIND)?.strip_prefix('-')?.parse().ok()?;
        Some(Self(number)).filter(|generation| generation.name() == name)
    }

    fn secret(self, folder: &Folder) -> u64 {
        folder.label.salt.wrapping_add(self.0)
    }
}

/// Reads the log, and changes nothing.
pub async fn read(folder: &Folder) -> Result<(Generation, Contents)> {
    let newest = folder.names().await?.iter().filter_map(|name| Generation::parse(name)).max();
    let generation = newest.ok_or_else(|| folder.damaged(KIND, "the log file is missing"))?;
    let name = generation.name();
    let failed = |error| folder.io_error(&name, &error);
    let file = folder.open_file(&name).await.map_err(failed)?;
    let mut scanner = Scanner::new(file, generation.secret(folder)).await.map_err(failed)?;
    let mut contents = Contents::default();
    // A file gets its name with an empty group behind all that it starts with.
    let mut start_is_whole = false;
    loop {
        let offset = scanner.position().offset;
        match scanner.next().await.map_err(failed)? {
            Step::Group(records) => {
                start_is_whole |= records.is_empty();
                let replayed = records.iter().try_for_each(|record| contents.replay(record));
                replayed.map_err(|why| folder.damaged(&name, why))?;
            }
            Step::End(End::Clean) if start_is_whole => return Ok((generation, contents)),
            Step::End(End::Torn) if start_is_whole => {
                tracing::warn!(event = "master_log_torn", offset, "dropping an interrupted write");
                return Ok((generation, contents));
            }
            Step::End(_) => {
                let why = format_args!("changes that were made are damaged at byte {offset}");
                return Err(folder.damaged(&name, why));
            }
        }
    }
}

pub struct LogFile {
    folder: Rc<Folder>,
    generation: Generation,
    writer: Writer,
    /// How far zeros were written ahead of the groups.
    zeroed_bytes: u64,
}

/// A synced file that is not the log yet.
pub struct Successor(LogFile);

impl Successor {
    /// A failure leaves the log as it was.
    pub async fn write(
        folder: &Rc<Folder>,
        after: Generation,
        records: &[Vec<u8>],
    ) -> Result<Self> {
        let generation = Generation(after.0 + 1);
        let written = async {
            let file = folder.begin(KIND).await?;
            let mut writer = Writer::at(file, generation.secret(folder), Default::default());
            for group in in_groups(records) {
                writer.append_unsynced(group).await?;
            }
            writer.append(&records[..0]).await?;
            io::Result::Ok(writer)
        };
        match written.await {
            Ok(writer) => {
                Ok(Self(LogFile { folder: folder.clone(), generation, writer, zeroed_bytes: 0 }))
            }
            Err(error) => {
                folder.abandon(KIND).await.or_debug("cannot remove an unfinished log file");
                Err(folder.io_error(&generation.name(), &error))
            }
        }
    }

    /// Adds what the log has gained since this was begun. A failure leaves the log as it was.
    pub async fn catch_up(mut self, records: &[Vec<u8>]) -> Result<Self> {
        if !records.is_empty() {
            self.0.append(records).await?;
            self.0.append_empty_group().await?;
        }
        Ok(self)
    }

    /// After a failure either file may turn out to be the log, so neither may be added to.
    pub async fn install(self) -> Result<LogFile> {
        let Self(file) = self;
        file.folder.finish(KIND, &file.generation.name()).await.map_err(|e| file.error(&e))?;
        // An old file that stays only takes room, and is tried again next time.
        let names = file.folder.names().await;
        names.as_ref().or_warn("cannot look for old log files");
        for name in names.unwrap_or_default() {
            if Generation::parse(&name).is_some_and(|other| other < file.generation) {
                file.folder.remove(&name).await.or_warn("cannot remove an old log file");
            }
        }
        Ok(file)
    }
}

impl LogFile {
    pub fn bytes(&self) -> u64 {
        self.writer.position().offset
    }

    pub fn name_and_file(&self) -> (String, Rc<dyn File>) {
        (self.generation.name(), self.writer.file().clone())
    }

    /// Writes a group in place of the one that has just failed for lack of room. It brings all its
    /// bytes again, so nothing depends on what the failure left.
    pub async fn repeat(&mut self, group: &[Vec<u8>]) -> Result<()> {
        self.writer.append(group).await.map_err(|error| self.error(&error))
    }

    /// After a failure only [`Self::repeat`] may follow.
    pub async fn append(&mut self, records: &[Vec<u8>]) -> Result<()> {
        for group in in_groups(records) {
            self.append_group(group).await.map_err(|error| self.error(&error))?;
        }
        Ok(())
    }

    /// A sync that extends a file must also write the file system's metadata. So a group that extends
    /// this one brings zeros behind it, which the next groups only overwrite.
    async fn append_group(&mut self, group: &[Vec<u8>]) -> io::Result<()> {
        let size = group_bytes(group.iter().map(|it| RECORD_PREFIX_BYTES + it.len()).sum());
        let end = self.bytes() + size + MARKER_BYTES;
        let growth = (end / 4).min(GROWTH_BYTES_MAX) as usize / ALIGNMENT * ALIGNMENT;
        // Large groups gain too little from the zeros to have their room written twice.
        if end <= self.zeroed_bytes || (growth as u64) < 4 * size {
            return self.writer.append_to_synced(group).await;
        }
        self.zeroed_bytes = end + growth as u64;
        let start = self.bytes() + MARKER_BYTES;
        let mut zeros = Buffer::with_capacity((self.zeroed_bytes - start) as usize);
        zeros.resize((self.zeroed_bytes - start) as usize);
        match self.writer.file().write_at(start, vec![zeros.freeze()]).await {
            // The group itself may still fit.
            Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {}
            written => written?,
        }
        self.writer.append(group).await
    }

    /// Adds an empty group. Damage to the last real one then cannot pass for an interrupted write.
    pub async fn append_empty_group(&mut self) -> Result<()> {
        self.writer.append(&[] as &[Vec<u8>]).await.map_err(|error| self.error(&error))
    }

    /// Writes `contents` to a new file, giving other tasks their turns. This one can go on meanwhile.
    pub fn write_successor(
        &self,
        contents: Contents,
    ) -> impl Future<Output = Result<Successor>> + use<> {
        let (folder, generation) = (self.folder.clone(), self.generation);
        async move {
            let mut records = Vec::new();
            for record in contents.records() {
                records.push(record);
                if records.len().is_multiple_of(RECORDS_PER_TURN) {
                    gfs_host::yield_now().await;
                }
            }
            Successor::write(&folder, generation, &records).await
        }
    }

    fn error(&self, error: &io::Error) -> Error {
        self.folder.io_error(&self.generation.name(), error)
    }
}

/// Splits records into groups of bounded size, none of them empty.
pub fn in_groups(mut records: &[Vec<u8>]) -> impl Iterator<Item = &[Vec<u8>]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let full_at = records.iter().position(|record| {
            bytes += record.len();
            bytes >= GROUP_BYTES
        });
        let group = records.split_off(..full_at.map_or(records.len(), |last| last + 1))?;
        (!group.is_empty()).then_some(group)
    })
}
