//! How much room there is, how much is used, the limits on that, and the trash that takes some of it.

use gfs_schema::cluster::DiskState;
use gfs_schema::master::{
    self, Change, CountSpaceCall, ListTrashCall, NodeRef, QuotaRoomCall, SpaceByKind, Status,
    UsageCall,
};
use gfs_schema::{ChunkHandle, FileId, limits};

use crate::client::checked;
use crate::resolve::LastLink;
use crate::{Client, Page, Result, TrashEntry};

/// The usage of a file, or of all that is below a directory. The trash and drafts do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The sum of the files' sizes, with holes and shared chunks, and without regard to copies. An open
    /// chunk counts with the length that it had when it was opened.
    pub bytes: u64,
    /// How far open chunks can add to that.
    pub reserved_bytes: u64,
    /// Everything that is no directory.
    pub files: u64,
    /// The directories.
    pub directories: u64,
}

/// What a directory may hold. A limit of 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Quota {
    /// The limit on [`Usage::bytes`] and [`Usage::reserved_bytes`] together.
    pub bytes: u64,
    /// The limit on [`Usage::files`] and [`Usage::directories`] together.
    pub files: u64,
}

impl Quota {
    /// No limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the bytes.
    pub fn bytes(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    /// Limits the number of files and directories.
    pub fn files(self, files: u64) -> Self {
        Self { files, ..self }
    }
}

/// The space of the whole cluster. Bytes are those of the disks that serve, so each copy counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// The disks that serve.
    pub disks: u64,
    /// The size of their file systems.
    pub capacity_bytes: u64,
    /// What replicas take.
    pub used_bytes: u64,
    /// What new replicas can take.
    pub available_bytes: u64,
    /// The files and directories.
    pub nodes: u64,
}

impl Space {
    #[doc(hidden)]
    pub fn of(status: &Status) -> Self {
        let mut sum = Self { nodes: status.files + status.directories, ..Self::default() };
        let disks = status.servers.iter().filter(|it| it.alive).flat_map(|it| &it.disks);
        for disk in disks.filter(|it| it.info.state == DiskState::Serving) {
            sum.disks += 1;
            sum.capacity_bytes += disk.info.capacity_bytes;
            sum.used_bytes += disk.info.used_bytes;
            sum.available_bytes += if disk.draining { 0 } else { disk.info.available_bytes };
        }
        sum
    }
}

impl Client {
    /// What a file or tree holds, and its own quota. It takes the same time for any size.
    pub async fn usage(&self, path: impl AsRef<[u8]>) -> Result<(Usage, Quota)> {
        let ask = |sent| self.ask(UsageCall { node: NodeRef::Path(sent) });
        let reply = self.at_path(path.as_ref(), LastLink::Keep, ask).await?;
        let master::Usage { bytes, reserved_bytes, files, directories } = reply.usage;
        let quota = Quota { bytes: reply.quota.bytes, files: reply.quota.files };
        Ok((Usage { bytes, reserved_bytes, files, directories }, quota))
    }

    /// Limits what a directory may hold. A limit below its usage only refuses growth.
    pub async fn set_quota(&self, path: impl AsRef<[u8]>, quota: Quota) -> Result<()> {
        let quota = master::Quota { bytes: quota.bytes, files: quota.files };
        self.change_at(path, |path| Change::SetQuota { path, quota }).await
    }

    /// The room on the cluster's disks.
    pub async fn space(&self) -> Result<Space> {
        Ok(Space::of(&self.status().await?))
    }

    /// For bytes and for files, the limit at or above a node that has the least room, and that room.
    /// It needs feature level 2.
    #[doc(hidden)]
    pub async fn quota_room(&self, node: FileId) -> Result<(Quota, Quota)> {
        self.require_level(2, "finding a file's quota").await?;
        let reply = self.ask(QuotaRoomCall { node: NodeRef::Id(node) }).await?;
        Ok([reply.limit, reply.free].map(|it| Quota { bytes: it.bytes, files: it.files }).into())
    }

    /// What the replicas are kept for. Its time grows with the number of chunks.
    #[doc(hidden)]
    pub async fn space_by_kind(&self) -> Result<SpaceByKind> {
        self.require_level(2, "counting space by kind").await?;
        let (mut sum, mut after) = (SpaceByKind::default(), ChunkHandle::NONE);
        loop {
            let reply = self.ask(CountSpaceCall { after }).await?;
            let SpaceByKind { files, drafts, trash, cut, purged } = reply.bytes;
            sum = SpaceByKind {
                files: sum.files + files,
                drafts: sum.drafts + drafts,
                trash: sum.trash + trash,
                cut: sum.cut + cut,
                purged: sum.purged + purged,
            };
            after = reply.next;
            if after == ChunkHandle::NONE {
                return Ok(sum);
            }
        }
    }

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
