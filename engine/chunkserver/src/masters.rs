//! Which masters to report to: all of them, so that whichever leads next knows where chunks are.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::{Instant, Task, now, timeout};
use gfs_schema::cluster::{DiskInfo, HeartbeatReply, Load};
use gfs_schema::limits::MASTERS_MAX;
use gfs_schema::{Error, MemberId};
use tokio::sync::Notify;

use crate::disks::Disks;
use crate::heartbeat::Heartbeat;
use crate::report::Reporter;
use crate::shard::{Process, ShardHandle};

/// How often the names in the configuration are looked up again.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(10);
/// For this long after the leader is lost, heartbeats are [`HASTE`] times as frequent. A new leader
/// waits for one from each server.
const HASTE_SPAN: Duration = Duration::from_secs(5);
const HASTE: u32 = 8;

pub struct Masters {
    pub process: Arc<Process>,
    /// This server's.
    pub address: String,
    pub shards: Rc<[ShardHandle]>,
    pub disks: Rc<Disks>,
    /// What the last heartbeat said of them.
    pub disk_infos: RefCell<Vec<DiskInfo>>,
    /// The addresses that masters have named.
    learned: RefCell<BTreeSet<String>>,
    /// One master may have several addresses, and must hear from only one reporter.
    claims: RefCell<BTreeMap<Reporter, MemberId>>,
    leaders: RefCell<BTreeSet<Reporter>>,
    haste_until: Cell<Instant>,
    leader_lost: Notify,
    fatal: RefCell<Option<Error>>,
    changed: Notify,
}

impl Masters {
    pub fn new(
        process: Arc<Process>,
        address: String,
        shards: Rc<[ShardHandle]>,
        disks: Rc<Disks>,
    ) -> Rc<Self> {
        Rc::new(Self {
            process,
            address,
            shards,
            disks,
            disk_infos: RefCell::default(),
            learned: RefCell::default(),
            claims: RefCell::default(),
            leaders: RefCell::default(),
            haste_until: Cell::default(),
            leader_lost: Notify::new(),
            fatal: RefCell::default(),
            changed: Notify::new(),
        })
    }

    /// Keeps one heartbeat going for each address, until a fault that stops the whole process.
    pub async fn report_for_ever(self: Rc<Self>) -> Error {
        let (mut running, mut last_id) = (BTreeMap::<String, Task>::new(), 0);
        loop {
            let named = gfs_wire::resolve(&self.process.config.masters).await;
            let mut wanted = self.learned.borrow().clone();
            wanted.extend(named);
            running.retain(|address, _| wanted.contains(address));
            for address in wanted {
                running.entry(address).or_insert_with_key(|address| {
                    last_id += 1;
                    let heartbeat = Heartbeat::new(self.clone(), last_id, address.clone());
                    let masters = self.clone();
                    Task::spawn(async move {
                        masters.fatal.replace(Some(heartbeat.run().await));
                        masters.changed.notify_one();
                    })
                });
            }
            let _ = timeout(LOOK_UP_INTERVAL, self.changed.notified()).await;
            if let Some(fatal) = self.fatal.take() {
                return fatal;
            }
        }
    }

    /// False if another reporter has reached the same master.
    pub fn claim(&self, reporter: Reporter, member: MemberId) -> bool {
        let mut claims = self.claims.borrow_mut();
        claims.remove(&reporter);
        let is_free = claims.values().all(|claimed| *claimed != member);
        claims.extend(is_free.then_some((reporter, member)));
        is_free
    }

    /// Whether any master hears from this server.
    pub fn is_heard(&self) -> bool {
        !self.claims.borrow().is_empty() && !self.process.keyring.is_empty()
    }

    pub fn load(&self) -> Load {
        let tallies = self.process.requests.tallies();
        let bytes = |operation| tallies.get(operation).map_or(0, |tally| tally.bytes);
        Load {
            connections: self.process.gate.connections() as u64,
            request_bytes: self.process.budget.used_bytes(),
            read_bytes: bytes("read"),
            written_bytes: bytes("write").wrapping_add(bytes("append")),
        }
    }

    pub fn is_leader(&self, reporter: Reporter) -> bool {
        self.leaders.borrow().contains(&reporter)
    }

    /// The reporter no longer reaches its master.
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
            self.haste_until.set(now() + HASTE_SPAN);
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
            self.changed.notify_one();
        }
    }

    /// Waits until the next heartbeat is due.
    pub async fn pause(&self, interval: Duration) {
        let hasty = self.leaders.borrow().is_empty() && now() < self.haste_until.get();
        let span = if hasty { interval / HASTE } else { interval };
        let _ = timeout(span, self.leader_lost.notified()).await;
    }
}
