//! Making, removing, moving and linking names.

use std::sync::Arc;

use fuser::asynchronous::{EntryResponse, RequestContext, Result};
use fuser::{Errno, OpenFlags, RenameFlags};
use gfs_client::{Attributes, Client, Error, ErrorKind, FileId, Metadata, NewNode};

use crate::convert::{errno, errno_but};
use crate::handle::Handle;
use crate::inodes::Entry;
use crate::interrupt::unless_killed;
use crate::kernel_view::Need;
use crate::shared::Shared;
use crate::unnamed;

/// A [`NewNode`] that owns its target, since making it may outlast the request.
pub enum New {
    Plain(NewNode<'static>),
    Symlink(Vec<u8>),
}

/// As [`errno`], for a call that gives a node its place. Only that place's depth can be too large.
fn errno_of_placing(error: Error) -> Errno {
    errno_but([(ErrorKind::TooLarge, Errno::ENAMETOOLONG)])(error)
}

impl Shared {
    async fn make_node(
        self: &Arc<Self>,
        context: &RequestContext,
        entry: Entry<'_>,
        new: New,
        attributes: Attributes,
    ) -> Result<Metadata> {
        let (path, directory, maker) = (self.path(entry)?, self.id(entry.0), context.uid());
        let make = move |shared: Arc<Self>, client: Client| async move {
            let new = match &new {
                New::Plain(new) => *new,
                New::Symlink(target) => NewNode::Symlink(target),
            };
            let change = shared.directories.change();
            let made = client.make(path, new, attributes).await;
            let made = made.map_err(errno_of_placing)?;
            if made.is_file() {
                change.made_file(directory, &made, maker);
            }
            Ok(made)
        };
        self.change(context, None, make).await
    }

    pub async fn make(
        self: &Arc<Self>,
        context: &RequestContext,
        entry: Entry<'_>,
        new: New,
        attributes: Attributes,
    ) -> Result<EntryResponse> {
        let made = self.make_node(context, entry, new, attributes).await?;
        Ok(self.entry_reply(entry, &made, self.change_request(context)).0)
    }

    pub async fn create(
        self: &Arc<Self>,
        context: &RequestContext,
        entry: Entry<'_>,
        attributes: Attributes,
        flags: OpenFlags,
    ) -> Result<(EntryResponse, Arc<Handle>)> {
        let is_exclusive = flags.0 & libc::O_EXCL != 0;
        // A cached absence may be old, so whatever has the name by now must be opened as any other node.
        let new =
            if is_exclusive || self.caches_names() { NewNode::File } else { NewNode::FileIfAbsent };
        let mut found = match self.make_node(context, entry, New::Plain(new), attributes).await {
            Err(refusal) if refusal == Errno::EEXIST && !is_exclusive => return Err(Errno::ESTALE),
            made => made?,
        };
        // Another machine may have made the file since the kernel looked. The kernel checks no mode after
        // a creation, so ESTALE makes it look the file up again and open it with the usual checks.
        if new == NewNode::FileIfAbsent
            && context.uid().is_some_and(|it| it != 0 && it != found.owner)
        {
            return Err(Errno::ESTALE);
        }
        if !found.tiny || found.size > 0 {
            if flags.0 & libc::O_TRUNC != 0 {
                self.resize(context, found.id, None, 0).await?;
            }
            found = self.stat_as_caller(context, found.id).await?;
        }
        let (reply, inode) = self.entry_reply(entry, &found, self.change_request(context));
        let handle = Handle::open(self, context, inode, flags);
        Ok((reply, handle.inspect_err(|_| self.inodes.forget(self.ino(found.id), 1))?))
    }

    async fn stat_as_caller(&self, context: &RequestContext, id: FileId) -> Result<Metadata> {
        let stat =
            async { self.stat(&self.client(context).await?, self.ino(id), Need::Padding).await };
        unless_killed(context, stat).await
    }

    pub async fn remove(
        self: &Arc<Self>,
        context: &RequestContext,
        entry: Entry<'_>,
    ) -> Result<()> {
        let path = self.path(entry)?;
        let remove = |shared: Arc<Self>, client: Client| async move {
            let _change = shared.directories.change();
            client.remove(path).await.map_err(errno)
        };
        self.change(context, None, remove).await.inspect(|()| self.inodes.note_dropped(entry))
    }

    pub async fn rename(
        self: &Arc<Self>,
        context: &RequestContext,
        (old, new): (Entry<'_>, Entry<'_>),
        flags: RenameFlags,
    ) -> Result<()> {
        let (from, to) = (self.path(old)?, self.path(new)?);
        let rename = move |shared: Arc<Self>, client: Client| async move {
            let _change = shared.directories.change();
            let renamed = match flags {
                RenameFlags::RENAME_NOREPLACE => client.rename_new(from, to).await,
                RenameFlags::RENAME_EXCHANGE => client.exchange(from, to).await,
                _ if flags.is_empty() => client.rename(from, to).await,
                _ => return Err(Errno::EINVAL),
            };
            renamed.map_err(errno_of_placing)
        };
        self.change(context, None, rename).await?;
        match flags {
            RenameFlags::RENAME_EXCHANGE => self.inodes.note_exchange(old, new),
            _ => self.inodes.note_rename(old, new),
        }
        Ok(())
    }

    pub async fn link(
        self: &Arc<Self>,
        context: &RequestContext,
        id: FileId,
        entry: Entry<'_>,
    ) -> Result<EntryResponse> {
        let path = self.path(entry)?;
        let link = move |shared: Arc<Self>, client: Client| async move {
            let _change = shared.directories.change();
            if shared.unnamed.contains(id) && unnamed::name(&shared, &client, id, &path).await? {
                return Ok(());
            }
            client.link(id, path).await.map_err(errno_but([(ErrorKind::TooLarge, Errno::EMLINK)]))
        };
        self.change(context, None, link).await?;
        let found = self.stat_as_caller(context, id).await?;
        Ok(self.entry_reply(entry, &found, self.change_request(context)).0)
    }
}
