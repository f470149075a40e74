//! Fetches attributes for replies, and sends the notifications that keep the kernel's cache in step
//! with other machines. `kernel_view` decides which.

use std::time::{Duration, Instant};

use fuser::Generation;
use fuser::asynchronous::{AttrResponse, EntryResponse, RequestContext, Result};
use gfs_client::{Client, FileId, Metadata};

use crate::convert::{errno, errno_by_id, file_attr};
use crate::inodes::Place;
use crate::kernel_view::{Moment, Need, Version};
use crate::names::Entry;
use crate::shared::Shared;
use crate::sqlite::Part;

/// For attributes.
pub const CACHE_TIME: Duration = Duration::from_secs(1);

impl Shared {
    /// Each name of a path is looked up at each use, since another machine may have given it to
    /// another node. The request `came` then.
    pub fn entry_reply(
        &self,
        (parent, name): Entry<'_>,
        found: &Metadata,
        came: Moment,
    ) -> EntryResponse {
        let place = Place { directory: self.id(parent), sqlite_part: Part::named(name) };
        self.inodes.note_entry(found, place, came);
        let attributes = file_attr(self.ino(found.id), found);
        EntryResponse::new(CACHE_TIME, Duration::ZERO, attributes, Generation(0))
    }

    pub fn attribute_reply(&self, found: &Metadata, came: Moment) -> AttrResponse {
        self.inodes.get(found.id).inspect(|it| it.view().note_reply(Version::of(found), came));
        AttrResponse::new(CACHE_TIME, file_attr(self.ino(found.id), found))
    }

    /// The size is left to the reply. The kernel writes no page back during a truncation, so dropping
    /// one could wait for ever.
    pub async fn truncation_reply(&self, client: &Client, id: FileId) -> Result<AttrResponse> {
        let (found, asked) = self.fetch(client, id).await?;
        if let Some(inode) = self.inodes.get(id) {
            inode.view().observe(Version::of(&found), asked);
            inode.view().note_truncation(Version::of(&found));
        }
        Ok(AttrResponse::new(CACHE_TIME, file_attr(self.ino(id), &found)))
    }

    pub async fn stat(&self, client: &Client, id: FileId, need: Need) -> Result<Metadata> {
        let (found, asked) = self.fetch(client, id).await?;
        self.take_up(found, asked, need).await
    }

    pub async fn look_up(
        &self,
        context: &RequestContext,
        entry: Entry<'_>,
    ) -> Result<EntryResponse> {
        let (path, came, asked) = (self.path(entry)?, self.inodes.now(), Instant::now());
        let found = self.stat_path(&self.client(context).await?, &path).await?;
        // If the kernel drops this reply, it asks for the attributes at once.
        let is_dropped =
            self.inodes.get(found.id).is_some_and(|it| it.view().was_invalidated_since(came));
        self.directories.keep(&found, asked, context.uid().filter(|_| is_dropped));
        Ok(self.entry_reply(entry, &found, came))
    }

    /// As [`Self::stat`]. Whose writes to wait for is known only from the answer.
    async fn stat_path(&self, client: &Client, path: &[u8]) -> Result<Metadata> {
        let (closings, asked) = (self.handles.closings(), self.inodes.now());
        let found = client.stat(path).await.map_err(errno)?;
        let opened = self.handles.opened(found.id).inspect(|it| it.notice(&found));
        let may_be_old =
            opened.is_some_and(|it| it.was_written()) || self.handles.closings() != closings;
        if found.is_file() && may_be_old {
            self.stat(client, found.id, Need::Attributes).await
        } else {
            self.take_up(found, asked, Need::Attributes).await
        }
    }

    /// The kernel cuts its cache to whatever size it is told, so that must include this mount's writes.
    async fn fetch(&self, client: &Client, id: FileId) -> Result<(Metadata, Moment)> {
        let asked = self.inodes.now();
        if let Some(opened) = self.handles.opened(id) {
            opened.settle().await;
        }
        let found = client.stat_id(id).await.map_err(errno_by_id)?;
        self.handles.opened(id).inspect(|it| it.notice(&found));
        Ok((found, asked))
    }

    async fn take_up(&self, found: Metadata, asked: Moment, need: Need) -> Result<Metadata> {
        let Some(inode) = self.inodes.get(found.id) else { return Ok(found) };
        let has_pages = inode.view().has_pages();
        let moves_the_end = found.size != inode.view().size_floor();
        if has_pages && self.has_lost_lock_on(found.id, moves_the_end).await? {
            // A holder would read the next holder's size from its pages with no request. This makes
            // the kernel hand the reply to whoever asked, and not keep it.
            self.kernel()?.invalidate(self.ino(found.id))?;
            return Ok(found);
        }
        inode.view().observe(Version::of(&found), asked);
        self.update_kernel(found.id, need).await.map(|()| found)
    }

    /// Brings the kernel up to the latest that the cluster has said of a file.
    pub async fn update_kernel(&self, id: FileId, need: Need) -> Result<()> {
        let Some(inode) = self.inodes.get(id) else { return Ok(()) };
        let (turn, ino) = (inode.turn_to_notify().await, self.ino(id));
        let Some(update) = inode.view().update(need, self.inodes.now()) else { return Ok(()) };
        let kernel = self.kernel()?;
        kernel.invalidate(ino).inspect_err(|_| inode.view().doubt())?;
        if !update.raises_size {
            return Ok(());
        }
        // These run to their end even if the caller is killed.
        let raising = kernel.may_wait(move |kernel| {
            let _turn = turn;
            let dropped = update.drop_pages_from.map_or(Ok(()), |it| kernel.drop_pages(ino, it));
            let raised = dropped.and_then(|()| {
                let size = inode.view().raise();
                size.map_or(Ok(()), |size| kernel.raise_size(ino, size))
            });
            raised.inspect_err(|_| inode.view().doubt())
        });
        raising.await
    }

    /// Those that were changed through a mapping are written first.
    pub async fn drop_pages(&self, id: FileId) -> Result<()> {
        if !self.inodes.get(id).is_some_and(|it| it.view().has_pages()) {
            return Ok(());
        }
        let ino = self.ino(id);
        self.kernel()?.may_wait(move |kernel| kernel.drop_pages(ino, 0)).await
    }
}
