//! The calls that a file system needs beyond paths and plain files: ids, links, special files,
//! extended attributes and locks.

use std::time::Duration;

use bytes::Bytes;
use gfs_schema::limits::EXTENDED_BYTES_MAX;
use gfs_schema::master::{
    self, AwaitLockCall, AwaitLockReply, Change, ExtendedCall, NodeRef, RenewCall, TestLockCall,
};
use gfs_schema::{FileId, SessionId};

use crate::client::{checked, named};
use crate::{Attributes, Client, Error, ErrorKind, File, Lock, Metadata, NodeKind, Result};

/// The path of `name` in the directory with this id, wherever that is. An empty name gives the
/// directory itself. No call follows a symbolic link in such a path.
pub fn path_in(directory: FileId, name: &[u8]) -> Vec<u8> {
    [format!("#{directory}/").as_bytes(), name].concat()
}

/// What [`Client::make`] makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewNode<'a> {
    /// An empty file.
    File,
    /// An empty directory.
    Directory,
    /// An empty file, unless a file has the name. That one is left as it is.
    FileIfAbsent,
    /// A symbolic link to this target.
    Symlink(&'a [u8]),
    /// A pipe, a socket, or a device with this number.
    Special(NodeKind, u32),
}

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extended {
    /// A mount shows those that begin with `user.`.
    pub name: Bytes,
    /// Any bytes.
    pub value: Bytes,
}

/// What [`Client::set_extended`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExtendedChange<'a> {
    /// Gives the attribute this value.
    Set(&'a [u8]),
    /// The same, if the attribute is new.
    Create(&'a [u8]),
    /// The same, if the attribute exists.
    Replace(&'a [u8]),
    /// Removes an attribute that exists.
    Remove,
}

pub(crate) fn label(id: FileId) -> Bytes {
    format!("file {id}").into()
}

impl Metadata {
    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        self.kind == NodeKind::Symlink
    }
}

impl Client {
    /// Makes a node with these attributes, in a directory that exists.
    pub async fn make(
        &self,
        path: impl AsRef<[u8]>,
        new: NewNode<'_>,
        attributes: Attributes,
    ) -> Result<Metadata> {
        let attributes = attributes.0;
        let target = checked(if let NewNode::Symlink(target) = new { target } else { &[] })?;
        let change = move |path| {
            let (kind, device) = match new {
                NewNode::FileIfAbsent => {
                    return Change::Create { path, exclusive: false, attributes };
                }
                NewNode::Directory => {
                    return Change::MakeDirectory { path, parents: false, attributes };
                }
                NewNode::File => (NodeKind::File, 0),
                NewNode::Symlink(_) => (NodeKind::Symlink, 0),
                NewNode::Special(kind, device) => (kind, device),
            };
            Change::MakeNode { path, kind: kind.on_wire(), device, target, attributes }
        };
        self.change_node_at(path.as_ref(), change).await
    }

    /// Gives a file another name.
    pub async fn link(&self, file: FileId, path: impl AsRef<[u8]>) -> Result<()> {
        self.change_at(path, |path| Change::Link { file, path }).await
    }

    /// Makes a [draft](Self::draft) for this directory, to be opened by its id. It lasts for as long as a lock
    /// session's renewals name it, which needs feature level 2. [`Self::discard_draft`] ends it.
    pub async fn make_draft(&self, directory: FileId, attributes: Attributes) -> Result<Metadata> {
        let made = self.remote.command(move |own| async move {
            own.master.require_level(2, "a file without a name", own.deadline()).await?;
            // A draft takes after the file at its path, so that must be free.
            let name = format!("unnamed-{:016x}", gfs_host::random());
            let path = path_in(directory, name.as_bytes()).into();
            own.master
                .change(Change::Draft { path, attributes: attributes.0 }, own.deadline())
                .await
        });
        Ok(Metadata::new(&made.await?))
    }

    /// Gives a name that is free to a draft from [`Self::make_draft`].
    pub async fn publish_draft(&self, file: FileId, path: impl AsRef<[u8]>) -> Result<()> {
        self.change_at(path, |path| Change::Publish { file, path, replace: false }).await
    }

    /// As [`Self::open`], but it calls no server, so a wrong id shows only when the file is used.
    pub fn open_id(&self, file: FileId) -> File {
        File::new(self, label(file), file, true, None)
    }

    /// As [`Self::stat`]. It also finds what is in the trash.
    pub async fn stat_id(&self, id: FileId) -> Result<Metadata> {
        self.stat_node(NodeRef::Id(id)).await
    }

    /// As [`Self::set_attributes`]. The size in the result is as in a listing.
    pub async fn set_attributes_of(&self, id: FileId, attributes: Attributes) -> Result<Metadata> {
        let change = Change::SetAttributes { node: NodeRef::Id(id), attributes: attributes.0 };
        let info = self.send_change(change).await.map_err(|error| named(error, &label(id)))?;
        Ok(Metadata { size_is_exact: info.is_at_rest, ..Metadata::new(&info) })
    }

    /// All extended attributes of a node, in order of name.
    pub async fn extended(&self, id: FileId) -> Result<Vec<Extended>> {
        let all = self.ask(ExtendedCall { node: NodeRef::Id(id) }).await?.attributes;
        Ok(all.into_iter().map(|it| Extended { name: it.name, value: it.value }).collect())
    }

    /// Sets or removes one extended attribute.
    pub async fn set_extended(
        &self,
        id: FileId,
        name: &[u8],
        change: ExtendedChange<'_>,
    ) -> Result<()> {
        let (how, value) = match change {
            ExtendedChange::Set(value) => (master::ExtendedChange::Set, value),
            ExtendedChange::Create(value) => (master::ExtendedChange::Create, value),
            ExtendedChange::Replace(value) => (master::ExtendedChange::Replace, value),
            ExtendedChange::Remove => (master::ExtendedChange::Remove, &[][..]),
        };
        if name.len() + value.len() > EXTENDED_BYTES_MAX {
            let rule = format!("extended attributes have at most {EXTENDED_BYTES_MAX} bytes");
            return Err(Error::new(ErrorKind::TooLarge, rule).at(&label(id)));
        }
        let (name, value) = (Bytes::copy_from_slice(name), Bytes::copy_from_slice(value));
        let attribute = master::Extended { name, value };
        self.change(&label(id), Change::SetExtended { node: NodeRef::Id(id), attribute, how })
            .await
            .map(drop)
    }

    /// Starts a lock session, which must be renewed. A client takes locks in it if it was connected
    /// with [`crate::Config::with_session`]. Once the session has ended, such a client can change
    /// nothing, and its writes to the files that were locked are refused before another gets them.
    pub async fn begin_session(&self) -> Result<SessionId> {
        let begun = self.remote.command(|own| async move {
            let session = SessionId(gfs_host::random().max(1));
            own.master.change(Change::BeginSession { session }, own.deadline()).await?;
            Ok(session)
        });
        begun.await
    }

    /// Returns how long the session now lasts. The `open` files stay usable even if they are in the
    /// trash, for as long as each renewal names them.
    pub async fn renew_session(&self, session: SessionId, open: Vec<FileId>) -> Result<Duration> {
        let renewal = RenewCall { session, open, same_files: false };
        Ok(Duration::from_millis(self.ask(renewal).await?.timeout_ms))
    }

    /// Succeeds if the session lasted at some instant during the call. Unlike a renewal, it says
    /// nothing about which files are open.
    pub async fn check_session(&self, session: SessionId) -> Result<()> {
        self.ask(RenewCall { session, open: Vec::new(), same_files: true }).await.map(drop)
    }

    /// Ends a lock session. Its locks are released soon afterwards.
    pub async fn end_session(&self, session: SessionId) -> Result<()> {
        self.change(b"the lock session", Change::EndSession { session }).await.map(drop)
    }

    /// Takes, changes or drops a lock, or fails at once with [`crate::ErrorKind::Locked`]. Flush a file
    /// before you unlock it, and refresh it after you lock it.
    pub async fn lock(&self, file: FileId, lock: Lock) -> Result<()> {
        self.change(&label(file), Change::Lock { file, lock: lock.on_wire() }).await.map(drop)
    }

    /// Waits in line for a lock, for at most `patience` or 5 s, and tells whether it is the caller's turn to
    /// call [`Self::lock`]. The place in the line is kept for a second after each call. Whoever does not
    /// wait can still take the lock first. The last to join a circle of waiters for locks of the `fcntl`
    /// kind gets [`ErrorKind::Deadlock`]. Below feature level 2 there is no order, and no such error.
    pub async fn await_lock(&self, file: FileId, lock: Lock, patience: Duration) -> Result<bool> {
        let wait_ms = patience.as_millis().try_into().unwrap_or(u32::MAX);
        let call = AwaitLockCall { file, lock: lock.on_wire(), wait_ms, leave: false };
        let reply = self.ask_lock_queue(call).await?;
        if reply.deadlock {
            let cause = "the lock's holder waits for one of the caller's";
            return Err(Error::new(ErrorKind::Deadlock, cause).at(&label(file)));
        }
        Ok(reply.has_turn)
    }

    /// Gives up the place that [`Self::await_lock`] has taken, so that later waiters are not held up.
    pub async fn stop_awaiting_lock(&self, file: FileId, lock: Lock) -> Result<()> {
        let call = AwaitLockCall { file, lock: lock.on_wire(), wait_ms: 0, leave: true };
        self.ask_lock_queue(call).await.map(drop)
    }

    async fn ask_lock_queue(&self, call: AwaitLockCall) -> Result<AwaitLockReply> {
        let reply = self.remote.query(move |session| async move {
            Ok(session.master.await_lock(call, || session.deadline()).await?)
        });
        reply.await
    }

    /// Returns one lock that conflicts with `lock`, if there is any.
    pub async fn test_lock(&self, file: FileId, lock: Lock) -> Result<Option<Lock>> {
        Ok(self.ask(TestLockCall { file, lock: lock.on_wire() }).await?.conflict.map(Lock::held))
    }
}
