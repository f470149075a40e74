//! What an operator decides about a master.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use gfs_schema::{ErrorCode, Result};
use gfs_wire::Security;
use gfs_wire::security::Role;

pub const ELECTION_TIMEOUT: Duration = Duration::from_millis(400);
pub const SNAPSHOT_STEPS: NonZeroU32 = NonZeroU32::new(256).unwrap();

#[derive(Clone, Debug)]
pub struct Config {
    /// A formatted folder.
    pub dir: PathBuf,
    pub listen: String,
    /// Where other masters and their callers reach this one, if not at `listen`.
    pub advertise: Option<String>,
    /// A follower stands for election when the leader has been silent for three to four times this.
    pub election_timeout: Duration,
    pub timers: Timers,
    /// How much log there may be before a checkpoint replaces it.
    pub checkpoint_log_bytes: u64,
    /// The nodes and chunks that one log entry of a snapshot copies. Requests are served in between.
    pub snapshot_steps: NonZeroU32,
    pub connections_max: usize,
    pub security: Security,
    /// Whether requests are logged as well as counted.
    pub logs_requests: bool,
}

impl Config {
    pub fn new(dir: PathBuf, listen: String) -> Self {
        Self {
            dir,
            listen,
            advertise: None,
            election_timeout: ELECTION_TIMEOUT,
            timers: Timers::default(),
            checkpoint_log_bytes: 64 << 20,
            snapshot_steps: SNAPSHOT_STEPS,
            connections_max: 16_384,
            security: Security::default(),
            logs_requests: true,
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !(Duration::from_millis(30)..=Duration::from_secs(60)).contains(&self.election_timeout) {
            return Err(ErrorCode::Invalid.because("the election timeout runs from 30 ms to 60 s"));
        }
        if let Some(address) = self.advertise.as_ref().filter(|it| gfs_wire::is_wildcard(it)) {
            let rule = "a wildcard address cannot be advertised, since nobody could call it";
            return Err(ErrorCode::Invalid.because(rule).about(address));
        }
        self.security.check_own(Role::Master, None)?;
        self.timers.check()
    }
}

/// These decide when things happen, never whether they are safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub heartbeat: Duration,
    /// A chunkserver that is silent for this long is dead.
    pub dead_after: Duration,
    /// A chunk that is not written for this long is closed.
    pub lease: Duration,
    /// How long servers and clients wait for a peer that sends nothing at all.
    pub peer_timeout: Duration,
    /// How long a dead server may take to come back before its chunks are copied.
    pub repair_delay: Duration,
    /// How long removed files can be brought back.
    pub trash: Duration,
    /// How long a location lets its holder use the chunk.
    pub token_lifetime: Duration,
    /// A lock session that is silent for this long loses its locks.
    pub session: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            heartbeat: Duration::from_secs(1),
            dead_after: Duration::from_secs(10),
            lease: Duration::from_secs(60),
            peer_timeout: Duration::from_secs(4),
            repair_delay: Duration::from_secs(300),
            trash: Duration::from_secs(3 * 24 * 3600),
            token_lifetime: Duration::from_secs(600),
            session: Duration::from_secs(30),
        }
    }
}

impl Timers {
    /// Short timers, with which faults can be tried by hand.
    pub fn dev() -> Self {
        Self {
            heartbeat: Duration::from_millis(250),
            dead_after: Duration::from_secs(3),
            lease: Duration::from_secs(5),
            peer_timeout: Duration::from_millis(1500),
            repair_delay: Duration::ZERO,
            ..Self::default()
        }
    }

    fn check(&self) -> Result<()> {
        let sane = Duration::from_millis(10)..=Duration::from_secs(24 * 3600);
        let all = [
            self.heartbeat,
            self.dead_after,
            self.lease,
            self.peer_timeout,
            self.token_lifetime,
            self.session,
        ];
        if !all.iter().all(|timer| sane.contains(timer)) || self.repair_delay > 365 * *sane.end() {
            let rule = "the heartbeat, dead-server, lease, peer, token and session timers run from 10 ms to a day, \
                        and the repair delay up to a year";
            return Err(ErrorCode::Invalid.because(rule));
        }
        if self.dead_after.min(self.lease) < 2 * self.heartbeat {
            let rule = "the dead-server timeout and the lease must each be at least two heartbeats";
            return Err(ErrorCode::Invalid.because(rule));
        }
        Ok(())
    }

    /// How long a removed file stays in the trash once a mount has said that it has the file open.
    pub(crate) fn open_file_keep(&self) -> Duration {
        4 * self.session
    }

    /// Within this, whatever has changed on a live chunkserver has been reported.
    pub(crate) fn report_lag(&self) -> Duration {
        3 * self.heartbeat
    }
}
