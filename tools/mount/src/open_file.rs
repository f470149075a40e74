//! What the mount believes of a file that is open, which all of the file's handles share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use fuser::asynchronous::Result;
use futures::FutureExt;
use gfs_client::{FileId, Metadata, SessionId};

use crate::clients::Caller;
use crate::convert::errno_by_id;
use crate::fencing::lock_was_lost;
use crate::kernel_view::Stat;
use crate::pipeline::Pipeline;
use crate::shared::{Shared, locked};

type Pipelines = BTreeMap<(Caller, SessionId), Arc<Pipeline>>;

/// It has a [`Pipeline`] for each user and lock session, and lets one of them write at a time.
pub struct OpenFile {
    id: FileId,
    locking: Arc<tokio::sync::Mutex<()>>,
    /// Held while a mutation is queued.
    pipelines: tokio::sync::Mutex<Pipelines>,
    /// The only pipeline that can have writes under way.
    writer: Mutex<Option<Arc<Pipeline>>>,
    /// Grows whenever the file may have changed. A pipeline that is behind it refreshes before it reads.
    generation: AtomicU64,
    /// The attributes that the cluster has last reported.
    attributes: Mutex<Option<Stat>>,
    /// One of its locks was lost, so its handles fail for good.
    has_lost_lock: AtomicBool,
}

impl OpenFile {
    pub fn new(id: FileId) -> Arc<Self> {
        Arc::new(Self {
            id,
            locking: Default::default(),
            pipelines: Default::default(),
            writer: Mutex::default(),
            generation: AtomicU64::new(1),
            attributes: Mutex::default(),
            has_lost_lock: false.into(),
        })
    }

    pub fn id(&self) -> FileId {
        self.id
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Makes each pipeline refresh before its next read.
    pub fn mark_stale(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    pub fn note_attributes(&self, found: &Metadata) {
        let now = Some(Stat::of(found));
        if std::mem::replace(&mut *locked(&self.attributes), now) != now {
            self.mark_stale();
        }
    }

    /// The guard is held while one of the file's locks is changed, so that the table of holders changes
    /// in the same order as the master's.
    pub async fn serialize_locking(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.locking.clone().lock_owned().await
    }

    pub fn note_lost_lock(&self) {
        self.has_lost_lock.store(true, SeqCst);
    }

    /// Fails once one of its locks is known to be lost.
    pub fn check_locks(&self, shared: &Shared) -> Result<()> {
        let session = locked(&shared.holders).session_of(self.id);
        if self.has_lost_lock.load(SeqCst) || session.is_some_and(|it| it != shared.session.id()) {
            return Err(lock_was_lost());
        }
        Ok(())
    }

    pub fn writer(&self) -> Option<Arc<Pipeline>> {
        locked(&self.writer).clone()
    }

    pub fn was_written(&self) -> bool {
        self.writer().is_some()
    }

    pub fn has_queued_writes(&self) -> bool {
        self.writer().is_some_and(|it| it.file().flush().now_or_never().is_none())
    }

    /// Whether its latest writes were made under a lock session.
    pub fn has_fenced_writer(&self) -> bool {
        self.writer().is_some_and(|it| it.is_fenced())
    }

    /// Whether a write has failed, or a lock was lost.
    pub fn has_failed(&self) -> bool {
        self.has_lost_lock.load(SeqCst) || self.writer().is_some_and(|it| it.has_failed())
    }

    /// Lets a new handle write, though it shares this file with handles whose writes have failed.
    pub fn retire_failed_writer(&self) {
        if let Some(failed) = locked(&self.writer).take_if(|it| it.has_failed()) {
            failed.retire();
        }
    }

    /// Waits until the queued writes have succeeded or failed. A failure stays with the pipeline, whose
    /// handles report it at their next write, sync or close.
    pub async fn wait_for_writes(&self) {
        if let Some(writer) = self.writer()
            && let Err(error) = writer.file().flush().await
        {
            tracing::debug!(event = "queued_write_failed", %error);
        }
    }

    /// Returns the pipeline of this caller and session, once no other has writes under way.
    async fn pipeline(
        &self,
        shared: &Shared,
        pipelines: &mut Pipelines,
        (caller, session): (&Caller, SessionId),
    ) -> Result<Arc<Pipeline>> {
        let own = self.writer().filter(|it| (it.caller(), it.session()) == (caller, session));
        if let Some(writer) = own {
            return Ok(writer);
        }
        self.wait_for_writes().await;
        let key = (caller.clone(), session);
        if let Some(pipeline) = pipelines.get(&key).filter(|it| !it.is_retired()) {
            return Ok(pipeline.clone());
        }
        let client = shared.clients.get(caller, session).await?;
        let pipeline = Arc::new(Pipeline::new(client, self.id, caller.clone(), session));
        // A pipeline keeps its client, so those of users who have closed the file must go.
        let handles = shared.handles.of(self.id);
        pipelines.retain(|(user, other), _| {
            [SessionId::NONE, shared.session.id()].contains(other)
                && handles.iter().any(|it| it.caller() == user)
        });
        pipelines.insert(key, pipeline.clone());
        Ok(pipeline)
    }

    /// Reading needs no session, so this returns the writer if that is the caller's.
    pub async fn reader(&self, shared: &Shared, caller: &Caller) -> Result<Arc<Pipeline>> {
        let mut pipelines = self.pipelines.lock().await;
        let own = self.writer().filter(|it| it.caller() == caller);
        let session = own.map_or(SessionId::NONE, |it| it.session());
        self.pipeline(shared, &mut pipelines, (caller, session)).await
    }

    /// Lets `queue` add mutations after all earlier ones, and returns the pipeline that carries them.
    pub async fn mutate(
        &self,
        shared: &Shared,
        role: (&Caller, SessionId),
        queue: impl AsyncFnOnce(&Pipeline) -> gfs_client::Result<()>,
    ) -> Result<Arc<Pipeline>> {
        let mut pipelines = self.pipelines.lock().await;
        self.check_locks(shared)?;
        let pipeline = self.pipeline(shared, &mut pipelines, role).await?;
        *locked(&self.writer) = Some(pipeline.clone());
        pipeline.note_mutation(self.generation.fetch_add(1, SeqCst));
        queue(&pipeline).await.map_err(errno_by_id)?;
        Ok(pipeline)
    }
}
