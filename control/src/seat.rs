//! Who answers at this master: a [`Leader`] for as long as it leads, and otherwise the standby.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select};
use gfs_host::{now, sleep};
use gfs_schema::cluster::{HeartbeatCall, HeartbeatReply};
use gfs_schema::master::Group;
use gfs_schema::{ErrorCode, Result};
use tokio::sync::{Mutex, Notify};

use crate::Timers;
use crate::leader::Leader;
use crate::log::Log;
use crate::page_logins::PageLogins;

/// Heartbeats with more replicas than this take turns, so that requests get in between them.
const SMALL_REPORT_REPLICAS: usize = 1024;
/// Between two of those. A change takes several turns, and should not wait for a report in each.
const REPORT_PAUSE: Duration = Duration::from_millis(1);

pub struct Seat {
    pub log: Log,
    /// Takes reports while no leader does, and serves shadow reads.
    pub standby: Rc<Leader>,
    pub page_logins: PageLogins,
    leader: RefCell<Option<Rc<Leader>>>,
    taken: Notify,
    /// Held to take in a large report.
    report_turn: Mutex<()>,
}

/// Ends the office however its holder stops.
struct Office<'a>(&'a Seat);

impl Drop for Office<'_> {
    fn drop(&mut self) {
        if let Some(leader) = self.0.leader.take() {
            leader.resign();
        }
    }
}

impl Seat {
    pub fn new(log: Log, timers: Timers, snapshot_steps: u32) -> Rc<Self> {
        let standby = Leader::standby(&log, timers, snapshot_steps);
        let (page_logins, leader, taken, report_turn) = Default::default();
        Rc::new(Self { log, standby, page_logins, leader, taken, report_turn })
    }

    pub fn leader(&self) -> Result<Rc<Leader>> {
        let leader = self.leader.borrow().clone().filter(|leader| leader.leads());
        leader.ok_or_else(|| self.log.not_leader())
    }

    pub fn current(&self) -> Rc<Leader> {
        let leader = self.leader.borrow().clone().filter(|leader| leader.leads());
        leader.unwrap_or_else(|| self.standby.clone())
    }

    pub fn shadow(&self) -> Result<Rc<Leader>> {
        let has_state = self.log.is_member() && self.log.state().position() > 0;
        if has_state { Ok(self.standby.clone()) } else { Err(self.log.not_leader()) }
    }

    pub async fn await_leader(&self) {
        while self.leader().is_err() {
            self.taken.notified().await;
        }
    }

    /// Empty if no leader is known, and in a group of one. To be elected is not yet to lead.
    pub fn leader_address(&self) -> String {
        let is_known = self.log.follows() || self.leader().is_ok();
        if is_known { self.log.leader_address() } else { String::new() }
    }

    pub fn describe(&self) -> Group {
        Group {
            cluster: self.standby.cluster_info(),
            member: self.log.member(),
            address: self.log.address().into(),
            leader: self.leader_address(),
            addresses: self.log.addresses(),
            spare: self.log.is_spare(),
            supported_level: gfs_schema::level::LEVEL_MAX,
        }
    }

    /// A leader has a quorum confirm it first. So whatever mark the heartbeat carries is in its
    /// state, unless the masters were rolled back, and a deposed leader gives no orders.
    pub async fn heartbeat(&self, call: HeartbeatCall) -> Result<HeartbeatReply> {
        let replicas = call.disks.iter().map(|disk| disk.changed.len() + disk.removed.len());
        let mut _turn = None;
        if replicas.sum::<usize>() > SMALL_REPORT_REPLICAS {
            _turn = Some(self.report_turn.lock().await);
            sleep(REPORT_PAUSE).await;
        }
        let current = self.current();
        if current.leads() && current.while_in_office(self.log.confirm()).await.is_err() {
            current.resign();
        }
        match self.current() {
            now if Rc::ptr_eq(&now, &current) || !now.leads() => now.heartbeat(call),
            _ => Err(ErrorCode::Busy.because("the master has just taken office")),
        }
    }

    /// Takes office each time that Raft elects this master.
    pub async fn lead_when_elected(self: Rc<Self>) {
        loop {
            let term = self.log.await_leadership().await;
            let _office = Office(&self);
            let (deposed, leading) = (pin!(self.log.await_end_of(term)), pin!(self.lead()));
            if let Either::Right((Err(error), _)) = select(deposed, leading).await {
                tracing::debug!(event = "office_not_taken", %error);
                sleep(self.standby.timers.heartbeat / 8).await;
            }
        }
    }

    async fn lead(&self) -> Result<()> {
        let leader = self.standby.take_office(self.log.clone()).await?;
        tracing::info!(event = "office_taken", member = %self.log.member(), "this master leads");
        self.leader.replace(Some(leader.clone()));
        self.taken.notify_waiters();
        leader.spawn(keep_house(leader.clone()));
        leader.spawn(leader.clone().expire_sessions_for_ever());
        leader.spawn(leader.clone().repair_for_ever());
        leader.spawn(leader.clone().log_write_times_for_ever());
        leader.spawn(leader.clone().shorten_chunks_for_ever());
        leader.spawn(leader.clone().compare_states_for_ever());
        leader.await_resignation().await;
        Ok(())
    }

    /// Enforces those after the first `known`, and returns how many they are.
    pub fn follow_revocations(&self, known: usize) -> usize {
        let state = self.log.state();
        let later = state.revoked().get(known..).unwrap_or_default();
        self.log.security().revoke(later);
        later.len()
    }

    /// Advances the master's clock by the time that it was really at work. A stall of its own
    /// counts as one tick, so it kills no server and ends no lease.
    pub async fn keep_time(self: Rc<Self>) {
        let tick = self.standby.timers.heartbeat / 2;
        let mut revocations = 0;
        loop {
            revocations += self.follow_revocations(revocations);
            let before = now();
            sleep(tick).await;
            let current = self.current();
            current.advance_clock(before.elapsed().min(2 * tick));
            self.standby.review_grace();
            current.notice_silence();
            if current.leads() {
                current.close_idle_chunks();
            } else {
                current.follow_log();
            }
        }
    }
}

async fn keep_house(leader: Rc<Leader>) {
    // Whatever fails here either ends the office, or is tried again.
    let mut settled = false;
    loop {
        settled = settled || leader.log.settle_membership().await.is_ok();
        leader.reclaiming.pause(leader.timers.heartbeat).await;
        if leader.check_writable().await.is_ok() {
            let _ = leader.record_disks().await;
            leader.roll_all_forward().await;
            let _ = leader.empty_trash().await;
        }
    }
}
