//! This master's place in its group: whether it leads, and what it knows of the others.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use gfs_host::{Logged, sleep};
use gfs_schema::master::{MasterStatus, Role};
use gfs_schema::{Error, ErrorCode, MemberId};
use openraft::async_runtime::{Instant as _, WatchReceiver};
use openraft::type_config::alias::StoredMembershipOf;
use openraft::{LogIdOptionExt, ServerState};

use super::network::Network;
use super::store::Reader;
use super::types::{Types, Vote};
use super::{Log, Raft};

/// In election timeouts: how long a leader goes on without hearing from a majority.
const ISOLATION_MAX: u32 = 4;
/// How long a write to its own log may take before a leader hands over, in election timeouts.
const STALL_MAX: u32 = 8;
/// How long a member may be silent and still count as reachable, in election timeouts.
const SILENCE_MAX: u32 = 3;

/// One unbroken period in which this master leads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Term(Vote);

impl Log {
    /// The latest, even if it is not committed yet.
    pub(super) fn membership(&self) -> Arc<StoredMembershipOf<Types>> {
        self.0.standing.borrow_watched().membership_config.clone()
    }

    pub fn is_sole_voter(&self) -> bool {
        self.membership().voter_ids().eq([self.member().0])
    }

    pub(super) fn leads_alone(&self) -> bool {
        let now = self.0.standing.borrow_watched();
        let voters = now.membership_config.membership().get_joint_config();
        now.state == ServerState::Leader
            && matches!(&voters[..], [only] if only.len() == 1 && only.contains(&now.id))
    }

    pub fn is_member(&self) -> bool {
        let vote = self.0.standing.borrow_watched().vote;
        self.membership().get_node(&self.member().0).is_some()
            && !self.0.leader_watch.was_removed(vote)
    }

    pub fn is_spare(&self) -> bool {
        self.0.reader.last().is_none() && self.0.machine.last_applied().is_none()
    }

    /// Of all members, or none in a group of one, whose callers know best how to reach it.
    pub fn addresses(&self) -> Vec<String> {
        let all: Vec<_> = self.membership().nodes().map(|(_, node)| node.addr.clone()).collect();
        if all.len() > 1 { all } else { Vec::new() }
    }

    /// Raft's last leader, unless that seems to have lost its majority.
    fn leader(&self) -> Option<u64> {
        let (leader, vote) = {
            let now = self.0.standing.borrow_watched();
            (now.current_leader?, now.vote)
        };
        let is_gone = match leader == self.member().0 {
            true => !self.is_sole_voter() && self.is_isolated(),
            false => self.0.leader_watch.doubts(vote),
        };
        (!is_gone).then_some(leader)
    }

    /// Whether no majority has answered this leader for too long.
    fn is_isolated(&self) -> bool {
        let acked = self.0.raft.metrics().borrow_watched().last_quorum_acked;
        acked.is_some_and(|it| it.elapsed() > ISOLATION_MAX * self.0.settings.election_timeout)
    }

    /// Whether another master is known to lead.
    pub fn follows(&self) -> bool {
        self.leader().is_some_and(|leader| leader != self.member().0)
    }

    /// The leader's address. It is empty if no leader is known, and in a group of one.
    pub fn leader_address(&self) -> String {
        let membership = self.membership();
        let leader = self.leader().filter(|_| membership.nodes().count() > 1);
        leader.and_then(|id| membership.get_node(&id)).map(|it| it.addr.clone()).unwrap_or_default()
    }

    /// The refusal of a request that only the leader can serve.
    pub fn not_leader(&self) -> Error {
        if let Some(failure) = self.0.health.failure() {
            return ErrorCode::NotLeader.because(failure);
        }
        let leader = if self.follows() { self.leader_address() } else { String::new() };
        let why = match (self.is_member(), leader.as_str()) {
            (false, _) => "it is not a member; `gfs admin add-master` adds it".into(),
            (_, "") => {
                "no master leads, which takes a majority of them; --shadow reads without".into()
            }
            (_, leader) => format!("it follows {leader}"),
        };
        Error { leader, ..ErrorCode::NotLeader.because(why) }
    }

    pub(super) fn term(&self) -> Option<Term> {
        let now = self.0.standing.borrow_watched();
        (now.state == ServerState::Leader).then_some(Term(now.vote))
    }

    /// Returns once this master leads, with all that was committed before in its state.
    pub async fn await_leadership(&self) -> Term {
        let mut changes = self.0.raft.server_metrics();
        loop {
            match self.term() {
                Some(_) if self.0.machine.digests().has_diverged() => {
                    if let Some(successor) = self.successor() {
                        self.ask_raft_to_hand_over(successor).await;
                    }
                    sleep(self.0.settings.election_timeout).await;
                }
                Some(term) if self.confirm().await.is_ok() => return term,
                None if changes.changed().await.is_ok() => {}
                _ => sleep(self.0.settings.election_timeout / 8).await,
            }
        }
    }

    /// Returns when `term` is over, or of no use because no majority can be reached.
    pub async fn await_end_of(&self, term: Term) {
        let (mut changes, timeout) =
            (self.0.raft.server_metrics(), self.0.settings.election_timeout);
        while self.term() == Some(term) && !self.0.machine.digests().has_diverged() {
            if self.is_sole_voter() {
                if changes.changed().await.is_err() {
                    return;
                }
                continue;
            }
            if self.is_isolated() {
                return tracing::warn!(event = "master_isolated", "no majority answers");
            }
            if self.0.reader.stall() > STALL_MAX * timeout
                && let Some(successor) = self.successor()
            {
                tracing::warn!(event = "master_log_stalled", "the log's disk hangs; handing over");
                self.ask_raft_to_hand_over(successor).await;
            }
            if let Ok(Err(_)) = gfs_host::timeout(timeout / 2, changes.changed()).await {
                return;
            }
        }
    }

    /// The caller sees from the term whether it worked.
    pub(super) async fn ask_raft_to_hand_over(&self, successor: MemberId) {
        let asked = self.0.raft.trigger().transfer_leader(successor.0).await;
        asked.or_debug("cannot hand over, since Raft has stopped");
    }

    /// The other voter that is best placed to lead.
    pub(super) fn successor(&self) -> Option<MemberId> {
        let able = self
            .masters()
            .into_iter()
            .filter(|it| it.role == Role::Follower && it.reachable && it.id != self.member());
        able.min_by_key(|it| (!it.problem.is_empty(), it.lag)).map(|it| it.id)
    }

    /// The members, in order of address. Only a leader knows how the others are.
    pub fn masters(&self) -> Vec<MasterStatus> {
        let (membership, leader, own) = (self.membership(), self.leader(), self.member().0);
        let matched = self.0.raft.metrics().borrow_watched().replication.clone();
        let describe = |(&id, node): (&u64, &openraft::BasicNode)| {
            let role = match membership.voter_ids().any(|voter| voter == id) {
                _ if leader == Some(id) => Role::Leader,
                true => Role::Follower,
                false => Role::NonVoting,
            };
            let (id, address) = (MemberId(id), node.addr.clone());
            let mut status = MasterStatus { id, address, role, ..MasterStatus::default() };
            if id.0 == own {
                (status.reachable, status.problem) = (true, self.alarm().unwrap_or_default());
                status.address.clone_from(&self.0.settings.address);
                status.supported_level = gfs_schema::level::LEVEL_MAX;
            } else if let Some((matched, contact)) =
                matched.as_ref().zip(self.0.network.contact(id.0))
            {
                let silence_max = SILENCE_MAX * self.0.settings.election_timeout;
                let theirs = matched.get(&id.0).copied().flatten().next_index();
                status.reachable = contact.heard.get().is_some_and(|at| at.elapsed() < silence_max);
                status.lag = self.0.reader.last().next_index().saturating_sub(theirs);
                status.problem = contact.problem.borrow().clone();
                status.supported_level = contact.supported_level.get();
            } else {
                status.problem = "only the leader knows how it is".into();
            }
            status
        };
        let mut all: Vec<_> = membership.nodes().map(describe).collect();
        all.sort_by(|a, b| a.address.cmp(&b.address));
        all
    }
}

/// Keeps addresses and timers in step with the membership.
pub async fn follow_membership(
    raft: Raft,
    network: Network,
    log: Reader,
    address: String,
    may_stand: Rc<Cell<bool>>,
) {
    let (mut changes, mut was_misplaced) = (raft.server_metrics(), false);
    loop {
        let now = changes.borrow_and_update().clone();
        // Raft still calls a member while its removal is being committed.
        let nodes = now.committed_membership_config.nodes().chain(now.membership_config.nodes());
        let addresses: BTreeMap<_, _> = nodes.map(|(id, node)| (*id, node.addr.clone())).collect();
        let has_peers = addresses.len() > 1;
        // It may be a copy of a folder whose original still runs, and both must never lead.
        let is_misplaced = now.membership_config.voter_ids().count() > 1
            && addresses.get(&now.id).is_some_and(|known| *known != address);
        if is_misplaced && !was_misplaced {
            tracing::warn!(
                event = "master_misplaced",
                "the group knows this master as {}. If it has moved, run `gfs admin add-master \
                 {address}`",
                addresses[&now.id]
            );
        }
        was_misplaced = is_misplaced;
        raft.runtime_config().elect(!is_misplaced);
        may_stand.set(!is_misplaced);
        // A group of one has no heartbeats to send, and holds one election, at the start.
        raft.runtime_config().tick(has_peers || now.state != ServerState::Leader);
        log.keep_commits(has_peers);
        network.set_members(addresses);
        if changes.changed().await.is_err() {
            return;
        }
    }
}
