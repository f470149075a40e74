//! One disk's share for one shard.

mod commit;
mod draft;
mod files;
mod flush;
mod guards;
mod read;
mod recovery;
mod update;

use std::cell::{Cell, RefCell};
use std::ops::Bound;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::channel::{mpsc, oneshot};
use gfs_host::fs::File;
use gfs_host::locks::Locks;
use gfs_schema::common::Mark;
use gfs_schema::disk::Action;
use gfs_schema::{ChunkHandle, Error, ErrorCode, Result};
use tokio::sync::{Notify, Semaphore};

pub use draft::Draft;
pub use guards::{Exclusive, Shared};

use crate::descriptors::Descriptors;
use crate::device::Device;
use crate::layout::ShardFiles;
use crate::state::State;
use crate::table::Replicas;
use crate::{Disk, Replica};

/// One volume's idle descriptors take at most this fraction of its shard's share of the limit,
/// which leaves room for other disks and for connections.
const DESCRIPTOR_SHARE: usize = 16;
/// Garbage comes by the hundred. Each unlink blocks one of the threads that all disks share, and a
/// checkpoint waits for all that are committed.
const REMOVALS_AT_ONCE: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Serving,
    /// An operation has been under way for longer than [`crate::Options::stall_after`].
    Stalled,
    /// Nothing more can be made durable until the volume is opened again.
    Failed(String),
}

#[derive(Clone)]
pub struct Volume(Rc<Core>);

struct Core {
    disk: Disk,
    shard: usize,
    names: ShardFiles,
    device: Device,
    state: RefCell<State>,
    commits: RefCell<commit::Queue>,
    descriptors: RefCell<Descriptors>,
    journal_files: RefCell<Vec<Rc<dyn File>>>,
    /// The locks behind the guards that callers hold.
    chunk_locks: Rc<Locks<ChunkHandle>>,
    /// One of these is held to change a chunk file, but never across a commit, which may wait for a
    /// flush.
    file_locks: Locks<ChunkHandle>,
    removals: Semaphore,
    discarded_drafts: mpsc::UnboundedSender<PathBuf>,
    failure: RefCell<Option<Error>>,
    tasks: Cell<usize>,
    task_ended: Notify,
}

impl Volume {
    /// Recovers the volume of `shard`, which must not be open already.
    pub async fn open(disk: &Disk, shard: usize) -> Result<Self> {
        if shard >= disk.shards() || disk.share(shard).open.swap(true, Ordering::AcqRel) {
            let problem = format!("shard {shard} does not exist or is already open");
            return Err(ErrorCode::Invalid.because(problem).about(disk.path().display()));
        }
        let device = Device::new(disk.is_direct());
        let allowed = gfs_host::facts().descriptors / disk.shards() / DESCRIPTOR_SHARE;
        let core = Rc::new(Core {
            disk: disk.clone(),
            shard,
            names: disk.shard_files(&disk.division().name(), shard),
            discarded_drafts: draft::start_sweeper(device.clone()),
            device,
            state: RefCell::default(),
            commits: RefCell::default(),
            descriptors: RefCell::new(Descriptors::new(disk.options().open_files.min(allowed))),
            journal_files: RefCell::default(),
            chunk_locks: Rc::default(),
            file_locks: Locks::default(),
            removals: Semaphore::new(REMOVALS_AT_ONCE),
            failure: RefCell::default(),
            tasks: Cell::new(0),
            task_ended: Notify::new(),
        });
        core.recover().await?;
        Ok(Self(core))
    }

    pub fn disk(&self) -> &Disk {
        &self.0.disk
    }

    /// The replica as it is durably now. It may change at any await, unless its lock is held.
    pub fn replica(&self, handle: ChunkHandle) -> Option<Rc<Replica>> {
        self.0.replica(handle)
    }

    /// The next handles above `after`, in order.
    pub fn handles_after(&self, after: ChunkHandle, limit: usize) -> Vec<ChunkHandle> {
        let state = self.0.state.borrow();
        let later = state.table.replicas().range((Bound::Excluded(after), Bound::Unbounded));
        later.map(|(handle, _)| *handle).take(limit).collect()
    }

    /// Handles that were created, replaced, removed, sealed, damaged or given another version
    /// since they were last taken. None counts as changed when the volume opens.
    pub fn take_changed(&self, limit: usize) -> Vec<ChunkHandle> {
        let changed = &mut self.0.state.borrow_mut().table.changed;
        std::iter::from_fn(|| changed.pop_first()).take(limit).collect()
    }

    pub fn mark_changed(&self, handle: ChunkHandle) {
        self.0.state.borrow_mut().table.changed.insert(handle);
    }

    pub fn mark_all_changed(&self) {
        let table = &mut self.0.state.borrow_mut().table;
        let mut all = table.replicas().keys().copied().collect();
        table.changed.append(&mut all);
    }

    pub fn health(&self) -> Health {
        match self.0.check_usable() {
            Err(error) => Health::Failed(error.message),
            Ok(()) if self.0.device.longest_wait() > self.disk().options().stall_after => {
                Health::Stalled
            }
            Ok(()) => Health::Serving,
        }
    }

    /// Fails the volume if its label, its folders, its checkpoint or a journal is gone. It would
    /// otherwise go on acknowledging writes through descriptors of files that have no name. An error
    /// means only that it could not look.
    pub async fn check_presence(&self) -> Result<()> {
        // A listing may miss a checkpoint that is being renamed, so it takes two to be sure.
        if self.0.check_usable().is_ok()
            && self.0.missing_file().await?.is_some()
            && let Some(path) = self.0.missing_file().await?
        {
            let cause = ErrorCode::Io.because("was removed or replaced while in use");
            self.0.fail(cause.about(path.display()));
        }
        Ok(())
    }

    /// Makes `mark` durable, unless the disk has one as far.
    pub async fn note_mark(&self, mark: Mark) -> Result<()> {
        if mark.index <= self.disk().mark().index {
            return Ok(());
        }
        self.0.commit(mark, Action::Note, Bytes::new()).await
    }

    pub async fn shared(&self, handle: ChunkHandle) -> Shared {
        Shared::acquire(&self.0, handle).await
    }

    pub async fn exclusive(&self, handle: ChunkHandle) -> Exclusive {
        Exclusive::acquire(&self.0, handle).await
    }

    /// An empty file in which to build a copy of the chunk.
    pub async fn draft(&self, handle: ChunkHandle) -> Result<Draft> {
        self.0.run_to_end(move |core| async move { Draft::create(&core, handle).await }).await
    }

    /// Waits until no update, commit or checkpoint is under way. Nothing needs this to be safe,
    /// but until then those tasks keep the disk locked.
    pub async fn idle(&self) {
        while self.0.tasks.get() > 0 {
            self.0.task_ended.notified().await;
        }
    }

    /// The replicas, once their chunk files no longer depend on the journal.
    pub(crate) async fn into_flushed(self) -> Result<Replicas> {
        self.idle().await;
        self.0.flush_chunks().await?;
        self.idle().await;
        Ok(self.0.state.borrow().table.replicas().clone())
    }
}

impl Core {
    fn replica(&self, handle: ChunkHandle) -> Option<Rc<Replica>> {
        self.state.borrow().table.get(handle).cloned()
    }

    fn check_usable(&self) -> Result<()> {
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }

    /// Stops all changes for good, and gives the error that they get.
    fn fail(&self, cause: Error) -> Error {
        let first = || {
            tracing::error!(event = "volume_failed", shard = self.shard, %cause);
            ErrorCode::Io.because(&cause)
        };
        self.failure.borrow_mut().get_or_insert_with(first).clone()
    }

    fn check_owned(&self, handle: ChunkHandle) -> Result<()> {
        if handle.shard(self.disk.shards()) == self.shard {
            return Ok(());
        }
        let problem = format!("chunk {handle} is not of shard {}", self.shard);
        Err(ErrorCode::WrongShard.because(problem).about(self.disk.path().display()))
    }

    /// Starts `work` at once. It goes on even if the future that this returns is dropped.
    fn run_to_end<T: 'static, F: Future<Output = Result<T>> + 'static, W: FnOnce(Rc<Self>) -> F>(
        self: &Rc<Self>,
        work: W,
    ) -> impl Future<Output = Result<T>> + use<T, F, W> {
        let (finish, finished) = oneshot::channel();
        let (core, work) = (self.clone(), work(self.clone()));
        self.tasks.set(self.tasks.get() + 1);
        gfs_host::spawn(async move {
            gfs_host::reply(finish, work.await);
            core.tasks.set(core.tasks.get() - 1);
            core.task_ended.notify_waiters();
        });
        outcome(finished)
    }
}

/// What another task of the volume reports.
async fn outcome<T>(report: oneshot::Receiver<Result<T>>) -> Result<T> {
    report.await.unwrap_or_else(|_| Err(ErrorCode::Unavailable.because("the shard is stopping")))
}

impl Drop for Core {
    fn drop(&mut self) {
        let share = self.disk.share(self.shard);
        share.used_bytes.store(0, Ordering::Relaxed);
        share.open.store(false, Ordering::Release);
    }
}
