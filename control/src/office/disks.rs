//! The log's list of disks, which tells the next leader whom to wait for.

use std::rc::Rc;

use futures::{StreamExt, TryStreamExt, stream};
use gfs_schema::log::{Action, KnownDisk};
use gfs_schema::{DiskId, Error, ErrorCode, Result};
use tokio::sync::Mutex;

use super::Office;
use crate::fleet::{Disk, Servers};
use crate::jobs::{Job, Progress};

/// The entries that are proposed at once, which leaves the log room for other commands.
const AT_ONCE: usize = 1024;

pub struct KnownDisks {
    office: Rc<Office>,
    /// Held while a disk's entry in the log is read and written back.
    turn: Mutex<()>,
}

fn unknown(disk: DiskId) -> Error {
    ErrorCode::NotFound.because(format!("there is no disk {disk}; `gfs status` lists them"))
}

fn entry(servers: &Servers, id: DiskId, disk: &Disk) -> KnownDisk {
    let (address, rack) = (disk.address().into(), servers.rack(disk).into());
    KnownDisk { id, address, rack, path: disk.info().path.clone(), draining: disk.is_draining() }
}

fn describes(known: &KnownDisk, servers: &Servers, disk: &Disk) -> bool {
    (&*known.address, &*known.rack, &known.path, known.draining)
        == (disk.address(), servers.rack(disk), &disk.info().path, disk.is_draining())
}

impl KnownDisks {
    pub fn new(office: Rc<Office>) -> Rc<Self> {
        Rc::new(Self { office, turn: Mutex::default() })
    }

    /// Logs each disk that is new or has moved, and returns how many there were.
    pub async fn record(&self) -> Result<usize> {
        let _turn = self.turn.lock().await;
        let changed: Vec<KnownDisk> = {
            let (servers, state) = (self.office.fleet().servers(), self.office.state());
            let is_logged =
                |id, disk| state.disk(id).is_some_and(|it| describes(it, &servers, disk));
            let changed = servers.disks().filter(|(id, disk)| !is_logged(*id, disk));
            changed.map(|(id, disk)| entry(&servers, id, disk)).collect()
        };
        let proposals = stream::iter(changed).map(|it| self.office.propose(Action::SetDisk(it)));
        proposals.buffer_unordered(AT_ONCE).try_fold(0, async |count, _| Ok(count + 1)).await
    }

    pub async fn set_draining(&self, disks: &[DiskId], draining: bool) -> Result<()> {
        let (_turn, fleet) = (self.turn.lock().await, self.office.fleet());
        if draining {
            fleet.check_drain(disks)?;
        }
        let entry_of = |&id: &DiskId| {
            let servers = fleet.servers();
            Ok(entry(&servers, id, servers.disk(id).ok_or_else(|| unknown(id))?))
        };
        for entry in disks.iter().map(entry_of).collect::<Result<Vec<_>>>()? {
            let id = entry.id;
            self.office.propose(Action::SetDisk(KnownDisk { draining, ..entry })).await?;
            fleet.set_draining(id, draining);
        }
        Ok(())
    }

    /// `prepare` is called for each disk just before the log forgets it.
    pub async fn forget(&self, disks: &[DiskId], prepare: impl Fn(DiskId)) -> Result<()> {
        let (_turn, fleet) = (self.turn.lock().await, self.office.fleet());
        for &id in disks {
            if fleet.servers().disk(id).ok_or_else(|| unknown(id))?.is_up() {
                let rule =
                    format!("disk {id} is serving; drain it and stop it before it is forgotten");
                return Err(ErrorCode::Invalid.because(rule));
            }
        }
        for &id in disks {
            self.check_not_last_members(disks)?;
            prepare(id);
            self.office.propose(Action::ForgetDisk(id)).await?;
            fleet.drop_disk(id);
        }
        Ok(())
    }

    /// Only the log knows the members of an open chunk, so forgetting the last could not be undone.
    fn check_not_last_members(&self, disks: &[DiskId]) -> Result<()> {
        let state = self.office.state();
        let is_lost =
            |members: &[DiskId]| !members.is_empty() && members.iter().all(|it| disks.contains(it));
        let Some((_, record)) = state.open_chunks().find(|(_, it)| is_lost(&it.members)) else {
            return Ok(());
        };
        let disk = record.members[0];
        let rule =
            format!("its last copy is on disk {disk}; bring that back, or purge the file first");
        Err(state.error_about(record.file, ErrorCode::Invalid, &rule))
    }
}

pub struct RecordDisks(pub Rc<KnownDisks>);

impl Job for RecordDisks {
    const NAME: &str = "record-disks";
    const UNIT: &str = "disks";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        self.0.office.check_writable().await?;
        progress.add_done(self.0.record().await?);
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(self.0.office.timers().heartbeat).await;
    }
}
