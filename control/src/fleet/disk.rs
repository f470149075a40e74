//! What the master knows of one disk. Only the fleet changes it. Durations are times on the master's clock.

use std::time::Duration;

use gfs_host::Instant;
use gfs_schema::cluster::DiskInfo;
use gfs_schema::common::Mark;

pub struct Disk {
    pub(super) address: String,
    pub(super) info: DiskInfo,
    pub(super) draining: bool,
    /// The registration under which it last reported, or 0.
    pub(super) ticket: u64,
    /// When that registration first reported it.
    pub(super) since: Instant,
    /// Whether it has ever told this master all its replicas.
    pub(super) has_reported_all: bool,
    /// Whether it has done so under `ticket`.
    pub(super) complete: bool,
    pub(super) heard: Duration,
    pub(super) last_serving: Duration,
    pub(super) shunned_until: Duration,
    /// An order to it has failed since its last heartbeat.
    pub(super) seems_down: bool,
    /// The value that was last acted on, which is kept so that each change is acted on once.
    pub(super) standing: Liveness,
    /// The latest point of the masters' history that the disk has reported seeing.
    pub(super) mark: Mark,
    /// It has reported since this master last took office.
    pub(super) fresh: bool,
    /// It has been seen in the log, so if it is no longer there it was forgotten.
    pub(super) logged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Up,
    /// Not serving, and still waited for.
    Away,
    Lost,
}

impl Disk {
    /// One that the master first hears of at `clock`.
    pub(super) fn new(address: String, info: DiskInfo, clock: Duration) -> Self {
        Self {
            address,
            info,
            draining: false,
            ticket: 0,
            since: Instant::default(),
            has_reported_all: false,
            complete: false,
            heard: Duration::ZERO,
            last_serving: clock,
            shunned_until: Duration::ZERO,
            seems_down: false,
            standing: Liveness::Away,
            mark: Mark::default(),
            fresh: false,
            logged: false,
        }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn info(&self) -> &DiskInfo {
        &self.info
    }

    pub fn standing(&self) -> Liveness {
        self.standing
    }

    pub fn is_up(&self) -> bool {
        self.standing == Liveness::Up
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    /// Whether an order to it has failed since its last heartbeat.
    pub fn seems_down(&self) -> bool {
        self.seems_down
    }

    /// Whether it has ever told this master all its replicas.
    pub fn has_reported_all(&self) -> bool {
        self.has_reported_all
    }

    /// Whether it has sent a heartbeat since this master last took office.
    pub fn is_fresh(&self) -> bool {
        self.fresh
    }

    /// When its server's present process first reported it.
    pub fn registered_at(&self) -> Instant {
        self.since
    }

    /// The latest point of the masters' history that it has seen.
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// What replicas may take up in all. Other users of the file system do not count.
    pub fn room_bytes(&self) -> u64 {
        self.info.used_bytes.saturating_add(self.info.available_bytes).max(1)
    }

    pub fn fullness(&self) -> f64 {
        self.info.used_bytes as f64 / self.room_bytes() as f64
    }
}
