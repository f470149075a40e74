//! Replaying the journals that follow a checkpoint, and judging whether they are whole.

use bytes::Bytes;
use gfs_groups::{End, Position, Step};
use gfs_schema::disk::{Action, Entry};
use gfs_schema::{Message, Result};

use super::Core;
use crate::checkpoint::Snapshot;
use crate::device::At;
use crate::journal::Journal;

pub struct Replayed {
    pub end: End,
    /// If there are two journals, this is the state between them.
    pub due: Option<Snapshot>,
}

/// What one journal file held.
struct Scanned {
    end: End,
    position: Position,
    continued: bool,
}

impl Core {
    /// Leaves `journal`, which was opened at the checkpoint's generation, where it ends.
    pub(super) async fn replay(&self, journal: &mut Journal) -> Result<Replayed> {
        let generation = journal.generation();
        let first = self.replay_file(journal, generation).await?;
        let between = first.continued.then(|| self.snapshot(generation + 1));
        let second = self.replay_file(journal, generation + 1).await?;
        if first.continued {
            journal.resume(generation + 1, second.position);
            let end = if first.end == End::Gap { End::Gap } else { second.end };
            return Ok(Replayed { end, due: between });
        }
        journal.resume(generation, first.position);
        // Only `begin` is written to a journal before its predecessor says `continued`.
        let end = if second.position.ordinal > 1 { End::Gap } else { first.end };
        Ok(Replayed { end, due: None })
    }

    async fn replay_file(&self, journal: &mut Journal, generation: u64) -> Result<Scanned> {
        let path = self.names.journal(generation);
        let mut scanner = journal.scan(generation).await?;
        let (mut begun_bytes, mut continued, mut has_gap) = (None, false, false);
        let end = loop {
            let records = match scanner.next().await.at(&path)? {
                Step::Group(records) => records,
                Step::End(End::Gap) => {
                    has_gap = true;
                    continue;
                }
                Step::End(end) => break end,
            };
            for [record, data] in records.as_chunks().0 {
                match Entry::decode(record) {
                    Ok(Entry { action: Action::Begin(bytes), .. }) => begun_bytes = Some(bytes),
                    Ok(Entry { action: Action::Continued, .. }) => continued = true,
                    Ok(entry) => self.replay_entry(entry, data),
                    Err(_) => has_gap = true,
                }
            }
        };
        // Nothing refers to a journal until it has begun, and its file never shrinks.
        let lost_end =
            |begun_bytes| end == End::Torn && journal.file_bytes(generation) < begun_bytes;
        let end = if has_gap || begun_bytes.is_none_or(lost_end) { End::Gap } else { end };
        Ok(Scanned { end, position: scanner.position(), continued })
    }

    fn replay_entry(&self, entry: Entry, data: &Bytes) {
        self.disk.raise_mark(entry.mark);
        // A copy, so that the overlay does not pin the scanner's buffers.
        if self.state.borrow_mut().apply(entry.action, Bytes::copy_from_slice(data)).is_none() {
            // What it builds on was in a damaged part of the checkpoint or of a journal.
            tracing::debug!(event = "journal_entry_skipped", shard = self.shard);
        }
    }
}
