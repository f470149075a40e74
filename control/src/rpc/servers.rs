//! The sessions of chunkservers and of other masters. Their calls take no place among those of clients,
//! so however many clients call, no server is taken for dead.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use gfs_schema::cluster::{HeartbeatCall, RegisterCall};
use gfs_schema::cluster_capnp::server_session;
use gfs_schema::peer::*;
use gfs_schema::peer_capnp::peer_session;
use gfs_wire::rpc::answer;
use gfs_wire::security::Role;

use super::SessionSlot;

pub struct ServerSession {
    slot: SessionSlot,
    /// The backup that it is reading.
    backup: Cell<Option<Bytes>>,
}

impl ServerSession {
    pub(super) fn new(slot: SessionSlot) -> Self {
        Self { slot, backup: Cell::default() }
    }

    /// Guards a reply that has the key to tokens, which may have been drawn while the call was under way.
    fn unless_revoked<T>(&self, reply: gfs_schema::Result<T>) -> gfs_schema::Result<T> {
        let state = self.slot.0.member().log().state();
        match &self.slot.0.peer {
            Some(peer) if state.revoked().contains(&peer.id) => {
                Err(gfs_wire::token::denied("the credential has been revoked"))
            }
            _ => reply,
        }
    }
}

/// Writes each method of `interface` as `name(its params, its results) "name in the log" role |session, member, call| body`.
macro_rules! methods {
    ($interface:ident: $($name:ident($params:ident, $results:ident) $logged:literal $role:ident |$this:ident, $member:ident, $call:ident: $kind:ty| $body:expr;)*) => {
        impl $interface::Server for ServerSession {$(
            async fn $name(
                self: Rc<Self>,
                params: $interface::$params,
                results: $interface::$results,
            ) -> capnp::Result<()> {
                answer(params, results, |$call: $kind| async move {
                    let ($this, $member) = (&*self, self.slot.0.member());
                    let mut entry = self.slot.0.source.begin($logged, Default::default());
                    let outcome = match self.slot.0.permits(&[Role::$role]) {
                        Ok(()) => $body,
                        Err(refusal) => Err(refusal),
                    };
                    entry.end(&outcome);
                    outcome
                })
                .await
            }
        )*}
    };
}

methods! { server_session:
    register(RegisterParams, RegisterResults) "register" Chunkserver |it, member, call: RegisterCall|
        it.unless_revoked(member.register(call));
    heartbeat(HeartbeatParams, HeartbeatResults) "heartbeat" Chunkserver |it, member, call: HeartbeatCall|
        it.unless_revoked(member.heartbeat(call).await);
}

methods! { peer_session:
    append(AppendParams, AppendResults) "replicate" Master |_it, member, call: AppendCall|
        member.log().append(call).await;
    vote(VoteParams, VoteResults) "vote" Master |_it, member, call: VoteCall|
        member.log().vote(call).await;
    hand_over(HandOverParams, HandOverResults) "handOver" Master |_it, member, call: HandOverCall|
        member.log().take_over(call).await.map(|()| HandOverReply {});
    send_checkpoint(SendCheckpointParams, SendCheckpointResults) "sendCheckpoint" Master |_it, member, call: SendCheckpointCall|
        member.log().receive_checkpoint(call).await;
    read_backup(ReadBackupParams, ReadBackupResults) "readBackup" Admin |it, member, call: ReadBackupCall|
        member.log().read_backup(call, &it.backup).await;
    read_requests(ReadRequestsParams, ReadRequestsResults) "requests" Admin |it, _member, _call: ReadRequestsCall|
        Ok(ReadRequestsReply { lines: it.slot.0.service.requests.latest() });
}
