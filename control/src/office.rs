//! How a [`Leader`] takes office, when it may act, and how its office ends.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select};
use gfs_schema::common::Mark;
use gfs_schema::log::Action;
use gfs_schema::{DiskId, ErrorCode, Result};

use crate::leader::Leader;
use crate::log::Log;
use crate::servers::Disk;

/// The longest that a new leader holds requests back for the known disks to report.
const GRACE_MAX: Duration = Duration::from_secs(2);

impl Leader {
    /// Makes a leader that starts with all that this standby has heard from chunkservers.
    pub async fn take_office(&self, log: Log) -> Result<Rc<Self>> {
        let leader = self.successor(log);
        leader.propose(Action::BeginEra(leader.era)).await?;
        // An entry of the last era may have been committed since the leader was made.
        leader.first_clock_ms.set(leader.log.state().clock_ms());
        leader.follow_format().await?;
        // A mark that is unknown may be a later leader's. Once a quorum has confirmed this one, it
        // cannot be.
        if let Some((disk, address, mark)) = leader.unknown_mark() {
            leader.log.confirm().await?;
            leader.check_mark(disk, &address, mark);
        }
        leader.follow_log();
        leader.servers.borrow_mut().disks.values_mut().for_each(|disk| disk.fresh = false);
        leader.inherit_leases();
        leader.inherit_lease_holders();
        leader.repairs.begin();
        leader.review_grace();
        Ok(leader)
    }

    /// False for the standby, and once the office has ended.
    pub fn leads(&self) -> bool {
        self.era != 0 && !self.resigned.get()
    }

    /// Ends the office for good: its tasks and calls are dropped, as they would be in a crash.
    pub fn resign(&self) {
        if self.leads() {
            tracing::info!(event = "office_ended", "this master no longer leads");
            self.resigned.set(true);
            self.resignation.notify_waiters();
        }
    }

    pub async fn await_resignation(&self) {
        if !self.resigned.get() {
            self.resignation.notified().await;
        }
    }

    pub async fn while_in_office<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        match select(pin!(self.await_resignation()), pin!(work)).await {
            Either::Left(_) => Err(self.log.not_leader()),
            Either::Right((outcome, _)) => outcome,
        }
    }

    /// Starts a task that ends with the office at the latest.
    pub fn spawn(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) {
        let leader = self.clone();
        gfs_host::spawn(async move {
            select(pin!(leader.await_resignation()), pin!(work)).await;
        });
    }

    pub fn check_leading(&self) -> Result<()> {
        if self.leads() { Ok(()) } else { Err(self.log.not_leader()) }
    }

    pub async fn check_writable(&self) -> Result<()> {
        self.wait_for_reports().await;
        self.check_leading()?;
        self.hold.borrow().clone().map_or(Ok(()), Err)
    }

    /// As [`Self::check_writable`], for a change that needs no chunk's location. It waits for the
    /// disks' marks, which their first heartbeats carry, and not for their whole reports.
    pub async fn check_namespace_writable(&self) -> Result<()> {
        while self.in_grace.get() && !self.has_heard_every_disk() {
            self.grace_ended.notified().await;
        }
        self.check_leading()?;
        self.log.wait_for_checkpoint().await?;
        self.hold.borrow().clone().map_or(Ok(()), Err)
    }

    fn has_heard_every_disk(&self) -> bool {
        self.servers.borrow().disks.values().all(|disk| disk.fresh)
    }

    /// Whether every live disk has had time to show its mark, and none has shown a rollback. The
    /// state must hold nothing from a later leader either, whose new chunks would look like orphans.
    pub fn trusts_own_history(&self) -> bool {
        self.leads()
            && self.time_in_office() >= self.timers.dead_after
            && self.hold.borrow().is_none()
            && self.log.state().mark().era == self.era
    }

    fn unknown_mark(&self) -> Option<(DiskId, String, Mark)> {
        let (servers, state) = (self.servers.borrow(), self.log.state());
        let (id, disk) = servers.disks.iter().find(|(_, disk)| !state.contains(disk.mark))?;
        Some((*id, disk.address.clone(), disk.mark))
    }

    /// Holds all changes if `mark` is from another history. A quorum must have confirmed this leader
    /// since the mark arrived.
    pub fn check_mark(&self, disk: DiskId, address: &str, mark: Mark) {
        if !self.log.state().contains(mark) && self.hold.borrow().is_none() {
            let rollback = ErrorCode::RolledBack.because(format!(
                "the master was rolled back: disk {disk} at {address} has seen later metadata, so \
                 writes and deletions are held. Stop every master and start it from its newest \
                 folder, or if those are lost see `gfs admin restore --epoch-above {}`",
                mark.index
            ));
            tracing::error!(event = "rollback_detected", "{rollback}");
            self.hold.replace(Some(rollback));
        }
    }

    pub fn review_grace(&self) {
        if !self.in_grace.get() {
            return;
        }
        let (limit, age) = (self.timers.dead_after.min(GRACE_MAX), self.time_in_office());
        // What a follower has heard is complete, but for the last heartbeat of each disk.
        let is_awaited = |disk: &Disk| match disk.known_whole {
            true => disk.is_up() && !disk.fresh && age <= self.timers.heartbeat,
            false => self.clock() - disk.last_serving < limit,
        };
        if age >= limit || !self.servers.borrow().disks.values().any(is_awaited) {
            self.in_grace.set(false);
        }
        if !self.in_grace.get() || self.has_heard_every_disk() {
            self.grace_ended.notify_waiters();
        }
    }

    /// Waits until the disks have had their chance to say where chunks are, and to show that this
    /// master's history is not the latest.
    pub async fn wait_for_reports(&self) {
        while self.in_grace.get() {
            self.grace_ended.notified().await;
        }
    }
}
