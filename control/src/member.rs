//! One member of the masters' group. It always takes reports and serves shadow reads, and it has a
//! [`Leader`] for as long as it leads.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{Either, select};
use gfs_host::{now, sleep};
use gfs_schema::cluster::{
    HeartbeatCall, HeartbeatReply, RegisterCall, RegisterReply, ServerTimers,
};
use gfs_schema::master::{Group, Status};
use gfs_schema::{ErrorCode, Result};
use tokio::sync::{Mutex, Notify};

use crate::Timers;
use crate::fleet::{Fleet, Grace};
use crate::leader::Leader;
use crate::log::Log;
use crate::office::Office;
use crate::page_logins::PageLogins;
use crate::tokens::Tokens;
use crate::view::View;

/// Heartbeats with more replicas than this take turns, so that requests get in between them.
const SMALL_REPORT_REPLICAS: usize = 1024;
/// The pause between two large reports. A change is polled several times, and should not wait behind a
/// report each time.
const REPORT_PAUSE: Duration = Duration::from_millis(1);

pub struct Member {
    log: Log,
    fleet: Rc<Fleet>,
    tokens: Rc<Tokens>,
    /// The grace period after this master's start, which shadow reads wait for.
    grace: Rc<Grace>,
    shadow: View,
    page_logins: PageLogins,
    snapshot_steps: u32,
    leader: RefCell<Option<Rc<Leader>>>,
    began_to_lead: Notify,
    /// Held to take in a large report.
    report_turn: Mutex<()>,
}

/// Ends the office however its holder stops.
struct ResignOnDrop<'a>(&'a Member);

impl Drop for ResignOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(leader) = self.0.leader.take() {
            leader.office().resign();
        }
    }
}

impl Member {
    pub fn new(log: Log, timers: Timers, snapshot_steps: u32) -> Rc<Self> {
        let fleet = Fleet::new(log.clone(), timers);
        let (grace, tokens) =
            (Grace::begin(&fleet), Rc::new(Tokens::new(log.clone(), timers.token_lifetime)));
        let shadow = View::shadow(&log, fleet.clone(), grace.clone(), tokens.clone());
        let (page_logins, leader, began_to_lead, report_turn) = Default::default();
        Rc::new(Self {
            log,
            fleet,
            tokens,
            grace,
            shadow,
            page_logins,
            snapshot_steps,
            leader,
            began_to_lead,
            report_turn,
        })
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    pub fn page_logins(&self) -> &PageLogins {
        &self.page_logins
    }

    fn leader_if_any(&self) -> Option<Rc<Leader>> {
        self.leader.borrow().clone().filter(|leader| leader.office().leads())
    }

    pub fn leader(&self) -> Result<Rc<Leader>> {
        self.leader_if_any().ok_or_else(|| self.log.not_leader())
    }

    /// Fails unless this master has a state of the cluster to answer from.
    pub fn shadow(&self) -> Result<&View> {
        let has_state = self.log.is_member() && self.log.state().position() > 0;
        if has_state { Ok(&self.shadow) } else { Err(self.log.not_leader()) }
    }

    /// What this master can tell by itself, even if it is no member yet.
    pub async fn shadow_status(&self) -> Result<Status> {
        self.shadow.status(async { None }).await
    }

    pub async fn await_leader(&self) {
        while self.leader_if_any().is_none() {
            self.began_to_lead.notified().await;
        }
    }

    /// Empty if no leader is known, and in a group of one. A master that has been elected counts as the
    /// leader only once it has taken office.
    pub fn leader_address(&self) -> String {
        let is_known = self.log.follows() || self.leader_if_any().is_some();
        if is_known { self.log.leader_address() } else { String::new() }
    }

    pub fn describe(&self) -> Group {
        Group {
            cluster: self.shadow.cluster_info(),
            member: self.log.member(),
            address: self.log.address().into(),
            leader: self.leader_address(),
            addresses: self.log.addresses(),
            spare: self.log.is_spare(),
            supported_level: gfs_schema::level::LEVEL_MAX,
        }
    }

    pub fn register(&self, call: RegisterCall) -> Result<RegisterReply> {
        let ticket = self.fleet.register(call)?;
        let timers = ServerTimers {
            heartbeat_ms: self.fleet.timers().heartbeat.as_millis() as u64,
            peer_timeout_ms: self.fleet.timers().peer_timeout.as_millis() as u64,
        };
        let revoked = self.log.state().revoked().to_vec();
        Ok(RegisterReply { ticket, timers, tokens: self.tokens.signer().key(), revoked })
    }

    /// A leader has a quorum confirm it first. So whatever mark the heartbeat carries is in its
    /// state, unless the masters were rolled back, and a deposed leader gives no orders.
    pub async fn heartbeat(&self, mut call: HeartbeatCall) -> Result<HeartbeatReply> {
        let replicas = call.disks.iter().map(|disk| disk.changed.len() + disk.removed.len());
        let mut _turn = None;
        if replicas.sum::<usize>() > SMALL_REPORT_REPLICAS {
            _turn = Some(self.report_turn.lock().await);
            sleep(REPORT_PAUSE).await;
        }
        let (confirmed, revocations) = (self.leader_if_any(), call.revocations as usize);
        if let Some(leader) = &confirmed
            && leader.office().while_leading(self.log.confirm()).await.is_err()
        {
            leader.office().resign();
        }
        let reply = match self.leader_if_any() {
            Some(leader) if confirmed.is_some_and(|it| Rc::ptr_eq(&it, &leader)) => {
                leader.heartbeat(call)?
            }
            Some(_) => return Err(ErrorCode::Busy.because("the master has just taken office")),
            None => {
                let refused = self.fleet.hear(&mut call, |_, _, _| {})?.refused;
                HeartbeatReply { refused, ..HeartbeatReply::default() }
            }
        };
        self.grace.review();
        let revoked = self.log.state().revoked().get(revocations..).unwrap_or_default().to_vec();
        Ok(HeartbeatReply {
            masters: self.log.addresses(),
            tokens: self.tokens.signer().key(),
            revoked,
            ..reply
        })
    }

    /// Takes office each time that Raft elects this master.
    pub async fn lead_when_elected(self: Rc<Self>) {
        loop {
            let term = self.log.await_leadership().await;
            let _resign = ResignOnDrop(&self);
            let (deposed, leading) = (pin!(self.log.await_end_of(term)), pin!(self.lead()));
            if let Either::Right((Err(error), _)) = select(deposed, leading).await {
                tracing::debug!(event = "office_not_taken", %error);
                sleep(self.fleet.timers().heartbeat / 8).await;
            }
        }
    }

    async fn lead(&self) -> Result<()> {
        let office = Office::take(self.log.clone(), self.fleet.clone()).await?;
        tracing::info!(event = "office_taken", member = %self.log.member(), "this master leads");
        self.leader.replace(Some(Leader::start(
            office.clone(),
            self.tokens.clone(),
            self.snapshot_steps,
        )));
        self.began_to_lead.notify_waiters();
        office.await_resignation().await;
        Ok(())
    }

    /// Enforces the revocations after the first `known`, and returns how many they are.
    pub fn follow_revocations(&self, known: usize) -> usize {
        let state = self.log.state();
        let later = state.revoked().get(known..).unwrap_or_default();
        self.log.security().revoke(later);
        later.len()
    }

    /// Advances the master's clock by the time that it was really at work. A stall of its own
    /// counts as one tick, so it kills no server and ends no lease.
    pub async fn keep_time(self: Rc<Self>) {
        let tick = self.fleet.timers().heartbeat / 2;
        let mut revocations = 0;
        loop {
            revocations += self.follow_revocations(revocations);
            let before = now();
            sleep(tick).await;
            self.fleet.advance_clock(before.elapsed().min(2 * tick));
            self.grace.review();
            match self.leader_if_any() {
                Some(leader) => leader.office().grace().review(),
                None => self.fleet.follow_log(),
            }
        }
    }
}
