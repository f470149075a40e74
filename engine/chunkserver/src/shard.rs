//! One thread's share of the chunkserver, and the way that other threads reach it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use gfs_host::{sleep, timeout};
use gfs_schema::{ChunkHandle, CredentialId, DiskId, Error, ErrorCode, Result};
use gfs_store::{Health, Volume};
use gfs_wire::requests::RequestLog;
use gfs_wire::token::Keyring;
use gfs_wire::{Gate, Peers};

use crate::Config;
use crate::budget::{Allowances, Budget};
use crate::commits::Commits;
use crate::disks::DiskOrder;
use crate::lease::Lease;
use crate::push::Pushes;
use crate::report::Backlogs;

/// Until the master has said how long to wait for a peer.
pub const FIRST_PEER_TIMEOUT: Duration = Duration::from_secs(5);
/// Background work waits for clients in pauses of this length, but only so many times, so that it
/// is slowed and never starved.
const GIVE_WAY: (Duration, u32) = (Duration::from_millis(5), 8);
/// The buffers of a burst are freed once they have been idle for once or twice this long.
const IDLE_BUFFER_TIME: Duration = Duration::from_secs(10);

/// Names one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub disk: DiskId,
    pub handle: ChunkHandle,
}

impl Key {
    pub fn error(self, code: ErrorCode, cause: impl std::fmt::Display) -> Error {
        code.because(format!("chunk {} on disk {}: {cause}", self.handle, self.disk))
    }

    pub fn absent(self) -> Error {
        self.error(ErrorCode::NoReplica, "there is no such replica")
    }
}

/// What all threads of the process share.
pub struct Process {
    pub config: Config,
    pub shards: usize,
    pub budget: Budget,
    pub allowances: Allowances,
    pub gate: Arc<Gate>,
    pub keyring: Keyring,
    pub requests: Arc<RequestLog>,
    /// Where the process reaches its own listener.
    pub own_address: String,
    /// Each sender waits for its answer, so the requests under way bound this queue.
    pub disk_orders: mpsc::UnboundedSender<DiskOrder>,
}

impl Process {
    pub fn allowance(&self, holder: CredentialId) -> Arc<Budget> {
        self.allowances.of(holder, &self.budget)
    }
}

pub struct Shard {
    pub index: usize,
    pub process: Arc<Process>,
    pub peers: Peers,
    pub disks: RefCell<BTreeMap<DiskId, Rc<Mounted>>>,
    pub pushes: Pushes,
    pub leases: RefCell<BTreeMap<Key, Rc<Lease>>>,
    pub commits: Commits,
    pub backlogs: Backlogs,
    /// The ticket of the latest copy to each replica. An earlier one gives up.
    pub copies: RefCell<BTreeMap<Key, u64>>,
}

/// This shard's part of one disk.
pub struct Mounted {
    pub volume: Volume,
    stall_after: Duration,
    /// Clients' reads and batches under way.
    foreground: Cell<usize>,
}

struct Foreground<'a>(&'a Cell<usize>);

impl Drop for Foreground<'_> {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}

impl Mounted {
    pub fn new(volume: Volume, stall_after: Duration) -> Self {
        Self { volume, stall_after, foreground: Cell::new(0) }
    }

    /// Runs `work`, unless the disk hangs first. Callers would otherwise wait for ever, since the
    /// server itself goes on sending pulses.
    pub async fn watch<T>(&self, key: Key, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        while !matches!(self.volume.health(), Health::Stalled) {
            if let Ok(outcome) = timeout(self.stall_after / 4, &mut work).await {
                return outcome;
            }
        }
        tracing::debug!(event = "stalled_disk_refused", disk = %key.disk);
        Err(key.error(ErrorCode::Io, "the disk does not answer"))
    }

    /// As [`Self::watch`], for work that a client waits for.
    pub async fn serve<T>(&self, key: Key, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.foreground.update(|count| count + 1);
        let _foreground = Foreground(&self.foreground);
        self.watch(key, work).await
    }

    /// Lets clients have the disk first.
    pub async fn give_way(&self) {
        for _ in 0..GIVE_WAY.1 {
            if self.foreground.get() == 0 {
                return;
            }
            sleep(GIVE_WAY.0).await;
        }
    }
}

impl Shard {
    pub fn disk(&self, key: Key) -> Result<Rc<Mounted>> {
        if key.handle.shard(self.process.shards) != self.index {
            return Err(key.error(ErrorCode::WrongShard, "it belongs to another shard"));
        }
        let mounted = self.disks.borrow().get(&key.disk).cloned();
        mounted.ok_or_else(|| key.error(ErrorCode::NoReplica, "this server has no such disk open"))
    }
}

type Job = Box<dyn FnOnce(Rc<Shard>) + Send>;

/// Runs jobs on a shard's thread, which ends with the last of these. Every job stands for a
/// connection or a waiting caller, and those are bounded.
#[derive(Clone)]
pub struct ShardHandle(mpsc::UnboundedSender<Job>);

impl ShardHandle {
    pub fn start(index: usize, process: Arc<Process>) -> std::io::Result<Self> {
        let (sender, mut jobs) = mpsc::unbounded::<Job>();
        let core = process.config.pinned.then_some(index);
        gfs_host::spawn_thread(&format!("shard-{index}"), core, move || async move {
            gfs_host::limit_idle_buffers(process.budget.idle_bytes() / process.shards);
            gfs_host::spawn(async {
                loop {
                    sleep(IDLE_BUFFER_TIME).await;
                    gfs_host::free_unwanted_buffers();
                }
            });
            let shard = Rc::new(Shard {
                index,
                peers: Peers::new(FIRST_PEER_TIMEOUT, process.config.security.clone()),
                process,
                disks: RefCell::default(),
                pushes: Pushes::default(),
                leases: RefCell::default(),
                backlogs: Backlogs::default(),
                commits: Commits::default(),
                copies: RefCell::default(),
            });
            while let Some(job) = jobs.next().await {
                job(shard.clone());
            }
        })?;
        Ok(Self(sender))
    }

    /// Starts a task on the shard.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        task: impl FnOnce(Rc<Shard>) -> F + Send + 'static,
    ) {
        // A shard only ends when the server does.
        let _ = self.0.unbounded_send(Box::new(|shard| gfs_host::spawn(task(shard))));
    }

    /// Runs a task on the shard and waits for its result.
    pub async fn run<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        task: impl FnOnce(Rc<Shard>) -> F + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        self.spawn(|shard| async move {
            let _ = sender.send(task(shard).await);
        });
        result.await.map_err(|_| ErrorCode::Io.because("a shard's thread has ended"))
    }
}
