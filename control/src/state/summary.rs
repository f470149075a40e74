//! The part of the state that is held beside the table, and is one value of it in a checkpoint.

use std::collections::BTreeMap;

use gfs_schema::checkpoint::{Chore, Summary};
use gfs_schema::{ErrorCode, FileId, Message, Result};

use super::chores::Chores;
use super::history::History;
use super::sessions::Sessions;
use super::{ROOT, State, keys};
use crate::table::Table;

impl State {
    /// It reads the summary, the ring of replies, the locks and the open chunks, and nothing else.
    pub fn from_table(table: Table) -> Result<Self> {
        let lacks = |what| ErrorCode::Corrupt.because(format_args!("it lacks {what}"));
        let stored = table.get(keys::SUMMARY).ok_or_else(|| lacks("its summary"))?;
        let summary = Summary::decode(stored).map_err(|why| ErrorCode::Corrupt.because(why))?;
        let by_file = |chores: Vec<Chore>| chores.iter().map(|it| (it.file, it.offset)).collect();
        let mut state = Self {
            table,
            sessions: Sessions::from_summary(&summary),
            position: summary.position,
            level: gfs_schema::level::stated(summary.level),
            last_order: summary.last_order,
            clock_ms: summary.clock_ms,
            next_file: summary.next_file,
            numbers_end: summary.numbers_end,
            epoch: summary.epoch,
            quarantine_end: summary.quarantine_end,
            chunks: summary.chunks,
            trash_entries: summary.trash_entries,
            history: History { eras: summary.eras },
            disks: summary.disks.into_iter().map(|disk| (disk.id, disk)).collect(),
            clone_limits: summary.clone_limits,
            revoked: summary.revoked,
            snapshots: summary.snapshots.into_iter().map(|it| (it.copy, it)).collect(),
            chores: Chores {
                cuts: by_file(summary.cuts),
                new_goals: by_file(summary.new_goals),
                regrouping: summary.regrouping.into_iter().collect(),
            },
            ..Self::blank(summary.chunk_size)
        };
        state.node(ROOT).ok_or_else(|| lacks("the root"))?;
        (state.replies.count, state.replies.forgotten) = (summary.replies, summary.forgotten);
        state.index_replies();
        state.load_locks();
        for handle in summary.open {
            let record = state.chunk(handle).ok_or_else(|| lacks("an open chunk"))?;
            state.note_open(handle, &record);
        }
        Ok(state)
    }

    /// Its summary is only as recent as the last call of [`Self::table_mut`].
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// The table, holding the whole state. The caller may rearrange it, but changes no key.
    pub fn table_mut(&mut self) -> &mut Table {
        let summary = self.summary().encode();
        self.table.put(keys::SUMMARY, &summary);
        &mut self.table
    }

    pub(super) fn summary(&self) -> Summary {
        let listed = |chores: &BTreeMap<FileId, u64>| {
            chores.iter().map(|(&file, &offset)| Chore { file, offset }).collect()
        };
        Summary {
            chunk_size: self.chunk_bytes,
            position: self.position,
            clock_ms: self.clock_ms,
            next_file: self.next_file,
            numbers_end: self.numbers_end,
            replies: self.replies.count,
            forgotten: self.replies.forgotten,
            epoch: self.epoch,
            quarantine_end: self.quarantine_end,
            chunks: self.chunks,
            trash_entries: self.trash_entries,
            eras: self.history.eras.clone(),
            disks: self.disks.values().cloned().collect(),
            clone_limits: self.clone_limits,
            revoked: self.revoked.clone(),
            sessions: self.sessions.live.iter().copied().collect(),
            ended_sessions: self.sessions.ended.iter().copied().collect(),
            locks: if self.level < 2 { self.sessions.held().collect() } else { Vec::new() },
            open: self.open.chunks.keys().copied().collect(),
            snapshots: self.snapshots.values().cloned().collect(),
            cuts: listed(&self.chores.cuts),
            new_goals: listed(&self.chores.new_goals),
            level: self.level,
            last_order: self.last_order,
            regrouping: self.chores.regrouping.iter().copied().collect(),
        }
    }
}
