//! The server's folders: which are open, which are missing, and opening new ones.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::oneshot;
use futures::future::join_all;
use gfs_host::{Logged, reply, timeout};
use gfs_schema::{DiskId, Error, ErrorCode, Result};
use gfs_store::Disk;

use crate::process::{DiskOrders, Process};
use crate::shard::ShardHandle;

/// How often a folder that could not be opened is tried again.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const DISKS_MAX: usize = 256;

#[derive(Clone)]
pub enum Condition {
    Opening,
    Closed(Error),
    Open(Disk),
}

pub struct Disks {
    process: Arc<Process>,
    shards: Rc<[ShardHandle]>,
    folders: RefCell<Vec<(PathBuf, Condition)>>,
    /// The ids of the disks that are open or opening.
    claimed: RefCell<Vec<(DiskId, PathBuf)>>,
}

impl Disks {
    /// Opens the configured folders. One that hangs is left to go on opening.
    pub async fn open(process: Arc<Process>, shards: Rc<[ShardHandle]>) -> Result<Rc<Self>> {
        let (paths, patience) =
            (process.config().disks.clone(), process.config().store.stall_after);
        if paths.len() > DISKS_MAX {
            return Err(too_many());
        }
        let (folders, claimed) = (RefCell::default(), RefCell::default());
        let disks = Rc::new(Self { process, shards, folders, claimed });
        let openings = paths.into_iter().map(|path| {
            let (outcome, opened) = oneshot::channel();
            disks.clone().add(path, outcome, true);
            opened
        });
        let Ok(outcomes) = timeout(patience, join_all(openings)).await else { return Ok(disks) };
        // A missing or failing disk may come back, and `gfs status` shows it meanwhile.
        let refusals: Vec<Error> = (outcomes.iter().flatten())
            .filter_map(|outcome| outcome.clone().err())
            .filter(|error| !matches!(error.code, ErrorCode::NotFound | ErrorCode::Io))
            .collect();
        match refusals.first() {
            Some(refusal) if refusals.len() == outcomes.len() => Err(refusal.clone()),
            _ => Ok(disks),
        }
    }

    pub fn folders(&self) -> Vec<(PathBuf, Condition)> {
        self.folders.borrow().clone()
    }

    /// How often a replica has been found damaged, on all open disks.
    pub fn damaged_replicas(&self) -> u64 {
        let count = |(_, condition): &(PathBuf, Condition)| match condition {
            Condition::Open(disk) => disk.damaged_replicas(),
            Condition::Opening | Condition::Closed(_) => 0,
        };
        self.folders.borrow().iter().map(count).sum()
    }

    /// Takes orders, and tries missing folders again.
    pub async fn run(self: Rc<Self>, mut orders: DiskOrders) {
        loop {
            if let Ok(Some((path, outcome))) = timeout(PROBE_INTERVAL, orders.next()).await {
                self.clone().add(path, outcome, false);
                continue;
            }
            for (path, condition) in self.folders() {
                if matches!(condition, Condition::Closed(_)) {
                    self.clone().add(path, oneshot::channel().0, true);
                }
            }
        }
    }

    /// Starts to open a folder. A new one that cannot be opened is remembered only if it is `configured`.
    fn add(self: Rc<Self>, path: PathBuf, outcome: oneshot::Sender<Result<()>>, configured: bool) {
        let before = match self.begin(&path) {
            Ok(Some(Condition::Open(_))) => return reply(outcome, Ok(())),
            Err(error) => return reply(outcome, Err(error)),
            Ok(before) => before,
        };
        gfs_host::spawn(async move {
            let opened = self.open_disk(&path).await;
            let mut folders = self.folders.borrow_mut();
            let index = folders.iter().position(|(known, _)| *known == path);
            let index = index.expect("a folder stays while it is opening");
            match &opened {
                Ok(disk) => folders[index].1 = Condition::Open(disk.clone()),
                Err(_) if before.is_none() && !configured => drop(folders.remove(index)),
                Err(error) => {
                    if !matches!(&before, Some(Condition::Closed(known)) if known == error) {
                        tracing::warn!(event = "disk_missing", "{error}");
                    }
                    folders[index].1 = Condition::Closed(error.clone());
                }
            }
            reply(outcome, opened.map(drop));
        });
    }

    /// Marks the folder as opening, unless it is open, and returns its condition before.
    fn begin(&self, path: &Path) -> Result<Option<Condition>> {
        let mut folders = self.folders.borrow_mut();
        let full = folders.len() >= DISKS_MAX;
        match folders.iter_mut().find(|(known, _)| known == path) {
            Some((_, Condition::Opening)) => {
                Err(ErrorCode::Busy.because("it is being opened").about(path.display()))
            }
            Some((_, open @ Condition::Open(_))) => Ok(Some(open.clone())),
            Some((_, closed)) => Ok(Some(std::mem::replace(closed, Condition::Opening))),
            None if full => Err(too_many()),
            None => {
                folders.push((path.to_owned(), Condition::Opening));
                Ok(None)
            }
        }
    }

    async fn open_disk(&self, path: &Path) -> Result<Disk> {
        let disk = Disk::open(path, self.shards.len(), &self.process.config().store).await?;
        let id = disk.id();
        if let Some((_, twin)) = self.claimed.borrow().iter().find(|(claimed, _)| *claimed == id) {
            let cause = format!("it is a copy of {}, and a disk counts once", twin.display());
            return Err(ErrorCode::Exists.because(cause).about(path.display()));
        }
        self.claimed.borrow_mut().push((id, path.to_owned()));
        let openings = self.shards.iter().map(|handle| {
            let disk = disk.clone();
            handle.run(|shard| async move { shard.open_volume(&disk).await })
        });
        if let Err(error) = join_all(openings).await.into_iter().try_for_each(Result::flatten) {
            self.close_disk(id).await;
            return Err(error);
        }
        Ok(disk)
    }

    async fn close_disk(&self, id: DiskId) {
        let closings = self
            .shards
            .iter()
            .map(|handle| handle.run(move |shard| async move { shard.close_volume(id) }));
        for closed in join_all(closings).await {
            closed.or_debug("cannot close a volume");
        }
        self.claimed.borrow_mut().retain(|(claimed, _)| *claimed != id);
    }
}

fn too_many() -> Error {
    ErrorCode::Invalid.because(format!("a chunkserver has at most {DISKS_MAX} disks"))
}
