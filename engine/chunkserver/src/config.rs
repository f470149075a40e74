//! What an operator decides about a chunkserver.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use gfs_schema::{ErrorCode, Result};
use gfs_wire::Security;
use gfs_wire::security::Role;

use crate::budget::Budget;

/// Descriptors for the standard streams, the listener and the master.
const DESCRIPTORS_RESERVED: usize = 12;
/// The descriptors that a shard's rings and wake-ups take.
const DESCRIPTORS_PER_SHARD: usize = 4;
const SHARDS_MAX: usize = 1024;

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: String,
    /// The address that others are told to call. By default, the one bound.
    pub advertise: Option<String>,
    pub masters: Vec<String>,
    /// Formatted folders, one for each disk.
    pub disks: Vec<PathBuf>,
    pub rack: String,
    /// By default, one for each core that the process may use.
    pub shards: Option<usize>,
    /// Whether each shard keeps to a core. Servers that share a machine would crowd the same ones.
    pub pinned: bool,
    /// What the budget divides into shares. By default it follows from the shards and disks.
    pub memory_bytes: Option<u64>,
    pub connections_max: usize,
    /// For each disk. 0 turns scrubbing off.
    pub scrub_bytes_per_second: u64,
    /// From the start of one pass over a disk to the start of the next.
    pub scrub_interval: Duration,
    pub store: gfs_store::Options,
    pub security: Security,
    /// Whether requests are logged as well as counted.
    pub logs_requests: bool,
}

impl Config {
    pub fn new(listen: String, masters: Vec<String>, disks: Vec<PathBuf>) -> Self {
        Self {
            listen,
            advertise: None,
            masters,
            disks,
            rack: String::new(),
            shards: None,
            pinned: true,
            memory_bytes: None,
            connections_max: 4096,
            scrub_bytes_per_second: 16 << 20,
            scrub_interval: Duration::from_secs(7 * 24 * 3600),
            store: gfs_store::Options::default(),
            security: Security::default(),
            logs_requests: true,
        }
    }

    /// Checks the settings, and fits them to the host's cores and descriptors and to the memory
    /// budget. Returns the number of shards, and the budget.
    pub(crate) fn fit_to_host(&mut self) -> Result<(usize, Budget)> {
        self.security.check_own(Role::Chunkserver, None)?;
        let facts = gfs_host::facts();
        let shards = self.shards.unwrap_or(facts.cores.min(SHARDS_MAX));
        if self.masters.is_empty() || self.disks.is_empty() {
            return Err(ErrorCode::Invalid.because("a chunkserver needs a master and a disk"));
        }
        if !(1..=SHARDS_MAX).contains(&shards) || self.connections_max == 0 {
            return Err(ErrorCode::Invalid.because(format!(
                "a chunkserver needs 1 to {SHARDS_MAX} shards and at least one connection"
            )));
        }
        // A quarter goes to chunk files and half to callers. The rest is for calls to peers.
        let fixed = DESCRIPTORS_RESERVED + shards * DESCRIPTORS_PER_SHARD;
        let spare = facts.descriptors.saturating_sub(fixed);
        let per_volume = spare / 4 / (shards * self.disks.len());
        self.store.open_files = self.store.open_files.min(per_volume.max(1));
        self.connections_max = self.connections_max.min((spare / 2).max(4 * shards));
        let volumes = (shards * self.disks.len()) as u64;
        let budget = Budget::new(self.memory_bytes.unwrap_or(Budget::default_bytes(volumes)));
        self.store.journal_bytes = self.store.journal_bytes.min(budget.journal_bytes(volumes));
        self.connections_max = self.connections_max.min(budget.connections_max());
        Ok((shards, budget))
    }

    /// The address to advertise, given the one that was bound.
    pub(crate) fn advertised(&self, bound: &str) -> Result<String> {
        let address = self.advertise.as_deref().unwrap_or(bound);
        let port = address.rsplit_once(':').filter(|(host, _)| !host.is_empty());
        if !port.is_some_and(|(_, port)| port.parse::<u16>().is_ok_and(|port| port != 0)) {
            let rule = "the advertised address must be HOST:PORT, with a port other than 0";
            return Err(ErrorCode::Invalid.because(rule).about(address));
        }
        if gfs_wire::is_wildcard(address) {
            let rule = "a wildcard address cannot be advertised, since no client could call it; \
                        give this machine's own address with --advertise HOST:PORT";
            return Err(ErrorCode::Invalid.because(rule).about(address));
        }
        Ok(address.to_owned())
    }
}

/// An address at which this process reaches its own listener.
pub(crate) fn own_address(bound: &str) -> String {
    match bound.parse::<SocketAddr>() {
        Ok(SocketAddr::V4(it)) if it.ip().is_unspecified() => format!("127.0.0.1:{}", it.port()),
        Ok(SocketAddr::V6(it)) if it.ip().is_unspecified() => format!("[::1]:{}", it.port()),
        _ => bound.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_that_can_be_called_is_advertised() {
        let mut config = Config::new(String::new(), Vec::new(), Vec::new());
        for bad in ["0.0.0.0:1", "[::]:1", "[::ffff:0.0.0.0]:1", "0:1", "host", ":1", "host:0"] {
            assert_eq!(config.advertised(bad).unwrap_err().code, ErrorCode::Invalid, "{bad}");
        }
        assert_eq!(config.advertised("[::1]:7").unwrap(), "[::1]:7");
        config.advertise = Some("store-1:7701".into());
        assert_eq!(config.advertised("0.0.0.0:7701").unwrap(), "store-1:7701");
    }
}
