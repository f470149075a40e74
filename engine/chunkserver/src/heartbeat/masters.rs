//! What the links to the masters know together: which masters there are, and which of them leads.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gfs_host::{Instant, now, wait_at_most};
use gfs_schema::MemberId;
use gfs_schema::cluster::{DiskInfo, HeartbeatReply};
use gfs_schema::limits::MASTERS_MAX;
use tokio::sync::Notify;

use crate::shard::Reporter;

/// For this long after the leader is lost, heartbeats are [`FAILOVER_SPEEDUP`] times as frequent. A new leader
/// waits for one from each server.
const FAILOVER_SPAN: Duration = Duration::from_secs(5);
const FAILOVER_SPEEDUP: u32 = 8;

#[derive(Default)]
pub struct Masters {
    /// What the last heartbeat to any of them said of the disks.
    reported_disks: RefCell<Vec<DiskInfo>>,
    /// The addresses that masters have named.
    learned: RefCell<BTreeSet<String>>,
    /// One master may have several addresses, and must hear from only one reporter.
    claims: RefCell<BTreeMap<Reporter, MemberId>>,
    leaders: RefCell<BTreeSet<Reporter>>,
    failover_until: Cell<Instant>,
    leader_lost: Notify,
    changed: Notify,
}

impl Masters {
    pub fn learned(&self) -> BTreeSet<String> {
        self.learned.borrow().clone()
    }

    /// Returns when the addresses or the links have changed, or after `limit`.
    pub async fn wait_for_change(&self, limit: Duration) {
        wait_at_most(limit, self.changed.notified()).await;
    }

    pub fn note_change(&self) {
        self.changed.notify_one();
    }

    pub fn last_reported_disks(&self) -> Vec<DiskInfo> {
        self.reported_disks.borrow().clone()
    }

    pub fn note_reported_disks(&self, disks: Vec<DiskInfo>) {
        self.reported_disks.replace(disks);
    }

    /// Makes `reporter` the one for this master. Returns false if another has reached it already.
    pub fn claim(&self, reporter: Reporter, member: MemberId) -> bool {
        let mut claims = self.claims.borrow_mut();
        claims.remove(&reporter);
        let is_free = claims.values().all(|claimed| *claimed != member);
        claims.extend(is_free.then_some((reporter, member)));
        is_free
    }

    pub fn is_any_reached(&self) -> bool {
        !self.claims.borrow().is_empty()
    }

    pub fn is_leader(&self, reporter: Reporter) -> bool {
        self.leaders.borrow().contains(&reporter)
    }

    /// Notes that the reporter no longer reaches its master.
    pub fn lose(&self, reporter: Reporter) {
        self.claims.borrow_mut().remove(&reporter);
        if self.leaders.borrow_mut().remove(&reporter) {
            self.leader_lost.notify_waiters();
        }
    }

    /// Notes what the master at `address` says about the group.
    pub fn hear(&self, reporter: Reporter, address: &str, reply: &HeartbeatReply) {
        let mut leaders = self.leaders.borrow_mut();
        if reply.leading {
            leaders.insert(reporter);
            self.failover_until.set(now() + FAILOVER_SPAN);
        } else if leaders.remove(&reporter) {
            self.leader_lost.notify_waiters();
        }
        let mut known = self.learned.borrow().clone();
        // Only a leader's list is up to date, and one that refuses a disk may be another cluster's.
        if reply.leading && reply.refused.is_empty() {
            known = BTreeSet::from([address.to_owned()]);
        } else if (!reply.leading && !leaders.is_empty()) || known.len() > 2 * MASTERS_MAX {
            return;
        }
        known.extend(reply.masters.iter().take(MASTERS_MAX).cloned());
        if self.learned.replace(known) != *self.learned.borrow() {
            self.note_change();
        }
    }

    /// Waits until the next heartbeat is due.
    pub async fn pause(&self, interval: Duration) {
        let is_failover = self.leaders.borrow().is_empty() && now() < self.failover_until.get();
        let span = if is_failover { interval / FAILOVER_SPEEDUP } else { interval };
        wait_at_most(span, self.leader_lost.notified()).await;
    }
}
