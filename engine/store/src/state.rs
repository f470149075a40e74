//! A volume's state in memory, and what each journal entry does to it. Commit and replay share
//! this, so they cannot disagree.

use std::collections::BTreeMap;

use bytes::Bytes;
use gfs_schema::ChunkHandle;
use gfs_schema::disk::{Action, Update};
use gfs_schema::limits::CHUNK_BYTES_MAX;
use gfs_schema::replica::Trust;

use crate::overlay::Overlay;
use crate::replica::block_count;
use crate::table::Table;
use crate::{Replica, SECTOR_BYTES};

#[derive(Default)]
pub struct State {
    pub table: Table,
    /// Only the chunks that have changed lately have an entry.
    pub files: BTreeMap<ChunkHandle, ChunkFile>,
}

/// How a chunk file lags behind the journal, and what is known about it. The default is safe for
/// any file that does not lag.
#[derive(Default)]
pub struct ChunkFile {
    pub overlay: Overlay,
    pub name_change: Option<NameChange>,
    /// Writes below this need no new space.
    pub allocated_bytes: u64,
    pub name_is_durable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameChange {
    Unlink,
    /// This draft takes the chunk file's place.
    Rename(u64),
}

impl State {
    pub fn file(&mut self, handle: ChunkHandle) -> &mut ChunkFile {
        self.files.entry(handle).or_default()
    }

    pub fn name_change(&self, handle: ChunkHandle) -> Option<NameChange> {
        self.files.get(&handle)?.name_change
    }

    /// Whether the replica has bytes that are nowhere but in its file.
    pub fn needs_file(&self, handle: ChunkHandle) -> bool {
        let length = self.table.get(handle).map_or(0, |replica| replica.state.length);
        length > 0 && !self.files.get(&handle).is_some_and(|file| file.overlay.covers(0..length))
    }

    /// Gives up the chunk's present file, with everything that was bound for it.
    pub fn renew_file(&mut self, handle: ChunkHandle, change: NameChange) {
        self.files.insert(handle, ChunkFile { name_change: Some(change), ..ChunkFile::default() });
    }

    /// Gives `None`, and changes nothing, if `action` does not fit the state.
    pub fn apply(&mut self, action: Action, data: Bytes) -> Option<()> {
        match action {
            Action::Note | Action::Begin(_) | Action::Continued => {}
            Action::Torn => self.table.distrust(Trust::Torn),
            Action::Update(update) => return self.update(update, data),
            Action::Install(install) => {
                let handle = install.image.handle;
                self.table.insert(handle, Replica::from_image(install.image)?);
                self.renew_file(handle, NameChange::Rename(install.draft));
            }
            Action::Remove(handle) => {
                self.table.remove(handle);
                self.renew_file(handle, NameChange::Unlink);
            }
            Action::Damage(handle) => {
                self.table.modify(handle, |replica| replica.state.damaged = true);
            }
        }
        Some(())
    }

    fn update(&mut self, update: Update, mut data: Bytes) -> Option<()> {
        let handle = update.handle;
        let base = self.table.get(handle).map(|replica| replica.fingerprint());
        if base.unwrap_or_else(|| Replica::default().fingerprint()) != update.base
            || !is_well_formed(&update, &data)
        {
            return None;
        }
        if base.is_none() {
            self.table.insert(handle, Replica::default());
        }
        if !update.extents.is_empty() || self.files.contains_key(&handle) {
            let file = self.file(handle);
            // The file now serves the new replica, to which its old bytes are just debris.
            file.name_change.take_if(|change| *change == NameChange::Unlink);
            file.overlay.cut(update.state.length);
            for extent in &update.extents {
                let bytes = data.split_to((extent.end - extent.start) as usize);
                file.overlay.insert(extent.start, bytes);
            }
        }
        self.table.modify(handle, |replica| update_replica(replica, update));
        Some(())
    }
}

fn update_replica(replica: &mut Replica, update: Update) {
    let old = std::mem::replace(&mut replica.state, update.state);
    replica.state.damaged |= old.damaged;
    replica.state.outcomes_forgotten |= old.outcomes_forgotten;
    replica.checksums.resize(block_count(replica.state.length), 0);
    for entry in update.checksums {
        replica.checksums[entry.block as usize] = entry.checksum;
    }
    for id in update.dropped {
        replica.producers.remove(&id);
    }
    replica.producers.extend(update.producers.into_iter().map(|entry| (entry.id, entry)));
}

fn is_well_formed(update: &Update, data: &[u8]) -> bool {
    let (length, extents) = (update.state.length, &update.extents);
    length <= CHUNK_BYTES_MAX
        && update.checksums.iter().all(|entry| (entry.block as usize) < block_count(length))
        && extents.iter().all(|extent| {
            extent.start.is_multiple_of(SECTOR_BYTES)
                && (extent.start..=length).contains(&extent.end)
        })
        && extents.iter().map(|extent| extent.end - extent.start).sum::<u64>() == data.len() as u64
}
