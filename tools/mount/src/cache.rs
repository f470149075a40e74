//! Fetches attributes for replies, and sends the notifications that keep the kernel's cache in step
//! with other machines. `kernel_view` decides which.

use std::sync::Arc;
use std::time::Duration;

use fuser::asynchronous::{AttrResponse, EntryResponse, RequestContext, Result};
use fuser::{Generation, INodeNo};
use gfs_client::{Client, FileId, Metadata};

use crate::convert::errno_by_id;
use crate::inodes::{Entry, Inode};
use crate::kernel_view::{Moment, Need, Request, Stat};
use crate::shared::Shared;

/// How long the kernel may use attributes without asking again, unless `ttl` is longer.
pub const CACHE_TIME: Duration = Duration::from_secs(1);

impl Shared {
    /// An answer that a later one has overtaken must not be cached.
    fn cache_time(&self, inode: &Inode, found: &Metadata) -> Duration {
        if inode.view().is_latest(Stat::of(found)) { self.attribute_time() } else { Duration::ZERO }
    }

    /// The kernel forgets a node's ACL when it asks for the attributes, but not when a look-up of a new name
    /// brings them. So it must always ask for those of a node that has, or has had, a list.
    fn time_despite_acl(&self, time: Duration, ino: INodeNo, found: &Metadata) -> Duration {
        let has_had_acl = self.inodes.get(ino).is_some_and(|it| it.view().has_had_acl());
        if found.has_acl || has_had_acl { Duration::ZERO } else { time }
    }

    /// Describes a request for attributes that has just arrived.
    pub fn request(&self, context: &RequestContext) -> Request {
        self.polling.extend();
        Request { thread: context.pid(), arrived: self.inodes.now(), is_change: false }
    }

    /// Describes a request that has made or changed a node, and is about to be answered.
    pub fn change_request(&self, context: &RequestContext) -> Request {
        Request { is_change: true, ..self.request(context) }
    }

    /// By default the kernel may not cache the name, since another machine can give it to another node.
    pub fn entry_reply(
        &self,
        entry: Entry<'_>,
        found: &Metadata,
        request: Request,
    ) -> (EntryResponse, Arc<Inode>) {
        let inode = self.inodes.note_entry(entry, found, request.arrived);
        inode.view().note_reply(Stat::of(found), request);
        // fuser puts the inode's number into these attributes. A program must never see a spare one,
        // so the kernel has to ask for them again.
        let time =
            if inode.has_spare_number() { Duration::ZERO } else { self.cache_time(&inode, found) };
        let time = self.time_despite_acl(time, inode.number(), found);
        let attributes = self.file_attr(inode.number(), found);
        (EntryResponse::new(time, self.name_time(entry.1), attributes, Generation(0)), inode)
    }

    pub fn attribute_reply(
        &self,
        ino: INodeNo,
        found: &Metadata,
        request: Request,
    ) -> AttrResponse {
        let time =
            self.inodes.get(ino).map_or(self.attribute_time(), |it| self.cache_time(&it, found));
        self.attribute_reply_for(time, ino, found, request)
    }

    /// As [`Self::attribute_reply`], but the kernel may cache it for the given `time`.
    pub fn attribute_reply_for(
        &self,
        time: Duration,
        ino: INodeNo,
        found: &Metadata,
        request: Request,
    ) -> AttrResponse {
        self.inodes.get(ino).inspect(|it| it.view().note_reply(Stat::of(found), request));
        let time = self.time_despite_acl(time, ino, found);
        AttrResponse::new(time, self.file_attr(self.ino(found.id), found))
    }

    /// Sends no notification, and leaves the size to the reply. The kernel writes no page back during a
    /// truncation, so a notification that drops one could wait for ever.
    pub async fn truncation_reply(
        &self,
        context: &RequestContext,
        client: &Client,
        ino: INodeNo,
    ) -> Result<AttrResponse> {
        let (found, asked) = self.fetch(client, self.id(ino)).await?;
        if let Some(inode) = self.inodes.get(ino) {
            inode.view().observe(Stat::of(&found), asked);
            inode.view().note_truncation(Stat::of(&found), self.change_request(context));
        }
        Ok(AttrResponse::new(CACHE_TIME, self.file_attr(ino, &found)))
    }

    /// Fetches a node's attributes, and brings the kernel up to date as far as the caller `need`s.
    pub async fn stat(&self, client: &Client, ino: INodeNo, need: Need) -> Result<Metadata> {
        let (mut found, asked) = self.fetch(client, self.id(ino)).await?;
        if let Some(inode) = self.inodes.get(ino)
            && self.observe(&inode, &found, asked).await?
        {
            self.update_kernel(inode.clone(), need).await?;
            inode.view().catch_up(&mut found, asked);
        }
        Ok(found)
    }

    /// Returns a node's attributes and the moment at which they were asked for. It first waits for this
    /// mount's writes, because the kernel cuts its cache to whatever size it is told.
    pub async fn fetch(&self, client: &Client, id: FileId) -> Result<(Metadata, Moment)> {
        let asked = self.inodes.now();
        if let Some(file) = self.handles.open_file(id) {
            file.wait_for_writes().await;
        }
        let found = client.stat_id(id).await.map_err(errno_by_id)?;
        self.handles.open_file(id).inspect(|it| it.note_attributes(&found));
        Ok((found, asked))
    }

    /// Records the cluster's answer, and returns true, unless the kernel must not learn it. The holder of
    /// a lost lock could otherwise read up to the next holder's size from its pages, with no request.
    pub async fn observe(&self, inode: &Inode, found: &Metadata, asked: Moment) -> Result<bool> {
        let has_pages = inode.view().has_pages();
        let moves_the_end = found.size != inode.view().size_floor();
        if has_pages && self.has_lost_lock_on(found.id, moves_the_end).await? {
            // The kernel now hands the reply to whoever asked, and does not keep it.
            self.kernel()?.invalidate(inode.number())?;
            return Ok(false);
        }
        inode.view().observe(Stat::of(found), asked);
        Ok(true)
    }

    /// Brings the kernel up to the latest that the cluster has said of a node.
    pub async fn update_kernel(&self, inode: Arc<Inode>, need: Need) -> Result<()> {
        let (guard, ino) = (inode.lock_notifications().await, inode.number());
        let Some(update) = inode.view().update(need, self.inodes.now()) else { return Ok(()) };
        let kernel = self.kernel()?;
        kernel.invalidate(ino).inspect_err(|_| inode.view().note_failed_notification())?;
        if !update.raises_size {
            return Ok(());
        }
        // These notifications run to their end even if the caller is killed.
        let raising = kernel.send_blocking(move |kernel| {
            let _guard = guard;
            let dropped = update.drop_pages_from.map_or(Ok(()), |it| kernel.drop_pages(ino, it));
            let raised = dropped.and_then(|()| {
                let size = inode.view().raise();
                size.map_or(Ok(()), |size| kernel.raise_size(ino, size))
            });
            raised.inspect_err(|_| inode.view().note_failed_notification())
        });
        raising.await
    }

    /// Drops a file's cached pages. Those that were changed through a mapping are written first.
    pub async fn drop_pages(&self, id: FileId) -> Result<()> {
        if !self.inodes.get(self.ino(id)).is_some_and(|it| it.view().has_pages()) {
            return Ok(());
        }
        let ino = self.ino(id);
        self.kernel()?.send_blocking(move |kernel| kernel.drop_pages(ino, 0)).await
    }
}
