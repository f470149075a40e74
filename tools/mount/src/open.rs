//! An open file. All of its handles that have one user and one lock session share a pipeline, which
//! keeps their writes in order and sends them together.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fuser::asynchronous::Result;
use futures::FutureExt;
use gfs_client::{Client, File, FileId, Metadata, SessionId};

use crate::clients::Caller;
use crate::convert::errno_by_id;
use crate::fencing::lock_was_lost;
use crate::kernel_view::Version;
use crate::shared::{Shared, locked};

/// One user's way to the file.
pub struct Way {
    caller: Caller,
    session: SessionId,
    client: Client,
    file: File,
    /// The [`Opened::epoch`] at which it last caught up with others.
    epoch: AtomicU64,
    caught_up: Mutex<Instant>,
    /// It has failed, and the file was opened again since. Only its earlier handles still use it.
    is_retired: AtomicBool,
}

impl Way {
    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn is_fenced(&self) -> bool {
        self.session != SessionId::NONE
    }

    fn has_failed(&self) -> bool {
        matches!(self.file.flush().now_or_never(), Some(Err(_)))
    }

    pub fn is_behind(&self, epoch: u64) -> bool {
        self.epoch.load(SeqCst) < epoch
    }

    /// Since it last caught up.
    pub fn age(&self) -> Duration {
        locked(&self.caught_up).elapsed()
    }

    pub async fn catch_up(&self, epoch: u64) -> Result<()> {
        let asked = Instant::now();
        self.file.refresh().await.map_err(errno_by_id)?;
        *locked(&self.caught_up) = asked;
        self.epoch.fetch_max(epoch, SeqCst);
        Ok(())
    }

    pub async fn flush(&self) -> Result<()> {
        self.file.flush().await.map_err(errno_by_id)
    }
}

type Ways = BTreeMap<(Caller, SessionId), Arc<Way>>;

pub struct Opened {
    id: FileId,
    /// Held while a lock is changed, so that the table of holders follows the master.
    locking: Arc<tokio::sync::Mutex<()>>,
    /// Held while a mutation is queued.
    ways: tokio::sync::Mutex<Ways>,
    /// Only this one can have writes under way.
    writer: Mutex<Option<Arc<Way>>>,
    /// Grows whenever the file may have changed behind a way's back.
    epoch: AtomicU64,
    /// What the cluster has last said of it.
    noticed: Mutex<Option<Version>>,
    /// One of its locks was lost. Its handles fail for good.
    is_lost: AtomicBool,
}

impl Opened {
    pub fn new(id: FileId) -> Arc<Self> {
        Arc::new(Self {
            id,
            locking: Default::default(),
            ways: Default::default(),
            writer: Mutex::default(),
            epoch: AtomicU64::new(1),
            noticed: Mutex::default(),
            is_lost: false.into(),
        })
    }

    pub fn id(&self) -> FileId {
        self.id
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    pub fn outdate(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    pub fn notice(&self, found: &Metadata) {
        let now = Some(Version::of(found));
        if std::mem::replace(&mut *locked(&self.noticed), now) != now {
            self.outdate();
        }
    }

    pub async fn turn_to_lock(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.locking.clone().lock_owned().await
    }

    pub fn note_lost(&self) {
        self.is_lost.store(true, SeqCst);
    }

    /// Fails once a lock of it is known to be lost.
    pub fn check_locks(&self, shared: &Shared) -> Result<()> {
        let session = locked(&shared.holders).session_of(self.id);
        if self.is_lost.load(SeqCst) || session.is_some_and(|it| it != shared.session.id()) {
            return Err(lock_was_lost());
        }
        Ok(())
    }

    pub fn writer(&self) -> Option<Arc<Way>> {
        locked(&self.writer).clone()
    }

    pub fn was_written(&self) -> bool {
        self.writer().is_some()
    }

    /// Whether a write has failed, or a lock was lost.
    pub fn has_failed(&self) -> bool {
        self.is_lost.load(SeqCst) || self.writer().is_some_and(|way| way.has_failed())
    }

    /// Lets a new handle write, though it must share this with handles whose writes have failed.
    pub fn retire_failed_writer(&self) {
        if let Some(way) = locked(&self.writer).take_if(|way| way.has_failed()) {
            way.is_retired.store(true, SeqCst);
        }
    }

    /// Waits until the queued writes have ended in any way.
    pub async fn settle(&self) {
        if let Some(way) = self.writer() {
            // A failure stays with that way, whose handles are told at their next write, sync or close.
            let _ = way.file.flush().await;
        }
    }

    /// It comes after all that any other way has queued.
    async fn way(
        &self,
        shared: &Shared,
        ways: &mut Ways,
        (caller, session): (&Caller, SessionId),
    ) -> Result<Arc<Way>> {
        if let Some(way) = self.writer().filter(|it| (&it.caller, it.session) == (caller, session))
        {
            return Ok(way);
        }
        self.settle().await;
        let key = (caller.clone(), session);
        if let Some(way) = ways.get(&key).filter(|way| !way.is_retired.load(SeqCst)) {
            return Ok(way.clone());
        }
        let (client, caller) = (shared.clients.get(caller, session).await?, caller.clone());
        let (file, caught_up) = (client.open_id(self.id), Instant::now().into());
        let way = Arc::new(Way {
            caller,
            session,
            file,
            client,
            epoch: 0.into(),
            caught_up,
            is_retired: false.into(),
        });
        ways.retain(|(_, other), _| [SessionId::NONE, shared.session.id()].contains(other));
        ways.insert(key, way.clone());
        Ok(way)
    }

    /// Reading needs no session, so the way that has written is used if it is the caller's.
    pub async fn way_to_read(&self, shared: &Shared, caller: &Caller) -> Result<Arc<Way>> {
        let mut ways = self.ways.lock().await;
        let own = self.writer().filter(|it| it.caller == *caller);
        let session = own.map_or(SessionId::NONE, |it| it.session);
        self.way(shared, &mut ways, (caller, session)).await
    }

    /// Lets `queue` add mutations after all earlier ones, and returns the way that they take.
    pub async fn mutate(
        &self,
        shared: &Shared,
        role: (&Caller, SessionId),
        queue: impl AsyncFnOnce(&Way) -> gfs_client::Result<()>,
    ) -> Result<Arc<Way>> {
        let mut ways = self.ways.lock().await;
        self.check_locks(shared)?;
        let way = self.way(shared, &mut ways, role).await?;
        *locked(&self.writer) = Some(way.clone());
        // A way sees its own mutations, so only the others fall behind.
        if !way.is_behind(self.epoch.fetch_add(1, SeqCst)) {
            way.epoch.fetch_add(1, SeqCst);
        }
        queue(&way).await.map_err(errno_by_id)?;
        Ok(way)
    }
}
