//! Raises the cluster's feature level, and has the masters compare digests of their states.

use std::rc::Rc;
use std::time::Duration;

use gfs_schema::log::Action;
use gfs_schema::{ErrorCode, Result};

use super::Office;
use crate::jobs::{Job, Progress};

/// The masters compare their states soon after a change of leader, and then this often.
const DIGEST_INTERVAL: Duration = Duration::from_secs(3600);
/// The servers that a refusal names.
const NAMED_MAX: usize = 8;

impl Office {
    pub async fn raise_level(&self, level: u32) -> Result<()> {
        if level <= self.log.state().level() {
            return Ok(());
        }
        let mut behind = self.fleet.supported_levels();
        behind.retain(|(_, supported)| *supported < level);
        if !behind.is_empty() {
            let named = behind.iter().take(NAMED_MAX).map(|(address, supported)| match supported {
                0 => format!("{address} does not answer"),
                _ => format!("{address} supports level {supported}"),
            });
            return Err(ErrorCode::Invalid.because(format_args!(
                "level {level} needs every server to support it, but {}. Upgrade and start each, or \
                 take it out by `gfs admin forget` or `gfs admin remove-master`",
                Vec::from_iter(named).join(", ")
            )));
        }
        self.log.raise_format(level).await?;
        self.follow_format().await
    }

    /// Brings the level up to the folder's format. A label is ahead of the level only in a new
    /// cluster, and after a raise that was allowed and then interrupted.
    pub(super) async fn follow_format(&self) -> Result<()> {
        let level = self.log.format();
        if level > self.log.state().level() {
            self.propose(Action::RaiseLevel(level)).await?;
            tracing::info!(event = "level_raised", level, "the cluster has a new feature level");
        }
        Ok(())
    }
}

/// Has the masters digest their states from time to time, and compares what they report.
pub struct CompareDigests {
    office: Rc<Office>,
    /// The age of the office at which the next digest is taken.
    due: Duration,
}

impl CompareDigests {
    pub fn new(office: Rc<Office>) -> Self {
        Self { due: office.timers().dead_after, office }
    }
}

impl Job for CompareDigests {
    const NAME: &str = "compare-digests";
    const UNIT: &str = "digests";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        let log = &self.office.log;
        log.compare_digests();
        let is_possible = log.state().level() >= 2 && !log.addresses().is_empty();
        if is_possible && self.office.age() >= self.due {
            self.office.propose(Action::TakeDigest).await?;
            self.due = self.office.age() + DIGEST_INTERVAL;
            progress.add_done(1);
        }
        Ok(())
    }

    async fn pause(&self) {
        gfs_host::sleep(self.office.timers().heartbeat).await;
    }
}
