//! Raising the cluster's feature level, and keeping out the servers that cannot work at it.

use std::rc::Rc;
use std::time::Duration;

use gfs_schema::level::stated;
use gfs_schema::log::Action;
use gfs_schema::{ErrorCode, Result};

use crate::leader::Leader;

/// The masters compare their states soon after a change of leader, and then this often.
const DIGEST_INTERVAL: Duration = Duration::from_secs(3600);
/// The servers that a refusal names.
const NAMED_MAX: usize = 8;

impl Leader {
    /// Each server's address, with its highest level or 0 if it has not said.
    fn supported_levels(&self) -> Vec<(String, u32)> {
        let masters = self.log.masters().into_iter();
        let masters =
            masters.map(|it| (it.address, if it.reachable { it.supported_level } else { 0 }));
        let servers = self.servers.borrow();
        let chunkservers = servers.by_address.iter().map(|(address, server)| {
            let has_said = server.ticket != 0 && servers.is_alive(server);
            (address.clone(), if has_said { stated(server.host.supported_level) } else { 0 })
        });
        masters.chain(chunkservers).collect()
    }

    /// The highest level that every server is known to support.
    pub fn supported_level(&self) -> u32 {
        let lowest = self.supported_levels().into_iter().map(|(_, level)| level).min();
        lowest.unwrap_or_default().max(self.log.state().level())
    }

    pub async fn raise_level(&self, level: u32) -> Result<()> {
        if level <= self.log.state().level() {
            return Ok(());
        }
        let mut behind = self.supported_levels();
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
    pub async fn follow_format(&self) -> Result<()> {
        let level = self.log.format();
        if level > self.log.state().level() {
            self.propose(Action::RaiseLevel(level)).await?;
            tracing::info!(event = "level_raised", level, "the cluster has a new feature level");
        }
        Ok(())
    }

    /// For a chunkserver that states `supported` as its highest level.
    pub fn check_chunkserver_level(&self, supported: u32) -> Result<()> {
        let (level, supported) = (self.log.state().level(), stated(supported));
        if supported < level {
            return Err(ErrorCode::Invalid.because(format_args!(
                "the cluster is at feature level {level}, and this chunkserver supports only level \
                 {supported}; upgrade it. Nothing on its disks is changed"
            )));
        }
        Ok(())
    }

    /// Has the masters digest their states from time to time, and compares what they report.
    pub async fn compare_states_for_ever(self: Rc<Self>) {
        let mut due = self.timers.dead_after;
        loop {
            gfs_host::sleep(self.timers.heartbeat).await;
            self.log.compare_digests();
            let is_possible = self.log.state().level() >= 2 && !self.log.addresses().is_empty();
            if is_possible && self.time_in_office() >= due {
                match self.propose(Action::TakeDigest).await {
                    Ok(_) => due = self.time_in_office() + DIGEST_INTERVAL,
                    Err(error) => tracing::debug!(event = "digest_put_off", %error),
                }
            }
        }
    }
}
