//! One opening of a file: its reads and its writes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use fuser::asynchronous::{RequestContext, Result};
use fuser::{FopenFlags, OpenAccMode, OpenFlags};
use gfs_client::{Attributes, Bytes, ErrorKind, FileId};
use tokio::sync::OnceCell;

use crate::cache::CACHE_TIME;
use crate::clients::Caller;
use crate::convert::errno_by_id;
use crate::inodes::Inode;
use crate::kernel_view::Need;
use crate::open::{Opened, Way};
use crate::process::Status;
use crate::shared::{Shared, locked};

const SET_USER: u16 = 0o4000;
const SET_GROUP: u16 = 0o2000;
const GROUP_RUNS: u16 = 0o010;
/// Writes that follow each other more closely than this are a stream.
const STREAM_GAP_MAX: Duration = Duration::from_millis(100);

pub struct Handle {
    number: u64,
    file: Arc<Opened>,
    inode: Arc<Inode>,
    /// The user and the process that opened it.
    caller: Caller,
    opener: u32,
    is_writable: bool,
    is_cached: bool,
    /// The way of its latest write.
    written: Mutex<Option<Arc<Way>>>,
    /// When its latest write returned, unless a descriptor of it was closed since.
    streamed: Mutex<Option<Instant>>,
    /// Whether a tiny file could pass its quota, as of the first write that needed to know.
    has_tight_quota: OnceCell<bool>,
    /// The owners whose calls for a lock through it are under way, once for each call.
    lockers: Mutex<Vec<u64>>,
}

impl Shared {
    /// Appends bypass the page cache, since only the primary knows where they land. By default all
    /// reads do too, and then never meet the padding of a last page or an old size.
    pub fn open(
        &self,
        context: &RequestContext,
        (id, inode): (FileId, Arc<Inode>),
        flags: OpenFlags,
    ) -> Result<Arc<Handle>> {
        let is_writable = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let appends = is_writable && flags.0 & libc::O_APPEND != 0;
        let is_cached = self.uses_page_cache.load(SeqCst) && !appends;
        let (caller, opener) = (Caller::of(context), Status::of(context.pid()).process());
        let is_locked = locked(&self.holders).session_of(id).is_some();
        self.handles.open(id, is_locked, |number, file| Handle {
            number,
            file,
            inode,
            caller,
            opener,
            is_writable,
            is_cached,
            written: Mutex::default(),
            streamed: Mutex::default(),
            has_tight_quota: OnceCell::new(),
            lockers: Mutex::default(),
        })
    }
}

impl Handle {
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn file(&self) -> &Arc<Opened> {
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

    pub fn mode(&self) -> FopenFlags {
        if self.is_cached { FopenFlags::empty() } else { FopenFlags::FOPEN_DIRECT_IO }
    }

    pub fn lockers(&self) -> MutexGuard<'_, Vec<u64>> {
        locked(&self.lockers)
    }

    /// A short read that fills pages sets the kernel's size, so it must not come from an old view. A
    /// reader's direct one may be as old as attributes are.
    pub async fn read(
        &self,
        shared: &Shared,
        thread: u32,
        (offset, length): (u64, usize),
        fills_pages: bool,
    ) -> Result<Bytes> {
        if fills_pages {
            self.inode.view().set_has_pages(true);
        }
        self.file.check_locks(shared)?;
        let session = shared.session_for(thread, Some(self.file.id()))?;
        let (way, epoch) = (self.file.way_to_read(shared, &self.caller).await?, self.file.epoch());
        let mut catches_up = way.is_behind(epoch);
        let (mut parts, count) = loop {
            if catches_up {
                way.catch_up(epoch).await?;
            }
            let parts = way.file().read_bytes_at(offset, length).await.map_err(errno_by_id)?;
            let count = parts.iter().map(Bytes::len).sum::<usize>();
            let may_lag = !fills_pages && !self.is_writable && way.age() < CACHE_TIME;
            if count == length || catches_up || may_lag {
                break (parts, count);
            }
            catches_up = true;
        };
        shared.confirm(session).await?;
        let end = offset + count as u64;
        if fills_pages && count < length {
            self.inode.view().note_short_read(end);
        } else if !fills_pages && count > 0 && end > self.inode.view().size_floor() {
            // `tail -f` would take a size below what it has read for a truncation.
            shared.stat(way.client(), self.inode.number(), Need::Size).await?;
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// With no `offset` it appends.
    async fn queue(
        &self,
        shared: &Shared,
        thread: u32,
        offset: Option<u64>,
        data: Bytes,
    ) -> Result<Arc<Way>> {
        let session = shared.session_for(thread, Some(self.file.id()))?;
        let earlier = locked(&self.written).clone();
        let queue = async |way: &Way| {
            if let Some(earlier) = earlier.filter(|it| !std::ptr::eq(&**it, way)) {
                // No write may land after a gap that a failed one has left.
                earlier.file().flush().await?;
            }
            let Some(offset) = offset else {
                for record in data.chunks(way.client().record_bytes_max()) {
                    drop(way.file().start_append(record).await?);
                }
                return Ok(());
            };
            way.file().write_bytes_at(offset, data).await
        };
        let way = self.file.mutate(shared, (&self.caller, session), queue).await?;
        *locked(&self.written) = Some(way.clone());
        Ok(way)
    }

    /// For pages that were changed through a mapping. The kernel does not say by whom, and sends them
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
        let is_stream = locked(&self.streamed).is_some_and(|it| it.elapsed() < STREAM_GAP_MAX);
        if self.is_cached {
            self.inode.view().set_has_pages(true);
        }
        let way = self.queue(shared, thread, (!appends).then_some(offset), data.clone()).await?;
        if !appends && !self.is_cached && self.inode.view().has_pages() {
            // The kernel has dropped these pages, but a mapping may have read the old bytes again since.
            let ino = shared.ino(self.file.id());
            shared.kernel()?.may_wait(move |kernel| kernel.store(ino, offset, &data)).await?;
        }
        // The kernel sends no `fsync` for writes that bypass its cache. `O_SYNC` has this bit too.
        let may_queue = is_stream && flags.0 & libc::O_DSYNC == 0;
        if may_queue && (appends || !self.may_pass_quota_unreserved(&way, end).await) {
            way.file().await_room().await.map_err(errno_by_id)?;
        } else {
            way.flush().await?;
        }
        self.inode.view().note_write(end);
        *locked(&self.streamed) = Some(Instant::now());
        Ok(())
    }

    /// The bytes of a tiny file have no lease that reserves room for them.
    async fn may_pass_quota_unreserved(&self, way: &Way, end: u64) -> bool {
        let tiny_bytes = way.client().tiny_bytes_max() as u64;
        let is_tight = || async {
            // Without an answer each write waits, and reports whatever is wrong.
            let room = way.client().quota_room(self.file.id()).await;
            room.map_or(true, |(limit, free)| limit.bytes > 0 && free.bytes < tiny_bytes)
        };
        end <= tiny_bytes && *self.has_tight_quota.get_or_init(is_tight).await
    }

    /// The kernel does this itself, except for writes that bypass its cache.
    pub async fn drop_set_ids(&self, shared: &Shared, thread: u32) -> Result<()> {
        let without = |old| old & !SET_USER & if old & GROUP_RUNS != 0 { !SET_GROUP } else { !0 };
        let (known, id) = (self.inode.view().latest_mode(), self.file.id());
        if without(known) == known {
            return Ok(());
        }
        let client =
            shared.clients.get(&self.caller, shared.session_for(thread, Some(id))?).await?;
        let old = client.stat_id(id).await.map_err(errno_by_id)?.mode;
        if without(old) != old {
            let mode = Attributes::new().mode(without(old));
            client.set_attributes_of(id, mode).await.map_err(errno_by_id)?;
        }
        shared.stat(&client, self.inode.number(), Need::Attributes).await.map(drop)
    }

    /// Fails if any write through this handle has, or the latest through another. But a lock that
    /// another writer has lost is no concern of one that holds none.
    pub async fn sync(&self) -> Result<()> {
        let (own, latest) = (locked(&self.written).clone(), self.file.writer());
        let is_bystander = own.as_ref().is_some_and(|it| !it.is_fenced());
        for way in own.into_iter().chain(latest) {
            match way.file().flush().await {
                Err(error) if is_bystander && error.cause_kind() == ErrorKind::SessionEnded => {}
                flushed => flushed.map_err(errno_by_id)?,
            }
        }
        Ok(())
    }

    /// One of its descriptors is closed. A shell does so after each command that it redirects.
    pub async fn flush(&self, shared: &Shared) -> Result<()> {
        *locked(&self.streamed) = None;
        if !self.is_writable {
            return Ok(());
        }
        self.sync().await.and_then(|()| self.file.check_locks(shared))
    }

    pub async fn release(&self, shared: &Shared) {
        // First, so that it has its turn before a later handle with the same owner.
        self.unlock_own(shared).await;
        if self.is_writable {
            self.file.settle().await;
        }
        if shared.handles.close(self) {
            self.inode.view().set_has_pages(false);
        }
    }
}
