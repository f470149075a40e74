//! The server's folders: which are open, which are missing, and taking up new ones.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use futures::future::join_all;
use gfs_host::timeout;
use gfs_schema::{DiskId, Error, ErrorCode, Result};
use gfs_store::{Disk, Volume};

use crate::scrub;
use crate::shard::{Mounted, Process, ShardHandle};

/// How often a folder that could not be opened is tried again, and an open one is looked over.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const DISKS_MAX: usize = 256;

/// Asks for a folder to be taken up.
pub struct DiskOrder {
    pub path: PathBuf,
    pub outcome: oneshot::Sender<Result<()>>,
}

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
        let (paths, patience) = (process.config.disks.clone(), process.config.store.stall_after);
        if paths.len() > DISKS_MAX {
            return Err(too_many());
        }
        let (folders, claimed) = (RefCell::default(), RefCell::default());
        let disks = Rc::new(Self { process, shards, folders, claimed });
        let openings = paths.into_iter().map(|path| {
            let (outcome, opened) = oneshot::channel();
            disks.clone().take_up(DiskOrder { path, outcome }, true);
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

    /// Takes orders, and tries missing folders again.
    pub async fn tend(self: Rc<Self>, mut orders: mpsc::UnboundedReceiver<DiskOrder>) {
        loop {
            if let Ok(Some(order)) = timeout(PROBE_INTERVAL, orders.next()).await {
                self.clone().take_up(order, false);
                continue;
            }
            for (path, condition) in self.folders() {
                if matches!(condition, Condition::Closed(_)) {
                    self.clone().take_up(DiskOrder { path, outcome: oneshot::channel().0 }, true);
                }
            }
        }
    }

    /// A new folder that cannot be opened is remembered only if it is `configured`.
    fn take_up(self: Rc<Self>, order: DiskOrder, configured: bool) {
        let DiskOrder { path, outcome } = order;
        let before = match self.begin(&path) {
            Ok(Some(Condition::Open(_))) => return drop(outcome.send(Ok(()))),
            Err(error) => return drop(outcome.send(Err(error))),
            Ok(before) => before,
        };
        gfs_host::spawn(async move {
            let opened = self.mount(&path).await;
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
            let _ = outcome.send(opened.map(drop));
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

    async fn mount(&self, path: &Path) -> Result<Disk> {
        let disk = Disk::open(path, self.shards.len(), &self.process.config.store).await?;
        let id = disk.id();
        if let Some((_, twin)) = self.claimed.borrow().iter().find(|(claimed, _)| *claimed == id) {
            let cause = format!("it is a copy of {}, and a disk counts once", twin.display());
            return Err(ErrorCode::Exists.because(cause).about(path.display()));
        }
        self.claimed.borrow_mut().push((id, path.to_owned()));
        let mounts = self.shards.iter().map(|handle| {
            let disk = disk.clone();
            handle.run(|shard| async move {
                let volume = Volume::open(&disk, shard.index).await?;
                let mounted = Rc::new(Mounted::new(volume, shard.process.config.store.stall_after));
                gfs_host::spawn(scrub::run(
                    shard.process.clone(),
                    disk.id(),
                    Rc::downgrade(&mounted),
                ));
                gfs_host::spawn(watch_presence(Rc::downgrade(&mounted)));
                shard.disks.borrow_mut().insert(disk.id(), mounted);
                Ok(())
            })
        });
        if let Err(error) = join_all(mounts).await.into_iter().try_for_each(Result::flatten) {
            self.unmount(id).await;
            return Err(error);
        }
        Ok(disk)
    }

    async fn unmount(&self, id: DiskId) {
        let unmounts = self.shards.iter().map(|handle| {
            handle.run(move |shard| async move {
                shard.disks.borrow_mut().remove(&id);
                shard.leases.borrow_mut().retain(|key, _| key.disk != id);
            })
        });
        join_all(unmounts).await;
        self.claimed.borrow_mut().retain(|(claimed, _)| *claimed != id);
    }
}

async fn watch_presence(disk: Weak<Mounted>) {
    loop {
        gfs_host::sleep(PROBE_INTERVAL).await;
        let Some(disk) = disk.upgrade() else { return };
        if let Err(error) = disk.volume.check_presence().await {
            tracing::debug!(event = "disk_not_inspected", %error);
        }
    }
}

fn too_many() -> Error {
    ErrorCode::Invalid.because(format!("a chunkserver has at most {DISKS_MAX} disks"))
}
