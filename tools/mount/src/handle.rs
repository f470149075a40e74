//! One opening of a file: its reads and its writes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fuser::asynchronous::{RequestContext, Result};
use fuser::{FopenFlags, OpenAccMode, OpenFlags};
use gfs_client::{Attributes, Bytes, ErrorKind};
use rustix::fs::Mode;
use tokio::sync::OnceCell;

use crate::cache::CACHE_TIME;
use crate::clients::Caller;
use crate::convert::errno_by_id;
use crate::inodes::Inode;
use crate::kernel_view::Need;
use crate::open_file::OpenFile;
use crate::pipeline::Pipeline;
use crate::process::Status;
use crate::shared::{Shared, locked};
use crate::unnamed;

/// Writes that follow each other more closely than this are a stream.
const STREAM_GAP_MAX: Duration = Duration::from_millis(100);

/// The mode that a write by an unprivileged user leaves.
fn without_set_ids(mode: u16) -> u16 {
    let is_group_executable = Mode::from_raw_mode(mode.into()).contains(Mode::XGRP);
    let dropped = if is_group_executable { Mode::SUID | Mode::SGID } else { Mode::SUID };
    mode & !(dropped.bits() as u16)
}

pub struct Handle {
    number: u64,
    file: Arc<OpenFile>,
    inode: Arc<Inode>,
    /// The user and the process that opened it.
    caller: Caller,
    opener: u32,
    is_writable: bool,
    is_cached: bool,
    /// The pipeline of its latest write.
    writer: Mutex<Option<Arc<Pipeline>>>,
    /// When its latest write returned, unless a descriptor of it was closed since.
    last_write: Mutex<Option<Instant>>,
    /// Whether its file was under a quota of bytes at the first append that needed to know.
    has_quota: OnceCell<bool>,
    /// The owners whose calls for a lock through it are under way, once for each call.
    pending_lockers: Mutex<Vec<u64>>,
}

impl Handle {
    /// Makes a handle and adds it to the table. One that appends bypasses the page cache, since only the
    /// primary knows where an append lands. By default all others do too, so that reads never meet the
    /// padding of a last page or an old size.
    pub fn open(
        shared: &Shared,
        context: &RequestContext,
        inode: Arc<Inode>,
        flags: OpenFlags,
    ) -> Result<Arc<Self>> {
        let id = shared.id(inode.number());
        let is_writable = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let appends = is_writable && flags.0 & libc::O_APPEND != 0;
        let is_cached = shared.uses_page_cache.load(SeqCst) && !appends;
        let (caller, opener) = (Caller::of(context), Status::of(context.pid()).process());
        let is_locked = locked(&shared.holders).session_of(id).is_some();
        if is_writable {
            inode.view().mark_pages(None);
        }
        shared.handles.open(id, is_locked, |number, file| Self {
            number,
            file,
            inode,
            caller,
            opener,
            is_writable,
            is_cached,
            writer: Mutex::default(),
            last_write: Mutex::default(),
            has_quota: OnceCell::new(),
            pending_lockers: Mutex::default(),
        })
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn file(&self) -> &Arc<OpenFile> {
        &self.file
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn opener(&self) -> u32 {
        self.opener
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    pub fn is_cached_reader(&self) -> bool {
        self.is_cached && !self.is_writable
    }

    pub fn mode(&self) -> FopenFlags {
        if self.is_cached { FopenFlags::empty() } else { FopenFlags::FOPEN_DIRECT_IO }
    }

    /// Counts `owner` as asking for a lock through this handle, for as long as `call` runs.
    pub async fn with_pending_lock<T>(&self, owner: u64, call: impl Future<Output = T>) -> T {
        locked(&self.pending_lockers).push(owner);
        let outcome = call.await;
        let mut owners = locked(&self.pending_lockers);
        let own = owners.iter().position(|it| *it == owner).expect("it was added");
        owners.swap_remove(own);
        outcome
    }

    pub fn has_pending_lock_of(&self, owner: u64) -> bool {
        locked(&self.pending_lockers).contains(&owner)
    }

    pub fn has_pending_locks(&self) -> bool {
        !locked(&self.pending_lockers).is_empty()
    }

    /// A short read that fills pages sets the kernel's size, so it is repeated after a refresh. A direct
    /// read through a read-only handle may report an end that is as old as cached attributes can be.
    pub async fn read(
        &self,
        shared: &Shared,
        thread: u32,
        (offset, length): (u64, usize),
        fills_pages: bool,
    ) -> Result<Bytes> {
        shared.polling.extend_for_transfer(length);
        if fills_pages {
            self.inode.view().set_has_pages(true);
        }
        self.file.check_locks(shared)?;
        let session = shared.session_for(thread, Some(self.file.id()))?;
        let pipeline = self.file.reader(shared, &self.caller).await?;
        let generation = self.file.generation();
        let mut refreshes = pipeline.is_behind(generation);
        let (mut parts, count) = loop {
            if refreshes {
                pipeline.refresh(generation).await?;
            }
            let parts = pipeline.file().read_bytes_at(offset, length).await.map_err(errno_by_id)?;
            let count = parts.iter().map(Bytes::len).sum::<usize>();
            let may_lag = !fills_pages && !self.is_writable && pipeline.age() < CACHE_TIME;
            if count == length || refreshes || may_lag {
                break (parts, count);
            }
            refreshes = true;
        };
        shared.confirm(session).await?;
        let end = offset + count as u64;
        if fills_pages && count < length {
            self.inode.view().note_short_read(end);
        } else if !fills_pages && count > 0 && end > self.inode.view().size_floor() {
            // `tail -f` would take a size below what it has read for a truncation.
            shared.stat(pipeline.client(), self.inode.number(), Need::Size).await?;
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Queues a write at `offset`, or an append if there is none.
    async fn queue(
        &self,
        shared: &Shared,
        thread: u32,
        offset: Option<u64>,
        data: Bytes,
    ) -> Result<Arc<Pipeline>> {
        let session = shared.session_for(thread, Some(self.file.id()))?;
        let earlier = locked(&self.writer).clone();
        let queue = async |pipeline: &Pipeline| {
            if let Some(earlier) = earlier.filter(|it| !std::ptr::eq(&**it, pipeline)) {
                // No write may land after a gap that a failed one has left.
                earlier.file().flush().await?;
            }
            let Some(offset) = offset else {
                for record in data.chunks(pipeline.client().record_bytes_max()) {
                    // Nobody needs the offset, and the next flush reports a failure.
                    drop(pipeline.file().start_append(record).await?);
                }
                return Ok(());
            };
            pipeline.file().write_bytes_at(offset, data).await
        };
        let pipeline = self.file.mutate(shared, (&self.caller, session), queue).await?;
        *locked(&self.writer) = Some(pipeline.clone());
        Ok(pipeline)
    }

    /// Writes pages that were changed through a mapping. The kernel does not say by whom, and sends them
    /// through any handle that was mapped.
    pub async fn write_back(&self, shared: &Shared, offset: u64, data: Bytes) -> Result<()> {
        self.queue(shared, self.opener, Some(offset), data).await.map(drop)
    }

    /// Shells ignore the result of `close`. So a write returns only when it is durable, unless it
    /// continues a stream. Then it returns once the file's quota has reserved room for it.
    pub async fn write(
        &self,
        shared: &Shared,
        thread: u32,
        (offset, flags): (u64, OpenFlags),
        data: Bytes,
    ) -> Result<()> {
        let (appends, end) = (flags.0 & libc::O_APPEND != 0, offset + data.len() as u64);
        let is_stream = locked(&self.last_write).is_some_and(|it| it.elapsed() < STREAM_GAP_MAX);
        shared.polling.extend_for_transfer(data.len());
        if self.is_cached {
            self.inode.view().set_has_pages(true);
        }
        let pipeline =
            self.queue(shared, thread, (!appends).then_some(offset), data.clone()).await?;
        if !appends && !self.is_cached && self.inode.view().has_pages() {
            // The kernel has dropped these pages, but a mapping may have read the old bytes again since.
            let ino = shared.ino(self.file.id());
            shared.kernel()?.send_blocking(move |kernel| kernel.store(ino, offset, &data)).await?;
        }
        // The kernel sends no `fsync` for writes that bypass its cache. `O_SYNC` has this bit too.
        let may_queue = is_stream && flags.0 & libc::O_DSYNC == 0;
        if may_queue && !(appends && self.may_pass_quota(&pipeline).await) {
            pipeline.file().await_room().await.map_err(errno_by_id)?;
        } else {
            pipeline.flush().await?;
            if appends && !pipeline.file().has_room_to_spare() {
                // A stream that follows will need to know, and should not have to wait for the answer.
                self.has_quota(&pipeline).await;
            }
        }
        self.inode.view().note_write(end);
        *locked(&self.last_write) = Some(Instant::now());
        Ok(())
    }

    /// Whether an append could exceed the quota in spite of its lease, because other appenders can take
    /// the room that it has reserved.
    async fn may_pass_quota(&self, pipeline: &Pipeline) -> bool {
        !pipeline.file().has_room_to_spare() && self.has_quota(pipeline).await
    }

    async fn has_quota(&self, pipeline: &Pipeline) -> bool {
        let ask = || async {
            // Without an answer it counts as having one, so appends wait, and report whatever is wrong.
            let room = pipeline.client().quota_room(self.file.id()).await;
            room.map_or(true, |(limit, _)| limit.bytes > 0)
        };
        *self.has_quota.get_or_init(ask).await
    }

    /// Clears the set-user-id and set-group-id bits before a write. The kernel does so itself only for
    /// writes through its cache.
    pub async fn drop_set_ids(&self, shared: &Shared, thread: u32) -> Result<()> {
        let (known, id) = (self.inode.view().latest_mode(), self.file.id());
        if without_set_ids(known) == known {
            return Ok(());
        }
        let client =
            shared.clients.get(&self.caller, shared.session_for(thread, Some(id))?).await?;
        let old = client.stat_id(id).await.map_err(errno_by_id)?.mode;
        if without_set_ids(old) != old {
            let mode = Attributes::new().mode(without_set_ids(old));
            client.set_attributes_of(id, mode).await.map_err(errno_by_id)?;
        }
        shared.stat(&client, self.inode.number(), Need::Attributes).await.map(drop)
    }

    /// Waits for the writes through this handle, and for the file's latest through any other, and reports
    /// their failure. A handle that has written without a lock ignores that another has lost one.
    pub async fn sync(&self) -> Result<()> {
        let (own, latest) = (locked(&self.writer).clone(), self.file.writer());
        let wrote_unlocked = own.as_ref().is_some_and(|it| !it.is_fenced());
        for pipeline in own.into_iter().chain(latest) {
            match pipeline.file().flush().await {
                Err(error) if wrote_unlocked && error.cause_kind() == ErrorKind::SessionEnded => {}
                flushed => flushed.map_err(errno_by_id)?,
            }
        }
        Ok(())
    }

    /// Runs when one of its descriptors is closed. That ends a stream, since a shell closes a descriptor
    /// after each command that it redirects.
    pub async fn flush(&self, shared: &Shared) -> Result<()> {
        *locked(&self.last_write) = None;
        if !self.is_writable {
            return Ok(());
        }
        self.sync().await.and_then(|()| self.file.check_locks(shared))
    }

    /// Removes it from the table, once its writes have ended. Its locks must have been released.
    pub async fn close(&self, shared: &Shared) {
        if self.is_writable {
            self.file.wait_for_writes().await;
        }
        if shared.handles.remove(self) {
            self.inode.view().set_has_pages(false);
            unnamed::discard(shared, self.file.id()).await;
        }
    }
}
