//! Changing who the masters are, and who leads. Each order can be given again after a failure, and
//! goes on from where it stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::Duration;

use gfs_host::{now, sleep};
use gfs_schema::limits::{MASTERS_MAX, VOTERS_MAX};
use gfs_schema::master::{Group, MasterStatus, Role};
use gfs_schema::{Error, ErrorCode, MemberId, Result};
use gfs_wire::is_wildcard;
use openraft::{BasicNode, ChangeMembers, LogIdOptionExt};

use super::Log;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long a member that an order needs may stay silent.
const SILENCE_MAX: Duration = Duration::from_secs(5);
/// An order waits this long for a member to catch up. Then others get a turn, and it is retried.
const CATCH_UP_TURN: Duration = Duration::from_secs(10);

fn refused(why: impl Display) -> Error {
    ErrorCode::Invalid.because(why)
}

fn at(member: MemberId, address: &str) -> BTreeMap<u64, BasicNode> {
    BTreeMap::from([(member.0, BasicNode { addr: address.into() })])
}

impl Log {
    pub async fn add_master(&self, address: &str, voter: bool) -> Result<()> {
        let _turn = self.0.membership_turn.lock().await;
        let newcomer = self.identify(address).await?;
        self.admit(&newcomer, MemberId::NONE).await?;
        self.set_voter(newcomer.member, voter).await
    }

    pub async fn remove_master(&self, member: MemberId) -> Result<()> {
        let _turn = self.0.membership_turn.lock().await;
        self.remove_from_group(member).await
    }

    pub async fn replace_master(&self, old: MemberId, address: &str) -> Result<()> {
        let _turn = self.0.membership_turn.lock().await;
        let newcomer = self.identify(address).await?;
        let role = match self.find(old) {
            Ok(_) if newcomer.member == old => {
                let why = "it is a member already, so there is nothing to replace";
                return Err(refused(why).about(address));
            }
            Ok(old) => old.role,
            Err(_) if self.find(newcomer.member).is_ok() => return Ok(()),
            Err(unknown) => return Err(unknown),
        };
        self.admit(&newcomer, old).await?;
        if role != Role::NonVoting {
            self.promote(newcomer.member).await?;
        }
        self.remove_from_group(old).await
    }

    /// Unless `successor` is this master, it ends in `NotLeader`, which sends the caller there.
    pub async fn hand_over(&self, successor: MemberId) -> Result<()> {
        // A successor that lost its vote meanwhile could never take over.
        let _turn = self.0.membership_turn.lock().await;
        self.transfer_leadership_to(successor).await
    }

    async fn transfer_leadership_to(&self, successor: MemberId) -> Result<()> {
        match self.find(successor)?.role {
            Role::Leader => return Ok(()),
            Role::NonVoting => {
                return Err(refused(format_args!("master {successor} does not vote")));
            }
            Role::Follower => self.await_caught_up(successor).await?,
        }
        tracing::info!(event = "leadership_handed_over", %successor);
        let term = self.term();
        self.ask_raft_to_hand_over(successor).await;
        let deadline = now() + 4 * self.0.settings.election_timeout;
        while self.term() == term && now() < deadline {
            sleep(POLL_INTERVAL).await;
        }
        Err(self.not_leader())
    }

    /// Finishes a change of voters that an earlier leader left halfway, and notes a move of the only
    /// voter, which nobody else could.
    pub async fn settle_membership(&self) -> Result<()> {
        let _turn = self.0.membership_turn.lock().await;
        if self.membership().membership().get_joint_config().len() > 1 {
            tracing::info!(event = "membership_change_finished");
            self.change(ChangeMembers::AddVoterIds(BTreeSet::new())).await?;
        }
        if self.addresses().is_empty() { Ok(()) } else { self.note_own_address().await }
    }

    async fn note_own_address(&self) -> Result<()> {
        let address = &self.0.settings.address;
        if is_wildcard(address) {
            let why = "no other master can call the leader at this address; restart it with \
                       --advertise HOST:PORT";
            return Err(refused(why).about(address));
        }
        if self.membership().get_node(&self.member().0).is_some_and(|it| it.addr == *address) {
            return Ok(());
        }
        self.change(ChangeMembers::SetNodes(at(self.member(), address))).await
    }

    fn find(&self, member: MemberId) -> Result<MasterStatus> {
        self.masters().into_iter().find(|it| it.id == member).ok_or_else(|| {
            ErrorCode::NotFound
                .because(format!("there is no master {member}; `gfs status` lists them"))
        })
    }

    /// Asks the master at `address` who it is, and checks that it could be a member.
    async fn identify(&self, address: &str) -> Result<Group> {
        // A failure becomes a refusal, since a retry at the leader would not start the other
        // master.
        let ask = async |address| self.0.network.link_to(address).group().await.map_err(refused);
        let found = ask(address).await?;
        let why = if (found.cluster.id, found.cluster.chunk_size)
            != (self.cluster(), self.chunk_bytes())
        {
            "it was formatted for another cluster or chunk size; see `gfs format master --join`"
        } else if gfs_schema::level::stated(found.supported_level) < self.format() {
            "it does not support the cluster's feature level; upgrade it"
        } else if is_wildcard(&found.address) {
            "it has a wildcard address; restart it with --advertise HOST:PORT"
        } else if found.address != address && ask(&found.address).await?.member != found.member {
            "another master answers at the address that it advertises"
        } else if !found.spare && self.find(found.member).is_err() {
            "it holds metadata, and is not a member; start it from a new folder, made by `gfs \
             format master --join`"
        } else {
            return Ok(found);
        };
        Err(refused(why).about(address))
    }

    /// Makes it a member at its address, with no vote if it is new, and waits until it has caught up.
    async fn admit(&self, newcomer: &Group, leaving: MemberId) -> Result<()> {
        let (Group { member, address, .. }, masters) = (newcomer, self.masters());
        let mut others = masters.iter().filter(|it| ![*member, leaving].contains(&it.id));
        if others.clone().count() >= MASTERS_MAX {
            return Err(refused(format_args!("a cluster has at most {MASTERS_MAX} masters")));
        }
        if let Some(other) = others.find(|it| it.address == *address) {
            let why =
                format!("master {} has this address; see `gfs admin replace-master`", other.id);
            return Err(refused(why).about(address));
        }
        self.note_own_address().await?;
        match self.find(*member) {
            Ok(known) if known.address == *address => {}
            Ok(known) => {
                let there = self.0.network.link_to(&known.address).group().await;
                if there.is_ok_and(|there| there.member == *member && there.address != *address) {
                    let why =
                        format!("its folder is a copy of the one in use at {}", known.address);
                    return Err(refused(why).about(address));
                }
                self.change(ChangeMembers::SetNodes(at(*member, address))).await?;
            }
            Err(_) => {
                tracing::info!(event = "master_added", %member, address);
                self.change(ChangeMembers::AddNodes(at(*member, address))).await?;
            }
        }
        self.await_caught_up(*member).await
    }

    /// Waits until it is reachable, and has every entry that there was at the call.
    async fn await_caught_up(&self, member: MemberId) -> Result<()> {
        let end = || self.0.reader.last().next_index();
        let (target, began, mut heard) = (end(), now(), now());
        loop {
            let status = self.find(member)?;
            if status.reachable && end().saturating_sub(status.lag) >= target {
                return Ok(());
            } else if began.elapsed() > CATCH_UP_TURN {
                let why = format!("master {member} is still {} entries behind", status.lag);
                return Err(ErrorCode::Busy.because(why).about(status.address));
            } else if status.reachable {
                heard = now();
            } else if heard.elapsed() > SILENCE_MAX {
                let why = format!("master {member} does not answer ({})", status.problem);
                return Err(refused(why).about(status.address));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn set_voter(&self, member: MemberId, voter: bool) -> Result<()> {
        if !voter {
            return self.demote(member).await;
        }
        if self.membership().voter_ids().filter(|&id| id != member.0).count() >= VOTERS_MAX {
            let why = format!("at most {VOTERS_MAX} masters vote, so it was added without a vote");
            return Err(refused(why));
        }
        self.promote(member).await
    }

    async fn promote(&self, member: MemberId) -> Result<()> {
        if self.find(member)?.role != Role::NonVoting {
            return Ok(());
        }
        tracing::info!(event = "master_promoted", %member);
        self.change(ChangeMembers::AddVoterIds([member.0].into())).await
    }

    async fn demote(&self, member: MemberId) -> Result<()> {
        if self.find(member)?.role == Role::NonVoting {
            return Ok(());
        }
        self.await_majority_without(member).await?;
        match self.successor() {
            Some(successor) if member == self.member() => {
                self.transfer_leadership_to(successor).await
            }
            _ => self.change(ChangeMembers::RemoveVoters([member.0].into())).await,
        }
    }

    async fn await_majority_without(&self, member: MemberId) -> Result<()> {
        let deadline = now() + 4 * self.0.settings.election_timeout;
        loop {
            let mut rest = self.masters();
            rest.retain(|it| it.role != Role::NonVoting && it.id != member);
            let (voters, reachable) = (rest.len(), rest.iter().filter(|it| it.reachable).count());
            if 2 * reachable > voters {
                return Ok(());
            } else if voters == 0 {
                return Err(refused("it is the only master that votes; add another first"));
            } else if now() > deadline {
                return Err(refused(format_args!(
                    "of the {voters} voters that would be left only {reachable} answer, which is \
                     no majority; bring back or remove those that are down first"
                )));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn remove_from_group(&self, member: MemberId) -> Result<()> {
        if self.find(member).is_err() {
            return Ok(());
        }
        self.demote(member).await?;
        tracing::info!(event = "master_removed", %member);
        self.change(ChangeMembers::RemoveNodes([member.0].into())).await
    }

    /// A voter that is taken out stays as a member without a vote.
    async fn change(&self, change: ChangeMembers<u64, BasicNode>) -> Result<()> {
        match self.0.raft.change_membership(change, true).await {
            Ok(_) => Ok(()),
            Err(refusal) if refusal.forward_to_leader().is_some() => Err(self.not_leader()),
            Err(refusal) => Err(ErrorCode::Unavailable.because(refusal)),
        }
    }
}
