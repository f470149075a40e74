//! Tests of the log on a simulated machine, and the rig that they share.

mod checkpoints;
mod damage;
mod faults;
mod running;
mod suites;

use std::path::{Path, PathBuf};
use std::time::Duration;

use gfs_machine::{Disk, Machine, World};
use gfs_schema::log::{Action, Command};
use gfs_schema::master::Change;
use gfs_schema::{Error, Result};

use super::store::VOUCH_AFTER;
use super::{Log, format};
use crate::state::{Applied, ROOT};

const DIR: &str = "/disk/gfs/master";
const NEVER: u64 = u64::MAX;
/// A checkpoint every few writes.
const OFTEN: u64 = 12 << 10;

struct Rig {
    machine: Machine,
    disk: Disk,
    world: World,
}

impl Rig {
    fn blank(seed: u64) -> Self {
        let world = World::new(seed);
        let machine = world.add_machine("master");
        Self { disk: machine.add_disk("/disk", 1 << 30), machine, world }
    }

    fn new(seed: u64) -> Self {
        let rig = Self::blank(seed);
        rig.machine.block_on(format(Path::new(DIR), 1 << 20)).unwrap();
        rig
    }

    /// Runs a master that creates these files one by one, and kills it once it is idle.
    fn fill(&self, checkpoint_log_bytes: u64, numbers: std::ops::Range<u32>) {
        self.machine.block_on(async {
            let log = lead(checkpoint_log_bytes).await.unwrap();
            for number in numbers {
                create(&log, number).await.unwrap();
            }
            gfs_host::sleep(10 * VOUCH_AFTER).await;
        });
    }

    fn power_cycle(&self) {
        self.machine.cut_power();
        self.machine.power_on();
    }

    /// The files that a new master finds.
    fn reopen(&self) -> Result<Vec<u32>> {
        self.machine.block_on(async { Ok(numbers(&Log::open(Path::new(DIR), NEVER).await?)) })
    }

    /// Why a new master does not start, having changed nothing.
    fn refusal(&self) -> Error {
        let before = self.disk.counts();
        let error = self.reopen().unwrap_err();
        assert_eq!(self.disk.counts().writes, before.writes, "{error}");
        assert!(error.message.contains(DIR), "{error}");
        error
    }

    /// From the bottom up.
    fn patches(&self) -> Vec<PathBuf> {
        let mut files = self.machine.files(DIR);
        files.retain(|path| path.to_str().unwrap().contains("checkpoint-patch-"));
        files.sort();
        files
    }

    fn file(&self, prefix: &str) -> PathBuf {
        let mut files = self.machine.files(DIR);
        files.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with(prefix));
        if let Some(exact) = files.iter().find(|path| path.ends_with(prefix)) {
            return exact.clone();
        }
        assert_eq!(files.len(), 1, "{files:?}");
        files.remove(0)
    }
}

async fn lead(checkpoint_log_bytes: u64) -> Result<Log> {
    let log = Log::open(Path::new(DIR), checkpoint_log_bytes).await?;
    log.propose(Command { action: Action::BeginEra(gfs_host::random()), ..Command::default() })
        .await?;
    Ok(log)
}

fn create(log: &Log, number: u32) -> impl Future<Output = Result<Applied>> + use<> {
    let action = Action::Change(Change::Create {
        path: format!("/{number:06}").into(),
        exclusive: true,
        attributes: Default::default(),
    });
    log.propose(Command { action, era: log.state().mark().era, ..Command::default() })
}

fn numbers(log: &Log) -> Vec<u32> {
    let number = |name: &[u8]| std::str::from_utf8(name).unwrap().parse().unwrap();
    log.state().children(ROOT, b"").map(|(name, _)| number(&name)).collect()
}

fn first(count: u32) -> Vec<u32> {
    (0..count).collect()
}

async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        gfs_host::sleep(Duration::from_millis(10)).await;
    }
}
