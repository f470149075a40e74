//! What sets a restored state apart from the history that was lost after its backup.

use gfs_schema::{ChunkHandle, FileId, SessionId};

use super::{ChunkRecord, State, keys};

/// Below this, the time of day is taken to be wrong: it is in 1978.
const EPOCH_MIN: u64 = 1 << 48;
/// The room that is left for a lost history when the time of day is of no help.
const BLIND_LEAP: u64 = 1 << 32;

impl State {
    /// Every position, file id, handle and version that was given since the last restore is at
    /// least this. 0 if there was none.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// Whether the record is still that of the backup.
    pub fn predates_restore(&self, record: &ChunkRecord) -> bool {
        record.version.0 < self.epoch
    }

    /// A chunk's record, if it is still that of the backup.
    pub fn chunk_from_backup(&self, handle: ChunkHandle) -> Option<ChunkRecord> {
        (handle.0 < self.epoch).then(|| self.chunk(handle))?.filter(|it| self.predates_restore(it))
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.chunk_bytes
    }

    /// Moves all counters to `wanted`, or further if they have passed it, and returns where.
    ///
    /// The time of day in microseconds is above every counter, so it also clears an earlier restore
    /// of the same backup. If a wrong clock fails to, the disks' marks show that as a rollback.
    pub fn begin_epoch(&mut self, wanted: u64) -> u64 {
        let used = self.position.max(self.next_file.0).max(self.numbers_end);
        let epoch =
            Some(wanted.max(EPOCH_MIN)).filter(|&it| it > used).unwrap_or(used + BLIND_LEAP);
        (self.epoch, self.quarantine_end, self.replies.forgotten) = (epoch, epoch, epoch);
        (self.position, self.next_file, self.numbers_end) = (epoch, FileId(epoch), epoch);
        // Their locks are those of the backup, and not the ones that their holders believe in.
        self.sessions.ended.append(&mut self.sessions.live);
        self.sessions.ended.insert(self.lost_session());
        epoch
    }

    /// A restore adds this ended session, which stands for all that the lost history had. It stays
    /// until their leases have ended.
    pub fn lost_session(&self) -> SessionId {
        SessionId(self.epoch)
    }

    /// Whether a chunk that the state does not hold may belong to a file that was lost.
    pub fn is_quarantined(&self, handle: ChunkHandle) -> bool {
        handle.0 < self.quarantine_end && self.table.get(&keys::dropped(handle)).is_none()
    }

    /// Keeps the evidence that a chunk from the backup was removed on purpose.
    pub(super) fn note_dropped(&mut self, handle: ChunkHandle) {
        if handle.0 < self.quarantine_end {
            self.table.put(&keys::dropped(handle), &[]);
        }
    }
}
