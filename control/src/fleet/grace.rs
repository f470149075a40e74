//! The grace period of a master that has just started or taken office. It holds requests back until
//! the disks have said where chunks are, and have shown whether its history is the latest.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::DiskId;
use tokio::sync::Notify;

use super::{Disk, Fleet};

const GRACE_MAX: Duration = Duration::from_secs(2);

pub struct Grace {
    fleet: Rc<Fleet>,
    /// On the master's clock.
    began: Duration,
    is_over: Cell<bool>,
    /// The disk that was last waited for. Each search starts there, so all of them together take one pass.
    awaited: Cell<DiskId>,
    changed: Notify,
}

impl Grace {
    pub fn begin(fleet: &Rc<Fleet>) -> Rc<Self> {
        let (is_over, awaited, changed) = Default::default();
        Rc::new(Self { fleet: fleet.clone(), began: fleet.clock(), is_over, awaited, changed })
    }

    /// To be called after each heartbeat, and each step of the clock.
    pub fn review(&self) {
        if self.is_over.get() {
            return;
        }
        let (timers, clock, servers) =
            (self.fleet.timers(), self.fleet.clock(), self.fleet.servers());
        let (limit, age) = (timers.dead_after.min(GRACE_MAX), clock - self.began);
        // A disk that reported all its replicas while this master was a follower only needs to send one
        // more heartbeat.
        let is_awaited = |disk: &Disk| match disk.has_reported_all {
            true => disk.is_up() && !disk.fresh && age <= timers.heartbeat,
            false => clock - disk.last_serving < limit,
        };
        match servers.disks_from(self.awaited.get()).find(|(_, disk)| is_awaited(disk)) {
            Some((id, _)) if age < limit => self.awaited.set(id),
            _ => self.is_over.set(true),
        }
        if self.is_over.get() || servers.have_all_been_heard() {
            self.changed.notify_waiters();
        }
    }

    /// Waits until the disks have had their chance to report all their replicas.
    pub async fn await_reports(&self) {
        while !self.is_over.get() {
            self.changed.notified().await;
        }
    }

    /// Waits only for the disks' marks, which their first heartbeats carry.
    pub async fn await_marks(&self) {
        while !self.is_over.get() && !self.fleet.servers().have_all_been_heard() {
            self.changed.notified().await;
        }
    }
}
