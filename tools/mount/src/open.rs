//! Open files. All of one user's handles of a file share one pipeline, which keeps their writes in
//! order and sends them together.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use fuser::Errno;
use fuser::asynchronous::Result;
use futures::FutureExt;
use gfs_client::{Attributes, Bytes, Client, File, FileId, Metadata, SessionId};

use crate::cache::KernelSize;
use crate::clients::Caller;
use crate::convert::errno_by_id;
use crate::directories::CACHE_TIME;
use crate::locks::Owners;
use crate::shared::{Shared, locked};

const SET_USER: u16 = 0o4000;
const SET_GROUP: u16 = 0o2000;
const GROUP_RUNS: u16 = 0o010;

/// One user's way to the file.
struct Way {
    client: Client,
    file: File,
    /// The [`Opened::epoch`] at which it last caught up with others.
    epoch: AtomicU64,
    caught_up: Mutex<Instant>,
}

#[derive(Default)]
struct Ways {
    by_caller: BTreeMap<Caller, Arc<Way>>,
    /// The lock session that fences them, from the file's first lock on.
    session: SessionId,
}

pub struct Opened {
    pub id: FileId,
    pub kernel_size: KernelSize,
    pub owners: Mutex<Owners>,
    /// Held while a lock is changed, so that `owners` follows the master.
    pub locking: tokio::sync::Mutex<()>,
    /// Held while a mutation is queued.
    ways: tokio::sync::Mutex<Ways>,
    /// Only this one can have writes under way.
    writer: Mutex<Option<Arc<Way>>>,
    /// Grows whenever the file may have changed behind a way's back.
    epoch: AtomicU64,
    /// The size and the time that the kernel was last told.
    told: Mutex<Option<(u64, SystemTime)>>,
    /// Counts the writes that do not move its time by themselves, and those that it has been moved past.
    writes: AtomicU64,
    dated: AtomicU64,
    /// False once it is known to have no bits that a write would clear.
    may_have_set_ids: AtomicBool,
    /// It was made here and has stayed tiny, so each write has moved its time.
    is_tiny: AtomicBool,
}

impl Opened {
    pub fn new(id: FileId, size: Option<u64>) -> Arc<Self> {
        Arc::new(Self {
            id,
            kernel_size: KernelSize::new(size),
            owners: Mutex::default(),
            locking: Default::default(),
            ways: Default::default(),
            writer: Mutex::default(),
            epoch: AtomicU64::new(1),
            told: Mutex::default(),
            writes: 0.into(),
            dated: 0.into(),
            may_have_set_ids: true.into(),
            is_tiny: false.into(),
        })
    }

    pub fn outdate(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    pub fn notice(&self, found: &Metadata) {
        self.may_have_set_ids.fetch_or(found.mode & (SET_USER | SET_GROUP) != 0, SeqCst);
        let now = (found.size, found.changed);
        if locked(&self.told).replace(now) != Some(now) {
            self.outdate();
        }
    }

    pub fn note_made(&self, made: &Metadata) {
        self.is_tiny.store(made.tiny, SeqCst);
    }

    fn writer(&self) -> Option<Arc<Way>> {
        locked(&self.writer).clone()
    }

    pub fn was_written(&self) -> bool {
        self.writer().is_some()
    }

    /// Whether a write has failed, and no lock depends on it. Lost locks stop new handles too.
    pub fn is_spoiled(&self) -> bool {
        let has_failed = |way: Arc<Way>| matches!(way.file.flush().now_or_never(), Some(Err(_)));
        locked(&self.owners).is_empty() && self.writer().is_some_and(has_failed)
    }

    pub async fn flush(&self) -> Result<()> {
        match self.writer() {
            Some(way) => way.file.flush().await.map_err(errno_by_id),
            None => Ok(()),
        }
    }

    /// Waits for the writes, and moves the file's time past them. Whoever wrote is told of a failure
    /// at `fsync` or `close`.
    pub async fn settle(&self) {
        let (writes, flushed) = (self.writes.load(SeqCst), self.flush().await);
        if let (Some(way), Ok(()), true) =
            (self.writer(), flushed, writes > self.dated.load(SeqCst))
        {
            let now = Attributes::new().modified(SystemTime::now()).times_now();
            let _ = way.client.set_attributes_of(self.id, now).await;
            self.dated.fetch_max(writes, SeqCst);
        }
    }

    /// From now on the file is written only while `session` lasts.
    pub async fn fence_by(&self, session: SessionId) -> Result<()> {
        self.bind(&mut *self.ways.lock().await, session).await
    }

    async fn bind(&self, ways: &mut Ways, session: SessionId) -> Result<()> {
        if ways.session != session {
            for way in ways.by_caller.values() {
                way.file.flush().await.map_err(errno_by_id)?;
            }
            *ways = Ways { session, ..Ways::default() };
        }
        Ok(())
    }

    /// It sees what any other way has written.
    async fn way(&self, shared: &Shared, ways: &mut Ways, caller: &Caller) -> Result<Arc<Way>> {
        let session = shared.session.id();
        if locked(&self.owners).are_lost(session) {
            return Err(Errno::EIO);
        }
        if ways.session != session {
            self.bind(ways, SessionId::NONE).await?;
        }
        if !ways.by_caller.contains_key(caller) {
            let client = shared.clients.get(caller, ways.session).await?;
            let (file, caught_up) = (client.open_id(self.id), Instant::now().into());
            let way = Way { file, client, epoch: AtomicU64::new(0), caught_up };
            ways.by_caller.insert(caller.clone(), Arc::new(way));
        }
        let way = ways.by_caller[caller].clone();
        if let Some(other) = self.writer().filter(|it| !Arc::ptr_eq(it, &way)) {
            // A failure stays with that way.
            let _ = other.file.flush().await;
            way.epoch.store(0, SeqCst);
        }
        Ok(way)
    }

    async fn mutate<T>(
        &self,
        shared: &Shared,
        caller: &Caller,
        queue: impl AsyncFnOnce(&Way) -> gfs_client::Result<T>,
    ) -> Result<T> {
        let mut ways = self.ways.lock().await;
        let way = self.way(shared, &mut ways, caller).await?;
        *locked(&self.writer) = Some(way.clone());
        queue(&way).await.map_err(errno_by_id)
    }

    pub async fn truncate(&self, shared: &Shared, caller: &Caller, size: u64) -> Result<()> {
        let writes = self.writes.load(SeqCst);
        self.kernel_size.note_extended(size);
        self.mutate(shared, caller, async |way| way.file.set_len(size).await).await?;
        self.kernel_size.set(size);
        self.dated.fetch_max(writes, SeqCst);
        Ok(())
    }
}

pub struct Handle {
    pub number: u64,
    pub file: Arc<Opened>,
    /// Who opened it.
    pub caller: Caller,
    pub is_writable: bool,
}

impl Handle {
    pub fn new(number: u64, file: Arc<Opened>, caller: Caller, is_writable: bool) -> Self {
        Self { number, file, caller, is_writable }
    }

    async fn way(&self, shared: &Shared) -> Result<Arc<Way>> {
        self.file.way(shared, &mut *self.file.ways.lock().await, &self.caller).await
    }

    /// A short read that fills pages sets the kernel's size, so it must not come from an old view. A
    /// reader's direct one may be as old as attributes are.
    pub async fn read(
        &self,
        shared: &Shared,
        offset: u64,
        length: usize,
        is_direct: bool,
    ) -> Result<Bytes> {
        if !is_direct {
            self.file.kernel_size.demand_raising();
        }
        let (way, epoch) = (self.way(shared).await?, self.file.epoch.load(SeqCst));
        let (mut is_old, kernel_size) = (way.epoch.load(SeqCst) < epoch, &self.file.kernel_size);
        loop {
            let (asked, stamp) = (Instant::now(), kernel_size.stamp());
            if is_old {
                way.file.refresh().await.map_err(errno_by_id)?;
                *locked(&way.caught_up) = asked;
                way.epoch.fetch_max(epoch, SeqCst);
            }
            let mut parts = way.file.read_bytes_at(offset, length).await.map_err(errno_by_id)?;
            let count = parts.iter().map(Bytes::len).sum::<usize>();
            let may_lag =
                is_direct && !self.is_writable && locked(&way.caught_up).elapsed() < CACHE_TIME;
            if count < length && !is_old && !may_lag {
                is_old = true;
                continue;
            }
            let end = offset + count as u64;
            if !is_direct && count < length {
                kernel_size.note_end(end, stamp);
            } else if is_direct && count > 0 && end > kernel_size.get() {
                // `tail -f` would take a size below what it has read for a truncation.
                let size = way.file.size().await.map_err(errno_by_id)?;
                kernel_size.demand_raising();
                kernel_size.raise(shared, &way.client, self.file.id, size).await?;
            }
            return Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() });
        }
    }

    /// With no `offset` it appends. It returns once the bytes are queued.
    pub async fn write(&self, shared: &Shared, offset: Option<u64>, data: Bytes) -> Result<()> {
        let file = &self.file;
        let queue = async |way: &Way| {
            let end = offset.map_or(u64::MAX, |it| it.saturating_add(data.len() as u64));
            let stays_tiny = end <= way.client.tiny_bytes_max() as u64;
            let is_tiny = file.is_tiny.fetch_and(stays_tiny, SeqCst) && stays_tiny;
            match offset {
                Some(offset) => way.file.write_bytes_at(offset, data).await?,
                None => {
                    for record in data.chunks(way.client.record_bytes_max()) {
                        drop(way.file.start_append(record).await?);
                    }
                }
            }
            file.writes.fetch_add((!is_tiny).into(), SeqCst);
            Ok(())
        };
        file.mutate(shared, &self.caller, queue).await
    }

    /// The kernel does this itself, except for writes that bypass its cache.
    pub async fn drop_set_ids(&self, shared: &Shared) -> Result<()> {
        if self.file.may_have_set_ids.load(SeqCst) {
            let (client, id) = (self.way(shared).await?.client.clone(), self.file.id);
            let old = client.stat_id(id).await.map_err(errno_by_id)?.mode;
            let new = old & !SET_USER & if old & GROUP_RUNS != 0 { !SET_GROUP } else { !0 };
            if new != old {
                client
                    .set_attributes_of(id, Attributes::new().mode(new))
                    .await
                    .map_err(errno_by_id)?;
            }
            self.file.may_have_set_ids.store(false, SeqCst);
        }
        Ok(())
    }

    /// Fails if any write through this handle has, or the latest through another.
    pub async fn sync(&self) -> Result<()> {
        let own = self.file.ways.lock().await.by_caller.get(&self.caller).cloned();
        self.file.flush().await?;
        match own {
            Some(way) if !self.file.writer().is_some_and(|it| Arc::ptr_eq(&it, &way)) => {
                way.file.flush().await.map_err(errno_by_id)
            }
            _ => Ok(()),
        }
    }
}
