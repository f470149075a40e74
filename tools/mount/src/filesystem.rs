//! The kernel's requests. Each is passed on to the module for its kind.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::asynchronous::*;
use fuser::{
    CopyFileRangeFlags, Errno, FallocateFlags, FileHandle, FileType, FopenFlags, Forget, INodeNo,
    InitFlags, KernelConfig, LockOwner, LockType, Mode, OpenFlags, Owner, RenameFlags, Whence,
    WriteFlags, XattrFlags,
};
use gfs_client::{Attributes, Bytes, ExtendedChange, LockMode, NewNode};

use crate::convert::{errno, node_kind, with_umask};
use crate::handle::Handle;
use crate::interrupt::{poll_until_killed, unless_killed};
use crate::kernel_view::Need;
use crate::listing::Listing;
use crate::locks::Locker;
use crate::lookup::{confirm_name, look_up};
use crate::names::New;
use crate::shared::Shared;
use crate::{acl, copying, holes, kept_pages, kernel_check, locks, space, unnamed};

const WRITE_BYTES_MAX: u32 = 1 << 20;
/// The most read-ahead and write-back requests that may be under way, over all files. It is high, so
/// that a file whose servers hang does not hold up the others.
const BACKGROUND_MAX: u16 = 1024;

pub struct Filesystem(pub Arc<Shared>);

impl Filesystem {
    fn handle_if(&self, number: Option<FileHandle>) -> Result<Option<Arc<Handle>>> {
        number.map(|it| self.0.handles.get(it)).transpose()
    }

    fn locker(&self, number: FileHandle) -> Result<Locker> {
        Ok(Locker::new(self.0.clone(), self.0.handles.get(number)?))
    }
}

fn open_reply(handle: &Handle) -> OpenResponse {
    OpenResponse::new(FileHandle(handle.number()), handle.mode())
}

impl AsyncFilesystem for Filesystem {
    async fn init(&self, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK;
        config
            .add_capabilities(needed)
            .map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))?;
        if config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS).is_err() {
            tracing::debug!(event = "symlinks_not_cached");
        }
        if config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_err() {
            // This kernel cannot share a mapping of a handle that bypasses the page cache.
            self.0.uses_page_cache.store(true, Relaxed);
        }
        if let Err(limit) = config.set_max_write(WRITE_BYTES_MAX) {
            tracing::warn!(event = "write_size_refused", limit);
        }
        if let Err(limit) = config.set_max_background(BACKGROUND_MAX) {
            tracing::warn!(event = "background_requests_refused", limit);
        }
        Ok(())
    }

    async fn lookup(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
    ) -> Result<EntryResponse> {
        if self.0.checker.has_sent(context) {
            return kernel_check::look_up(&self.0, name);
        }
        unless_killed(context, look_up(&self.0, context, (parent, name))).await
    }

    async fn forget(&self, forgets: &[Forget]) {
        for forget in forgets {
            self.0.inodes.forget(forget.ino(), forget.nlookup());
        }
    }

    async fn getattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        handle: Option<FileHandle>,
    ) -> Result<AttrResponse> {
        if self.0.checker.has_sent(context) {
            return kernel_check::attributes(&self.0, ino).await;
        }
        unless_killed(context, self.0.get_attributes(context, ino, self.handle_if(handle)?)).await
    }

    async fn setattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        changes: SetAttr,
        handle: Option<FileHandle>,
        _: bool,
    ) -> Result<AttrResponse> {
        self.0.set_attributes(context, ino, changes, self.handle_if(handle)?).await
    }

    async fn readlink(&self, context: &RequestContext, ino: INodeNo) -> Result<PathBuf> {
        let found = async { self.0.stat(&self.0.client(context).await?, ino, Need::Padding).await };
        Ok(OsStr::from_bytes(&unless_killed(context, found).await?.target).into())
    }

    async fn mknod(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        umask: Mode,
        device: u32,
        _: Owner,
    ) -> Result<EntryResponse> {
        let new = New::Plain(NewNode::Special(node_kind(kind), device));
        self.0.make(context, (parent, name), new, with_umask(mode, umask)).await
    }

    async fn mkdir(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        _: Owner,
    ) -> Result<EntryResponse> {
        self.0
            .make(context, (parent, name), New::Plain(NewNode::Directory), with_umask(mode, umask))
            .await
    }

    async fn symlink(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
    ) -> Result<EntryResponse> {
        let link = New::Symlink(target.as_os_str().as_bytes().to_vec());
        self.0.make(context, (parent, name), link, Attributes::new().mode(0o777)).await
    }

    async fn create(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        flags: OpenFlags,
        _: bool,
        _: Owner,
    ) -> Result<(EntryResponse, OpenResponse)> {
        let (entry, handle) =
            self.0.create(context, (parent, name), with_umask(mode, umask), flags).await?;
        Ok((entry, open_reply(&handle)))
    }

    async fn tmpfile(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        mode: Mode,
        umask: Mode,
        flags: OpenFlags,
        _: bool,
        _: Owner,
    ) -> Result<(EntryResponse, OpenResponse)> {
        let (entry, handle) =
            unnamed::open(&self.0, context, parent, with_umask(mode, umask), flags).await?;
        Ok((entry, open_reply(&handle)))
    }

    async fn unlink(&self, context: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<()> {
        self.0.remove(context, (parent, name)).await
    }

    async fn rmdir(&self, context: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<()> {
        // Another machine may have put a file in its place since the kernel looked.
        let path = self.0.path((parent, name))?;
        let found = async { self.0.client(context).await?.stat(path).await.map_err(errno) };
        if !unless_killed(context, found).await?.is_dir() {
            return Err(Errno::ENOTDIR);
        }
        self.0.remove(context, (parent, name)).await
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
        self.0.rename(context, ((parent, name), (new_parent, new_name)), flags).await
    }

    async fn link(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
    ) -> Result<EntryResponse> {
        self.0.link(context, self.0.id(ino), (parent, name)).await
    }

    /// A look-up has just fetched the size, unless names are cached.
    async fn open(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        flags: OpenFlags,
        _: bool,
    ) -> Result<OpenResponse> {
        let inode = self.0.inodes.get(ino).ok_or(Errno::ESTALE)?;
        inode.view().note_request(context.pid());
        let update = async {
            match self.0.caches_names() {
                true => confirm_name(&self.0, context, inode.clone()).await,
                false => self.0.update_kernel(inode.clone(), Need::Size).await,
            }
        };
        unless_killed(context, update).await?;
        let handle = Handle::open(&self.0, context, inode.clone(), flags)?;
        // After a failure the kernel drops the pages, and a read reports the cause.
        let keeps_pages = handle.is_cached_reader()
            && unless_killed(context, kept_pages::may_keep(&self.0, &handle, &inode)).await
                == Ok(true);
        let mode = if keeps_pages { FopenFlags::FOPEN_KEEP_CACHE } else { handle.mode() };
        Ok(OpenResponse::new(FileHandle(handle.number()), mode))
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
        let (handle, fills_pages) = (self.0.handles.get(handle)?, owner.is_none());
        let read = handle.read(&self.0, context.pid(), (offset, size as usize), fills_pages);
        unless_killed(context, read).await.map(ReadResponse::new)
    }

    async fn write(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: WriteData,
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
    ) -> Result<u32> {
        let (handle, length) = (self.0.handles.get(handle)?, data.len() as u32);
        let (data, thread) = (Bytes::from_owner(data), context.pid());
        let write = async {
            if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
                return handle.write_back(&self.0, offset, data).await;
            }
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                handle.drop_set_ids(&self.0, thread).await?;
            }
            handle.write(&self.0, thread, (offset, flags), data).await
        };
        unless_killed(context, write).await.map(|()| length)
    }

    async fn fallocate(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        how: FallocateFlags,
    ) -> Result<()> {
        let range = offset..offset.saturating_add(length);
        holes::allocate(&self.0, context, self.0.handles.get(handle)?, range, how).await
    }

    async fn copy_file_range(
        &self,
        context: &RequestContext,
        _: INodeNo,
        source: FileHandle,
        offset: u64,
        _: INodeNo,
        target: FileHandle,
        target_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
    ) -> Result<u64> {
        // A chunk has the same offset in all its files.
        if offset != target_offset {
            return Err(Errno::EOPNOTSUPP);
        }
        let handles = (self.0.handles.get(source)?, self.0.handles.get(target)?);
        copying::share(&self.0, context, handles, offset..offset.saturating_add(length)).await
    }

    async fn lseek(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        whence: Whence,
    ) -> Result<u64> {
        let handle = self.0.handles.get(handle)?;
        unless_killed(context, holes::seek(&self.0, context.pid(), &handle, offset, whence)).await
    }

    async fn fsync(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        _: bool,
    ) -> Result<()> {
        unless_killed(context, self.0.handles.get(handle)?.sync()).await
    }

    async fn flush(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
    ) -> Result<()> {
        let (locker, handle) = (self.locker(handle)?, self.0.handles.get(handle)?);
        let is_fenced = handle.is_writable() && handle.file().has_fenced_writer();
        let shared = self.0.clone();
        let flush = async move { handle.flush(&shared).await };
        let written = self.0.abandoned.finish(poll_until_killed(context), is_fenced, flush).await;
        let unlock =
            async move { locker.unlock(locks::whole(owner, LockType::Unlock, false)).await };
        written.and(self.0.abandoned.finish(poll_until_killed(context), false, unlock).await)
    }

    async fn release(
        &self,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
    ) -> Result<()> {
        // The locks go first, before a later handle with the same owner can ask for one.
        self.locker(handle)?.unlock_own().await;
        self.0.handles.get(handle)?.close(&self.0).await;
        Ok(())
    }

    async fn getlk(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: LockType,
    ) -> Result<Option<LockResponse>> {
        let (locker, lock) = (self.locker(handle)?, locks::range(owner, kind, start, end));
        let conflict = unless_killed(context, locker.test_lock(lock)).await?;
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
        let lock = locks::range(owner, kind, start, end);
        self.locker(handle)?.lock(context, lock, !non_blocking).await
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
        let lock = locks::whole(owner, kind, true);
        self.locker(handle)?.lock(context, lock, !non_blocking).await
    }

    async fn opendir(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        _: OpenFlags,
    ) -> Result<OpenResponse> {
        let client = unless_killed(context, self.0.client(context)).await?;
        let (listing, number) = (Listing::new(client, self.0.id(ino)), self.0.handles.new_number());
        self.0.listings.insert(number, listing);
        Ok(OpenResponse::new(FileHandle(number), FopenFlags::empty()))
    }

    async fn readdir(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        list: DirEntListBuilder,
    ) -> Result<DirEntList> {
        let listing = self.0.listings.get(handle.0).ok_or(Errno::EBADF)?;
        self.0.read_fenced(context, listing.read(&self.0, ino, offset, list)).await
    }

    async fn releasedir(&self, _: INodeNo, handle: FileHandle, _: OpenFlags) -> Result<()> {
        self.0.listings.remove(handle.0);
        Ok(())
    }

    /// Every change of a name is durable when it returns.
    async fn fsyncdir(&self, _: &RequestContext, _: INodeNo, _: FileHandle, _: bool) -> Result<()> {
        Ok(())
    }

    async fn statfs(&self, context: &RequestContext, ino: INodeNo) -> Result<StatfsResponse> {
        let space = async {
            space::statfs(&self.0.client(context).await?, &self.0.root, self.0.id(ino)).await
        };
        unless_killed(context, space).await
    }

    async fn getxattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
    ) -> Result<Vec<u8>> {
        match acl::Kind::named(name) {
            Some(kind) => acl::get(&self.0, context, ino, kind).await,
            None => self.0.extended(context, self.0.id(ino), name).await,
        }
    }

    async fn listxattr(&self, context: &RequestContext, ino: INodeNo) -> Result<Vec<OsString>> {
        // The master shows no `user.` attribute to whoever may not read the node.
        let mut names = match self.0.extended_names(context, self.0.id(ino)).await {
            Err(refusal) if refusal == Errno::EACCES => Vec::new(),
            names => names?,
        };
        names.extend(acl::names(&self.0, context, ino).await?.into_iter().map(OsString::from));
        Ok(names)
    }

    async fn setxattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        if let Some(kind) = acl::Kind::named(name) {
            return acl::set(&self.0, context, (ino, kind), Some(value)).await;
        }
        let how: fn(&[u8]) -> ExtendedChange<'_> = match flags {
            XattrFlags::XATTR_CREATE => |value| ExtendedChange::Create(value),
            XattrFlags::XATTR_REPLACE => |value| ExtendedChange::Replace(value),
            _ => |value| ExtendedChange::Set(value),
        };
        self.0.set_extended(context, self.0.id(ino), (name, value), how).await
    }

    async fn removexattr(
        &self,
        context: &RequestContext,
        ino: INodeNo,
        name: &OsStr,
    ) -> Result<()> {
        if let Some(kind) = acl::Kind::named(name) {
            return acl::set(&self.0, context, (ino, kind), None).await;
        }
        self.0.set_extended(context, self.0.id(ino), (name, &[]), |_| ExtendedChange::Remove).await
    }
}
