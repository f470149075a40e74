//! The types that openraft works with, and their stored forms, which are ours so that upgrading
//! the library migrates nothing.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use gfs_schema::log::Command;
use gfs_schema::{ErrorCode, Result, raft as stored};
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf};
use openraft::{BasicNode, EntryPayload, StoredMembership};

use super::requests::Responder;
use super::runtime::Runtime;
use crate::state::Applied;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl openraft::RaftTypeConfig for Types {
    type D = Proposal;
    type R = Result<Applied>;
    type NodeId = u64;
    type Node = BasicNode;
    type Term = u64;
    type LeaderId = LeaderId<u64, u64>;
    type Vote = openraft::Vote<Self::LeaderId>;
    type Membership = Membership;
    type MembershipEdit = openraft::ChangeMembers<u64, BasicNode>;
    type Payload = EntryPayload<Proposal, Membership>;
    type Entry = openraft::Entry<Self::LeaderId, Self::Payload>;
    type Responder<T: 'static> = Responder<T>;
    type Batch<T: 'static> = openraft::impls::InlineBatch<T>;
    type AsyncRuntime = Runtime;
    type ErrorSource = openraft::impls::BoxedErrorSource;
}

pub type Entry = EntryOf<Types>;
pub type EntryId = LogIdOf<Types>;
pub type Vote = VoteOf<Types>;
/// How much of the log a state holds.
pub type Coverage = SnapshotMetaOf<Types>;
pub type Membership = openraft::Membership<u64, BasicNode>;

#[derive(Clone, Debug)]
pub struct Proposal(pub Rc<Command>);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0.action)
    }
}

pub fn store_id(id: EntryId) -> stored::EntryId {
    stored::EntryId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
}

pub fn load_id(id: stored::EntryId) -> EntryId {
    EntryId::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
}

pub fn store_vote(vote: Vote) -> stored::Vote {
    let LeaderId { term, node_id } = vote.leader_id;
    stored::Vote { term, leader: node_id, granted: vote.committed }
}

pub fn load_vote(vote: stored::Vote) -> Vote {
    Vote { leader_id: LeaderId { term: vote.term, node_id: vote.leader }, committed: vote.granted }
}

pub fn store_entry(entry: &Entry) -> stored::Entry {
    let content = match &entry.payload {
        EntryPayload::Blank => stored::Content::Blank,
        EntryPayload::Normal(proposal) => stored::Content::Command(Command::clone(&proposal.0)),
        EntryPayload::Membership(group) => stored::Content::Membership(store_membership(group)),
    };
    stored::Entry { id: store_id(entry.log_id), content }
}

pub fn load_entry(entry: stored::Entry) -> Result<Entry> {
    let payload = match entry.content {
        stored::Content::Blank => EntryPayload::Blank,
        stored::Content::Command(command) => EntryPayload::Normal(Proposal(Rc::new(command))),
        stored::Content::Membership(group) => EntryPayload::Membership(load_membership(group)?),
    };
    Ok(Entry { log_id: load_id(entry.id), payload })
}

pub fn store_coverage(coverage: &Coverage) -> stored::Coverage {
    stored::Coverage {
        last: coverage.last_log_id.map(store_id),
        membership: store_membership(coverage.last_membership.membership()),
        membership_entry: coverage.last_membership.log_id().map(store_id),
    }
}

pub fn load_coverage(coverage: stored::Coverage) -> Result<Coverage> {
    let membership = load_membership(coverage.membership)?;
    Ok(Coverage {
        last_log_id: coverage.last.map(load_id),
        last_membership: StoredMembership::new(coverage.membership_entry.map(load_id), membership),
    })
}

fn store_membership(membership: &Membership) -> stored::Membership {
    let quorums = membership.get_joint_config().iter();
    let members = membership.nodes();
    stored::Membership {
        quorums: quorums.map(|ids| stored::Voters { ids: ids.iter().copied().collect() }).collect(),
        members: members
            .map(|(id, node)| stored::Member { id: *id, address: node.addr.clone() })
            .collect(),
    }
}

fn load_membership(membership: stored::Membership) -> Result<Membership> {
    if membership == stored::Membership::default() {
        return Ok(Membership::default());
    }
    let quorums = membership.quorums.into_iter().map(|voters| voters.ids.into_iter().collect());
    let members: BTreeMap<_, _> = (membership.members.into_iter())
        .map(|member| (member.id, BasicNode { addr: member.address }))
        .collect();
    Membership::new(quorums.collect(), members).map_err(|why| ErrorCode::Corrupt.because(why))
}
