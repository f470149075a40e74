//! The kernel's requests.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fuser::asynchronous::*;
use fuser::{
    Errno, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, LockType, Mode, OpenAccMode, OpenFlags, Owner, RenameFlags, WriteFlags, XattrFlags,
};
use gfs_client::{
    Attributes, Bytes, ErrorKind, Extended, ExtendedChange, LockMode, Metadata, NewNode, SessionId,
};
use rustix::fs::OFlags;

use crate::clients::Caller;
use crate::convert::{attributes, errno, errno_but, errno_by_id, file_attr, node_kind};
use crate::directories::CACHE_TIME;
use crate::interrupt::unless_it_hangs;
use crate::listing::Listing;
use crate::locks;
use crate::open::{Handle, Opened};
use crate::shared::{Shared, locked};
use crate::space;

const WRITE_BYTES_MAX: u32 = 1 << 20;
/// Reads ahead and pages on their way out, over all files. One that hangs takes only a few.
const BACKGROUND_MAX: u16 = 1024;

pub struct Filesystem(pub Arc<Shared>);

fn has(flags: OpenFlags, flag: OFlags) -> bool {
    OFlags::from_bits_retain(flags.0 as u32).contains(flag)
}

/// The others would need rules of their own, and the kernel asks for one at every write.
fn is_stored(attribute: &OsStr) -> bool {
    attribute.as_bytes().starts_with(b"user.")
}

impl Filesystem {
    /// Appends bypass the page cache, since only the primary knows where they land. So do readers,
    /// which then never meet the padding of a last page.
    fn opened(&self, handle: &Handle, flags: OpenFlags) -> OpenResponse {
        let is_direct = match handle.is_writable {
            true => has(flags, OFlags::APPEND),
            false => !self.0.caches_reads.load(Relaxed),
        };
        let mode = if is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() };
        OpenResponse::new(FileHandle(handle.number), mode)
    }

    /// A file's name is looked up each time, so that whoever opens it gets the latest file with its
    /// latest size.
    fn entry(&self, found: &Metadata) -> EntryResponse {
        let name_time = if found.is_dir() { CACHE_TIME } else { Duration::ZERO };
        EntryResponse::new(
            CACHE_TIME,
            name_time,
            file_attr(self.0.ino(found.id), found),
            Generation(0),
        )
    }

    async fn make(
        &self,
        context: &RequestContext,
        (parent, name): (INodeNo, &OsStr),
        new: NewNode<'_>,
        mode: Mode,
    ) -> Result<Metadata> {
        let (client, mode) = (self.0.client(context).await?, Attributes::new().mode(mode.bits()));
        let change = self.0.directories.change();
        let made = client.make(self.0.path(parent, name)?, new, mode).await.map_err(errno)?;
        if made.is_file() {
            change.was_new_file(self.0.id(parent), &made, context.uid());
            self.0.recent_sizes.note(&made);
        }
        Ok(made)
    }

    fn new_handle(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        flags: OpenFlags,
    ) -> Result<Arc<Handle>> {
        self.0.open(self.0.id(ino), Caller::of(context), flags.acc_mode() != OpenAccMode::O_RDONLY)
    }

    async fn resize(&self, caller: &Caller, ino: INodeNo, size: u64) -> Result<()> {
        let id = self.0.id(ino);
        self.0
            .opened(id)
            .unwrap_or_else(|| Opened::new(id, None))
            .truncate(&self.0, caller, size)
            .await
    }

    async fn extended(&self, context: &RequestContext, ino: INodeNo) -> Result<Vec<Extended>> {
        self.0.client(context).await?.extended(self.0.id(ino)).await.map_err(errno_by_id)
    }

    async fn set_extended(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
        how: ExtendedChange<'_>,
    ) -> Result<()> {
        if !is_stored(name) {
            return Err(Errno::EOPNOTSUPP);
        }
        let _change = self.0.directories.change();
        let outcome =
            self.0.client(context).await?.set_extended(self.0.id(ino), name.as_bytes(), how).await;
        outcome.map_err(errno_but([
            (ErrorKind::NotFound, Errno::ENODATA),
            (ErrorKind::TooLarge, Errno::ENOSPC),
        ]))
    }
}

impl AsyncFilesystem for Filesystem {
    async fn init(&self, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_PARALLEL_DIROPS;
        config
            .add_capabilities(needed)
            .map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))?;
        let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
        if config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_err() {
            // Otherwise readers could not share a mapping.
            self.0.caches_reads.store(true, Relaxed);
        }
        let _ = config.set_max_write(WRITE_BYTES_MAX);
        let _ = config.set_max_background(BACKGROUND_MAX);
        Ok(())
    }

    async fn lookup(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
    ) -> Result<EntryResponse> {
        let (path, client) = (self.0.path(parent, name)?, self.0.client(context).await?);
        Ok(self.entry(&unless_it_hangs(context, self.0.look_up(&client, &path)).await?))
    }

    async fn getattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        _: Option<FileHandle>,
    ) -> Result<AttrResponse> {
        let (id, asked) = (self.0.id(ino), Instant::now());
        if let Some((kept, time_left)) = self.0.directories.get(id, context.uid()) {
            return Ok(AttrResponse::new(time_left, file_attr(ino, &kept)));
        }
        let found = self.0.stat(&self.0.client(context).await?, id).await?;
        self.0.directories.keep(&found, asked);
        Ok(AttrResponse::new(CACHE_TIME, file_attr(ino, &found)))
    }

    async fn setattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        changes: SetAttr,
        handle: Option<FileHandle>,
        _: bool,
    ) -> Result<AttrResponse> {
        let (caller, id, given) = (Caller::of(context), self.0.id(ino), attributes(&changes));
        let _change = self.0.directories.change();
        match (changes.size, handle) {
            (Some(size), Some(handle)) => {
                let handle = self.0.handle(handle)?;
                handle.file.truncate(&self.0, &handle.caller, size).await?;
            }
            (Some(size), None) => self.resize(&caller, ino, size).await?,
            (None, _) => {}
        }
        let client = self.0.clients.get(&caller, SessionId::NONE).await?;
        if changes.size.is_none() || given != Attributes::new() {
            // Otherwise an earlier write would move the time afterwards.
            if let Some(opened) = self.0.opened(id) {
                opened.settle().await;
            }
            let refusals = errno_but([
                (ErrorKind::NotFound, Errno::ESTALE),
                (ErrorKind::PermissionDenied, Errno::EPERM),
            ]);
            let found = client.set_attributes_of(id, given).await.map_err(refusals)?;
            if !found.is_file() {
                return Ok(AttrResponse::new(CACHE_TIME, file_attr(ino, &found)));
            }
        }
        let found = match changes.size {
            Some(_) => self.0.stat_truncated(&client, id).await?,
            None => self.0.stat(&client, id).await?,
        };
        Ok(AttrResponse::new(CACHE_TIME, file_attr(ino, &found)))
    }

    async fn readlink(&self, context: &RequestContext, ino: INodeNo) -> Result<PathBuf> {
        let found = self.0.stat(&self.0.client(context).await?, self.0.id(ino)).await?;
        Ok(OsStr::from_bytes(&found.target).into())
    }

    async fn mknod(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        _: Mode,
        device: u32,
        _: Owner,
    ) -> Result<EntryResponse> {
        Ok(self.entry(
            &self
                .make(context, (parent, name), NewNode::Special(node_kind(kind), device), mode)
                .await?,
        ))
    }

    async fn mkdir(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _: Mode,
        _: Owner,
    ) -> Result<EntryResponse> {
        Ok(self.entry(&self.make(context, (parent, name), NewNode::Directory, mode).await?))
    }

    async fn symlink(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
    ) -> Result<EntryResponse> {
        let (link, mode) =
            (NewNode::Symlink(target.as_os_str().as_bytes()), Mode::from_bits_truncate(0o777));
        Ok(self.entry(&self.make(context, (parent, name), link, mode).await?))
    }

    async fn create(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _: Mode,
        flags: OpenFlags,
        _: bool,
        _: Owner,
    ) -> Result<(EntryResponse, OpenResponse)> {
        let new = if has(flags, OFlags::EXCL) { NewNode::File } else { NewNode::FileIfAbsent };
        let mut found = self.make(context, (parent, name), new, mode).await?;
        let ino = self.0.ino(found.id);
        // Another machine may have made it since the kernel looked. The kernel checks no mode now, but
        // does if it is sent to look again.
        if new == NewNode::FileIfAbsent
            && context.uid().is_some_and(|it| it != 0 && it != found.owner)
        {
            return Err(Errno::ESTALE);
        }
        if !found.tiny || found.size > 0 {
            if has(flags, OFlags::TRUNC) {
                self.resize(&Caller::of(context), ino, 0).await?;
            }
            found = self.0.stat(&self.0.client(context).await?, found.id).await?;
        }
        let handle = self.new_handle(context, ino, flags)?;
        handle.file.note_made(&found);
        Ok((self.entry(&found), self.opened(&handle, flags)))
    }

    async fn unlink(&self, context: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<()> {
        let _change = self.0.directories.change();
        self.0.client(context).await?.remove(self.0.path(parent, name)?).await.map_err(errno)
    }

    async fn rmdir(&self, context: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<()> {
        // The kernel may remember a directory that another machine has replaced.
        let found = self.0.client(context).await?.stat(self.0.path(parent, name)?).await;
        if !found.map_err(errno)?.is_dir() {
            return Err(Errno::ENOTDIR);
        }
        self.unlink(context, parent, name).await
    }

    async fn rename(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
    ) -> Result<()> {
        let (from, to) = (self.0.path(parent, name)?, self.0.path(new_parent, new_name)?);
        let (client, _change) = (self.0.client(context).await?, self.0.directories.change());
        match flags {
            RenameFlags::RENAME_NOREPLACE => client.rename_new(from, to).await.map_err(errno),
            _ if flags.is_empty() => client.rename(from, to).await.map_err(errno),
            _ => Err(Errno::EINVAL),
        }
    }

    async fn link(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
    ) -> Result<EntryResponse> {
        let (client, id) = (self.0.client(context).await?, self.0.id(ino));
        let _change = self.0.directories.change();
        client
            .link(id, self.0.path(parent, name)?)
            .await
            .map_err(errno_but([(ErrorKind::TooLarge, Errno::EMLINK)]))?;
        Ok(self.entry(&self.0.stat(&client, id).await?))
    }

    /// The kernel then drops the file's pages.
    async fn open(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        flags: OpenFlags,
        _: bool,
    ) -> Result<OpenResponse> {
        Ok(self.opened(&*self.new_handle(context, ino, flags)?, flags))
    }

    async fn read(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
    ) -> Result<ReadResponse> {
        // Reads that fill the page cache have no owner.
        let (handle, is_direct) = (self.0.handle(handle)?, owner.is_some());
        unless_it_hangs(context, handle.read(&self.0, offset, size as usize, is_direct))
            .await
            .map(ReadResponse::new)
    }

    async fn write(
        &self,
        _: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: WriteData,
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
    ) -> Result<u32> {
        let (handle, length) = (self.0.handle(handle)?, data.len() as u32);
        if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            handle.drop_set_ids(&self.0).await?;
        }
        let note_end =
            || handle.file.kernel_size.note_extended(offset.saturating_add(length.into()));
        note_end();
        // A mapped page goes out through any handle.
        let appends = has(flags, OFlags::APPEND) && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        handle.write(&self.0, (!appends).then_some(offset), Bytes::from_owner(data)).await?;
        // A `stat` that began meanwhile has not waited for this write.
        note_end();
        // The kernel sends no `fsync` for writes that bypass its cache. `O_SYNC` has this bit too.
        if flags.0 & libc::O_DSYNC != 0 {
            handle.sync().await?;
        }
        Ok(length)
    }

    async fn fsync(
        &self,
        _: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        _: bool,
    ) -> Result<()> {
        self.0.handle(handle)?.sync().await
    }

    async fn flush(
        &self,
        _: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
    ) -> Result<()> {
        let (handle, mut written) = (self.0.handle(handle)?, Ok(()));
        if handle.is_writable {
            handle.file.settle().await;
            written = handle.sync().await;
        }
        written.and(handle.unlock(&self.0, locks::whole(owner, LockType::Unlock, false)).await)
    }

    async fn release(
        &self,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
    ) -> Result<()> {
        let handle = self.0.handle(handle)?;
        // First, so that it has its turn before a later handle with the same owner.
        handle.unlock_own(&self.0).await;
        if handle.is_writable {
            handle.file.settle().await;
        }
        self.0.close(&handle);
        Ok(())
    }

    async fn getlk(
        &self,
        _: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: LockType,
    ) -> Result<Option<LockResponse>> {
        let conflict = self
            .0
            .handle(handle)?
            .test_lock(&self.0, locks::range(owner, kind, start, end))
            .await?;
        let kind_of =
            |mode| if mode == LockMode::Shared { LockType::Read } else { LockType::Write };
        Ok(conflict.map(|it| {
            LockResponse::new(it.start, it.last.min(locks::LAST_BYTE), kind_of(it.mode), 0)
        }))
    }

    async fn setlk(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: LockType,
        _: u32,
        non_blocking: bool,
    ) -> Result<()> {
        self.0
            .handle(handle)?
            .lock(&self.0, context, locks::range(owner, kind, start, end), !non_blocking)
            .await
    }

    async fn flock(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: LockType,
        _: u32,
        non_blocking: bool,
    ) -> Result<()> {
        self.0
            .handle(handle)?
            .lock(&self.0, context, locks::whole(owner, kind, true), !non_blocking)
            .await
    }

    async fn opendir(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        _: OpenFlags,
    ) -> Result<OpenResponse> {
        let (listing, number) =
            (Listing::new(self.0.client(context).await?, self.0.id(ino)), self.0.new_number());
        locked(&self.0.listings).insert(number, Arc::new(listing));
        Ok(OpenResponse::new(FileHandle(number), FopenFlags::empty()))
    }

    async fn readdir(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        list: DirEntListBuilder,
    ) -> Result<DirEntList> {
        let listing = locked(&self.0.listings).get(&handle.0).cloned().ok_or(Errno::EBADF)?;
        unless_it_hangs(context, listing.read(&self.0, offset, list)).await
    }

    async fn releasedir(&self, _: INodeNo, handle: FileHandle, _: OpenFlags) -> Result<()> {
        locked(&self.0.listings).remove(&handle.0);
        Ok(())
    }

    /// Every change of a name is durable when it returns.
    async fn fsyncdir(&self, _: &RequestContext, _: INodeNo, _: FileHandle, _: bool) -> Result<()> {
        Ok(())
    }

    async fn statfs(&self, context: &RequestContext, ino: INodeNo) -> Result<StatfsResponse> {
        space::around(&self.0.client(context).await?, &self.0.root, self.0.id(ino)).await
    }

    async fn getxattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
    ) -> Result<Vec<u8>> {
        let all = if is_stored(name) { self.extended(context, ino).await? } else { Vec::new() };
        all.into_iter()
            .find(|it| it.name == name.as_bytes())
            .map(|it| it.value.into())
            .ok_or(Errno::ENODATA)
    }

    async fn listxattr(&self, context: &RequestContext, ino: INodeNo) -> Result<Vec<OsString>> {
        let all = self.extended(context, ino).await?;
        Ok(all
            .iter()
            .map(|it| OsStr::from_bytes(&it.name).to_owned())
            .filter(|it| is_stored(it))
            .collect())
    }

    async fn setxattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        let how = match flags {
            XattrFlags::XATTR_CREATE => ExtendedChange::Create(value),
            XattrFlags::XATTR_REPLACE => ExtendedChange::Replace(value),
            _ => ExtendedChange::Set(value),
        };
        self.set_extended(context, ino, name, how).await
    }

    async fn removexattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
    ) -> Result<()> {
        self.set_extended(context, ino, name, ExtendedChange::Remove).await
    }
}
