//! Which files have a chunk (§3.4). One that was never shared names its file in its record. A
//! shared one counts its files by goal there, and has a key for each.

use gfs_schema::{ChunkHandle, FileId};

use super::{ChunkRecord, Retention, State, keys};

/// A chunk with more files than this passes for live, so that asking stays cheap.
const LIVENESS_SHARERS_MAX: usize = 64;

impl State {
    /// The files that have a chunk, nameless ones included.
    pub fn sharers(&self, handle: ChunkHandle) -> impl Iterator<Item = FileId> {
        let owner = self.chunk(handle).filter(|record| !record.shared).map(|record| record.file);
        let listed = owner.is_none().then(|| self.scan(keys::sharers(handle), 0));
        owner.into_iter().chain(listed.into_iter().flatten().map(|(file, _)| FileId(file)))
    }

    /// Whether any file that has the chunk is live. Only the order of repairs depends on it.
    pub fn is_chunk_live(&self, handle: ChunkHandle) -> bool {
        let mut sharers = self.sharers(handle).enumerate();
        sharers.any(|(passed, file)| passed == LIVENESS_SHARERS_MAX || self.is_live(file))
    }

    /// The best standing among the files that have the chunk.
    pub fn chunk_standing(&self, handle: ChunkHandle) -> Retention {
        let mut best = Retention::Purged;
        for file in self.sharers(handle) {
            best = best.min(self.standing(file));
            if best == Retention::Named {
                break;
            }
        }
        best
    }

    /// Gives one more file a chunk that is not open for writing.
    pub(super) fn share(&mut self, handle: ChunkHandle, file: FileId, goal: u8) {
        let mut record = self.known_chunk(handle);
        assert!(!record.open, "chunk {handle} is shared while it is being written");
        if !record.shared {
            self.table.put(&keys::sharer(handle, record.file), &[record.goal()]);
            (record.file, record.shared, record.sealed) = (FileId::NONE, true, true);
        }
        self.join(handle, &mut record, file, goal);
        self.put_chunk(handle, &record);
    }

    /// Takes a chunk from a file, and drops it if no other has it.
    pub(super) fn release(&mut self, handle: ChunkHandle, file: FileId) {
        let mut record = self.known_chunk(handle);
        self.leave(handle, &mut record, file);
        match record.goal() {
            0 => self.drop_chunk(handle),
            _ => {
                self.put_chunk(handle, &record);
                self.review_sharers(handle, &record);
            }
        }
    }

    /// The record of a chunk that `to` now has in the place of `from`. They may be the same file.
    pub(super) fn hand_over(
        &mut self,
        handle: ChunkHandle,
        from: FileId,
        to: FileId,
        goal: u8,
    ) -> ChunkRecord {
        let mut record = self.known_chunk(handle);
        self.leave(handle, &mut record, from);
        self.join(handle, &mut record, to, goal);
        record
    }

    fn join(&mut self, handle: ChunkHandle, record: &mut ChunkRecord, file: FileId, goal: u8) {
        *record.sharers_of(goal) += 1;
        if record.shared {
            self.table.put(&keys::sharer(handle, file), &[goal]);
        } else {
            record.file = file;
        }
    }

    fn leave(&mut self, handle: ChunkHandle, record: &mut ChunkRecord, file: FileId) {
        let mut goal = record.goal();
        if record.shared {
            let key = keys::sharer(handle, file);
            goal = self.table.get(&key).expect("a file is among its chunks' sharers")[0];
            self.table.delete(&key);
        } else {
            assert_eq!(record.file, file, "chunk {handle} belongs to another file");
        }
        *record.sharers_of(goal) -= 1;
    }
}
