//! What has been removed, and can still be brought back.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use gfs_schema::master::{self, Change, ListTrashCall};
use gfs_schema::{FileId, limits};

use crate::client::checked;
use crate::{Client, NodeKind, Page, Result};

/// A file or a tree that was removed or replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TrashEntry {
    /// The id that it had before it was removed.
    pub id: FileId,
    /// Where it was.
    pub path: Bytes,
    /// What it is.
    pub kind: NodeKind,
    /// When it was removed.
    pub removed: SystemTime,
    /// For how much longer it is kept.
    pub remaining: Duration,
    /// The sum of the sizes of its files.
    pub bytes: u64,
    /// A user id.
    pub owner: u32,
    /// Tells this removal from a later one of the same file.
    position: u64,
}

impl TrashEntry {
    fn new(entry: master::TrashEntry) -> Self {
        Self {
            id: entry.id,
            path: entry.path,
            kind: NodeKind::new(entry.kind),
            removed: SystemTime::UNIX_EPOCH + Duration::from_nanos(entry.removed_ns),
            remaining: Duration::from_millis(entry.remaining_ms),
            bytes: entry.bytes,
            owner: entry.owner,
            position: entry.position,
        }
    }
}

impl Client {
    /// Brings back what was last removed from `path`. Nothing is replaced.
    pub async fn undelete(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.undelete_to(path, "").await
    }

    /// As [`Self::undelete`], but puts it at `to`.
    pub async fn undelete_to(&self, path: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let to = checked(to)?;
        self.change_at(path, |path| Change::Undelete { path, to }).await
    }

    /// Everything in the trash.
    pub async fn trash(&self) -> Result<Vec<TrashEntry>> {
        let mut all = Vec::<TrashEntry>::new();
        loop {
            let after = all.last().map_or(FileId::NONE, |entry| entry.id);
            let page = self.trash_page(after, limits::LIST_ENTRIES_MAX).await?;
            let done = !page.more || page.entries.is_empty();
            all.extend(page.entries);
            if done {
                return Ok(all);
            }
        }
    }

    /// The trash entries whose ids are above `after`, which is [`FileId::NONE`] at first.
    pub async fn trash_page(&self, after: FileId, limit: u32) -> Result<Page<TrashEntry>> {
        self.nameless_page(ListTrashCall { after, limit, drafts: false }).await
    }

    /// As [`Self::trash_page`], for the drafts that have been neither published nor discarded. Each has
    /// the path that it was made for, and counts as removed when it was made.
    pub async fn drafts_page(&self, after: FileId, limit: u32) -> Result<Page<TrashEntry>> {
        self.require_level(2, "listing drafts").await?;
        self.nameless_page(ListTrashCall { after, limit, drafts: true }).await
    }

    /// Deletes entries of the trash, or drafts, for good. One that was brought back or published since
    /// it was listed is left alone.
    pub async fn purge_trash(&self, entries: &[TrashEntry]) -> Result<()> {
        self.require_level(2, "purging the trash").await?;
        for batch in entries.chunks(limits::LIST_ENTRIES_MAX as usize) {
            let up_to = batch.iter().map(|entry| entry.position).max().unwrap_or_default();
            let entries = batch.iter().map(|entry| entry.id).collect();
            self.change(b"the trash", Change::Purge { entries, up_to }).await?;
        }
        Ok(())
    }

    async fn nameless_page(&self, call: ListTrashCall) -> Result<Page<TrashEntry>> {
        let reply = self.ask(call).await?;
        Ok(Page {
            entries: reply.entries.into_iter().map(TrashEntry::new).collect(),
            more: reply.more,
        })
    }
}
