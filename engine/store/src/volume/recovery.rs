//! Start-up, which is always recovery: the checkpoint, the journals, and then the chunks folder.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use gfs_groups::{End, Position, Step};
use gfs_schema::disk::{Action, Entry};
use gfs_schema::replica::{ReplicaState, Trust};
use gfs_schema::{ChunkHandle, Message, Result};

use super::Core;
use crate::Replica;
use crate::checkpoint::{self, Loaded, Snapshot};
use crate::device::At;
use crate::journal::Journal;
use crate::layout::{draft_file, parse_chunk_name};
use crate::state::NameChange;

struct Replayed {
    end: End,
    /// If there are two journals, this is the state between them.
    due: Option<Snapshot>,
}

/// What one journal file held.
struct Scanned {
    end: End,
    position: Position,
    continued: bool,
}

impl Core {
    pub(super) async fn recover(self: &Rc<Self>) -> Result<()> {
        let (generation, loaded) = self.load_checkpoint().await?;
        self.disk.raise_mark(loaded.mark);
        self.state.borrow_mut().table = loaded.table;
        let mut journal = Journal::open(&self.device, self.names.clone(), generation).await?;
        // The last process may have died before it synced the name of that checkpoint.
        self.sync_dir(&self.names.dir).await?;
        let Replayed { end, mut due } = self.replay(&mut journal).await?;
        self.lower_trust(end, &journal);
        let found_bytes = journal.file_bytes(journal.generation());
        let journal_bytes = self.disk.options().journal_bytes;
        let files = self.sweep_chunks_folder(end).await?;
        self.match_files_with_replicas(&files);
        if end == End::Gap || !loaded.is_whole {
            // Neither journal can be added to, so a new checkpoint leaves both behind.
            self.checkpoint(&self.snapshot(generation + 2)).await?;
            // Not before: that a journal is too short may be the only evidence of the gap.
            journal.preallocate(journal_bytes).await?;
            journal.begin(generation + 2).await?;
            due = None;
        } else {
            journal.preallocate(journal_bytes).await?;
            if end == End::Torn {
                // It takes the place of the torn group, so the evidence is never lost.
                journal.append_action(Action::Torn).await?;
            }
            let file_bytes = journal.file_bytes(journal.generation());
            if file_bytes > found_bytes {
                journal.append_action(Action::Begin(file_bytes)).await?;
            }
            self.prepare_spare(generation, loaded.size_bytes).await;
        }
        self.disk.measure_space(&self.device).await?;
        self.state.borrow_mut().table.changed.clear();
        self.account();
        self.journal_files.replace(journal.files());
        self.start_commits(journal, due);
        Ok(())
    }

    async fn load_checkpoint(&self) -> Result<(u64, Loaded)> {
        let listed = self.device.list(&self.names.dir).await?;
        let newest = listed.iter().filter_map(|name| self.names.parse_checkpoint(name)).max();
        let (generation, loaded) = match newest {
            Some(newest) => (newest, checkpoint::read(&self.device, &self.names, newest).await?),
            // Any generation will do that the journal files have never held.
            None => (gfs_host::random() >> 2, Loaded::default()),
        };
        if !loaded.is_whole {
            let path = self.names.checkpoint(generation);
            tracing::error!(event = "checkpoint_damaged", path = %path.display());
        }
        Ok((generation, loaded))
    }

    fn lower_trust(&self, end: End, journal: &Journal) {
        let path = journal.path();
        match end {
            End::Clean => tracing::debug!(event = "journal_replayed", path = %path.display()),
            End::Torn => {
                tracing::warn!(event = "journal_torn", path = %path.display());
                self.state.borrow_mut().apply(Action::Torn, Bytes::new());
            }
            End::Gap => {
                tracing::error!(event = "journal_gap", path = %path.display());
                self.state.borrow_mut().table.distrust(Trust::Gap);
            }
        }
    }

    /// Finishes committed installs and removals, drops other drafts, and gives the chunk files.
    async fn sweep_chunks_folder(&self, end: End) -> Result<BTreeSet<ChunkHandle>> {
        let listed = self.device.list(&self.chunks_dir()).await?;
        let names = listed.iter().filter_map(|name| parse_chunk_name(name));
        let mut files = BTreeSet::new();
        for (handle, draft) in names.filter(|(handle, _)| self.check_owned(*handle).is_ok()) {
            let change = self.state.borrow().name_change(handle);
            match draft {
                Some(draft) if change == Some(NameChange::Rename(draft)) => {
                    tracing::info!(event = "install_finished", %handle);
                    self.settle_name(handle).await?;
                    files.insert(handle);
                }
                Some(draft) => {
                    tracing::info!(event = "draft_swept", %handle);
                    self.device.remove(&draft_file(self.disk.path(), handle, draft)).await?;
                }
                // Beyond a gap, the file may belong to a later replica whose entries are lost.
                None if change == Some(NameChange::Unlink) && end != End::Gap => {
                    tracing::info!(event = "removal_finished", %handle);
                    self.settle_name(handle).await?;
                }
                None => drop(files.insert(handle)),
            }
        }
        // Any other change of a name was carried out before the restart.
        self.state.borrow_mut().files.values_mut().for_each(|file| file.name_change = None);
        Ok(files)
    }

    fn match_files_with_replicas(self: &Rc<Self>, files: &BTreeSet<ChunkHandle>) {
        let mut state = self.state.borrow_mut();
        for &handle in files {
            if state.table.get(handle).is_none() {
                tracing::warn!(event = "chunk_file_without_record", %handle);
                let lost = ReplicaState { damaged: true, trust: Trust::Gap, ..Default::default() };
                state.table.insert(handle, Replica { state: lost, ..Replica::default() });
            }
        }
        let handles = state.table.replicas().keys().copied();
        let missing: Vec<ChunkHandle> =
            handles.filter(|handle| !files.contains(handle) && state.needs_file(*handle)).collect();
        drop(state);
        missing.into_iter().for_each(|handle| self.damage_for_missing_file(handle));
    }

    /// Leaves `journal`, which was opened at the checkpoint's generation, where it ends.
    async fn replay(&self, journal: &mut Journal) -> Result<Replayed> {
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
