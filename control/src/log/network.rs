//! Calling the other masters: openraft's network, on capnp-rpc.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{Either, select};
use gfs_host::{Instant, now};
use gfs_schema::master::Group;
use gfs_schema::peer::{AppendCall, Envelope, HandOverCall, SendCheckpointCall, VoteCall};
use gfs_schema::{Call, ClusterId, Error, ErrorCode, MemberId, Message, Result};
use gfs_wire::{MasterLink, Security};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};

use super::checkpoint::Checkpoint;
use super::digests::Digests;
use super::runtime::Runtime;
use super::types::{Types, Vote, load_id, load_vote, store_entry, store_id, store_vote};

/// A message takes no further entry once it has this much. With the largest entry on top, it is
/// still within what a master accepts.
pub const PIECE_BYTES: usize = 512 << 10;
/// Each election makes new calls before a silent master is given up, so calls could pile up.
const CALLS_MAX: usize = 32;

type Answer<T> = std::result::Result<T, RPCError<Types>>;

/// This master's one connection to another, and how that has gone lately.
pub struct Contact {
    address: String,
    link: MasterLink,
    calls: Cell<usize>,
    pub heard: Cell<Option<Instant>>,
    /// Why the last call failed, or what the other master is alarmed about.
    pub problem: RefCell<String>,
    /// The highest feature level that it supports, or 0 if it has not answered yet.
    pub supported_level: Cell<u32>,
}

impl Contact {
    /// What the other master says of itself and of the group.
    pub async fn group(&self) -> Result<Group> {
        self.link.group().await
    }
}

#[derive(Clone)]
pub struct Network {
    cluster: ClusterId,
    patience: Duration,
    security: Security,
    /// The format of this master's folder, which limits what it may send.
    format: Rc<Cell<u32>>,
    digests: Rc<Digests>,
    contacts: Rc<RefCell<BTreeMap<u64, Rc<Contact>>>>,
}

impl Network {
    pub fn new(
        cluster: ClusterId,
        patience: Duration,
        security: Security,
        format: Rc<Cell<u32>>,
        digests: Rc<Digests>,
    ) -> Self {
        Self { cluster, patience, security, format, digests, contacts: Rc::default() }
    }

    pub fn contact(&self, member: u64) -> Option<Rc<Contact>> {
        self.contacts.borrow().get(&member).cloned()
    }

    /// A new link to a master that need not be a member.
    pub fn link_to(&self, address: &str) -> MasterLink {
        MasterLink::peer(address.into(), self.patience, self.security.clone())
    }

    pub fn set_members(&self, addresses: BTreeMap<u64, String>) {
        self.contacts.borrow_mut().retain(|member, _| addresses.contains_key(member));
        addresses.into_iter().for_each(|(member, address)| self.set_address(member, address));
    }

    fn set_address(&self, member: u64, address: String) {
        if self.contact(member).is_none_or(|known| known.address != address) {
            let (link, (calls, heard, problem, supported_level)) =
                (self.link_to(&address), Default::default());
            let contact = Contact { address, link, calls, heard, problem, supported_level };
            self.contacts.borrow_mut().insert(member, Rc::new(contact));
        }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, member: u64, node: &BasicNode) -> Peer {
        if self.contact(member).is_none() {
            self.set_address(member, node.addr.clone());
        }
        Peer { network: self.clone(), member: MemberId(member) }
    }
}

pub struct Peer {
    network: Network,
    member: MemberId,
}

fn unreachable(error: Error) -> Unreachable<Types> {
    Unreachable::new(&error)
}

impl Peer {
    fn envelope(&self) -> Envelope {
        Envelope {
            cluster: self.network.cluster,
            member: self.member,
            format: self.network.format.get(),
        }
    }

    /// The call goes on if Raft drops it, so that a connection that has gone silent is noticed.
    async fn call<C: Call>(&self, call: C) -> Result<C::Reply> {
        let contact = self.network.contact(self.member.0);
        let contact = contact.ok_or_else(|| ErrorCode::NotFound.because("it is no member"))?;
        if contact.calls.get() >= CALLS_MAX {
            return Err(ErrorCode::Busy.because("it has too many calls to answer"));
        }
        contact.calls.update(|calls| calls + 1);
        let reply = <Runtime as openraft::AsyncRuntime>::spawn(async move {
            let reply = contact.link.call(&call).await;
            contact.calls.update(|calls| calls - 1);
            match &reply {
                Ok(_) => contact.heard.set(Some(now())),
                Err(error) => drop(contact.problem.replace(error.to_string())),
            }
            reply
        });
        reply.await.map_err(|gone| ErrorCode::Unavailable.because(gone))?
    }

    /// Sends the entries in as many messages as their size takes.
    async fn append(&self, rpc: AppendEntriesRequest<Types>) -> Result<AppendResult<Types>> {
        let (mut previous, mut rest) = (rpc.prev_log_id, rpc.entries.as_slice());
        loop {
            let joined_to = previous;
            let mut call = AppendCall {
                to: self.envelope(),
                vote: store_vote(rpc.vote),
                previous: previous.map(store_id),
                entries: Vec::new(),
                committed: rpc.leader_commit.map(store_id),
                agreed: self.network.digests.agreed(),
            };
            let mut bytes = 0;
            while bytes < PIECE_BYTES
                && let Some(entry) = rest.split_off_first()
            {
                let encoded = store_entry(entry).encode();
                (bytes, previous) = (bytes + encoded.len(), Some(entry.log_id));
                call.entries.push(encoded.into());
            }
            let reply = self.call(call).await?;
            if let Some(contact) = self.network.contact(self.member.0) {
                contact.problem.replace(reply.alarm);
                contact.supported_level.set(gfs_schema::level::stated(reply.supported_level));
            }
            self.network.digests.hear(self.member.0, reply.digest);
            match (reply.higher, joined_to) {
                (Some(vote), _) => return Ok(Err(AppendError::HigherVote(load_vote(vote)))),
                (None, Some(log_id)) if reply.conflict && joined_to == rpc.prev_log_id => {
                    return Ok(Err(AppendError::Conflict { log_id, hint: None }));
                }
                _ if reply.conflict => {
                    return Err(
                        ErrorCode::Unavailable.because("it has lost entries that it just took")
                    );
                }
                _ if rest.is_empty() => return Ok(Ok(previous)),
                _ => {}
            }
        }
    }

    async fn request_vote(
        &self,
        rpc: VoteRequest<Types>,
        trial: bool,
    ) -> Answer<VoteResponse<Types>> {
        let (vote, last) = (store_vote(rpc.vote), rpc.last_log_id.map(store_id));
        let call = VoteCall {
            to: self.envelope(),
            vote,
            last,
            trial,
            handed_over: rpc.leadership_transfer_from.is_some(),
        };
        let reply = self.call(call).await.map_err(unreachable)?;
        Ok(VoteResponse::new(load_vote(reply.vote), reply.last.map(load_id), reply.granted))
    }

    /// Returns the other master's vote.
    async fn send_checkpoint(&self, vote: Vote, mut parts: Vec<Bytes>) -> Result<Vote> {
        let (to, transfer, mut offset) = (self.envelope(), gfs_host::random(), 0);
        loop {
            parts.retain(|part| !part.is_empty());
            let rest = &mut parts[0];
            let data = rest.split_to(PIECE_BYTES.min(rest.len()));
            let (length, last) = (data.len() as u64, parts.iter().all(Bytes::is_empty));
            let call =
                SendCheckpointCall { to, vote: store_vote(vote), transfer, offset, data, last };
            let theirs = load_vote(self.call(call).await?.vote);
            if offset == 0 {
                tracing::info!(event = "master_checkpoint_sent", to = %to.member, "sending the state");
            }
            if last || theirs > vote {
                return Ok(theirs);
            }
            offset += length;
        }
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Checkpoint;

    async fn append_entries(
        &mut self,
        rpc: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendResult<Types>> {
        Ok(self.append(rpc).await.map_err(unreachable)?)
    }

    async fn vote(&mut self, rpc: VoteRequest<Types>, _: RPCOption) -> Answer<VoteResponse<Types>> {
        self.request_vote(rpc, false).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> Answer<VoteResponse<Types>> {
        self.request_vote(rpc, true).await
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Answer<TransferLeaderResponse<Types>> {
        let call = HandOverCall {
            to: self.envelope(),
            vote: store_vote(*rpc.from_leader()),
            successor: MemberId(*rpc.to_node_id()),
            last: rpc.last_log_id().copied().map(store_id),
        };
        self.call(call).await.map_err(unreachable)?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Checkpoint>,
        cancel: impl Future<Output = ReplicationClosed> + 'static,
        _: RPCOption,
    ) -> std::result::Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let sending = self.send_checkpoint(vote, snapshot.snapshot.stored.parts());
        match select(pin!(cancel), pin!(sending)).await {
            Either::Left((closed, _)) => Err(closed.into()),
            Either::Right((sent, _)) => Ok(SnapshotResponse::new(sent.map_err(unreachable)?)),
        }
    }
}
