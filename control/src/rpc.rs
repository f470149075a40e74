//! The master's capnp-rpc interfaces, as schema/{master,cluster,peer}.capnp describe them.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use gfs_host::net::Stream;
use gfs_schema::cluster::{HeartbeatCall, RegisterCall};
use gfs_schema::cluster_capnp::server_session;
use gfs_schema::limits::HEADER_BYTES_MAX;
use gfs_schema::master::*;
use gfs_schema::master_capnp::{master, session};
use gfs_schema::peer::{
    AppendCall, HandOverCall, HandOverReply, ReadBackupCall, SendCheckpointCall, VoteCall,
};
use gfs_schema::peer_capnp::peer_session;
use gfs_schema::{ErrorCode, Message, Result};
use gfs_wire::rpc::{Bounds, Transport, answer, answer_query};
use tokio::sync::Semaphore;

use crate::leader::Leader;
use crate::seat::Seat;

/// Clients' calls under way, over all connections. A call goes on even if its caller has left.
const CALLS_MAX: usize = 32_768;
/// For large messages that are being received or served.
const MESSAGE_BUDGET_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Service {
    seat: Rc<Seat>,
    /// Its session is for shadow reads.
    shadow: bool,
    /// The backup that its connection is reading.
    backup: Rc<Cell<Option<Bytes>>>,
    calls: Rc<Semaphore>,
    bounds: Bounds,
}

/// One connection's bootstrap capability. Every login gives it the same sessions.
struct Entrance {
    seat: Rc<Seat>,
    session: session::Client,
    shadow_session: session::Client,
    server_session: server_session::Client,
    peer_session: peer_session::Client,
}

impl Service {
    pub fn new(seat: Rc<Seat>) -> Self {
        let budget = Some(Arc::new(Semaphore::new(MESSAGE_BUDGET_BYTES)));
        let bounds = Bounds { message_bytes: HEADER_BYTES_MAX, budget };
        Self {
            seat,
            shadow: false,
            backup: Rc::default(),
            calls: Rc::new(Semaphore::new(CALLS_MAX)),
            bounds,
        }
    }

    pub async fn serve(self, stream: Box<dyn Stream>) {
        let entrance: master::Client = capnp_rpc::new_client(Entrance {
            seat: self.seat.clone(),
            session: capnp_rpc::new_client(self.clone()),
            shadow_session: capnp_rpc::new_client(Self { shadow: true, ..self.clone() }),
            server_session: capnp_rpc::new_client(self.clone()),
            peer_session: capnp_rpc::new_client(Self { backup: Rc::default(), ..self.clone() }),
        });
        Transport::accepted(stream, &[], self.bounds).serve(entrance.client).await;
    }

    fn leader(&self) -> Result<Rc<Leader>> {
        if self.shadow { self.seat.shadow() } else { self.seat.leader() }
    }

    async fn admit<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let slot = self.calls.try_acquire();
        let _slot = slot.map_err(|_| ErrorCode::Busy.because("the master has too many calls"))?;
        work.await
    }
}

impl master::Server for Entrance {
    async fn login(
        self: Rc<Self>,
        _: master::LoginParams,
        mut results: master::LoginResults,
    ) -> capnp::Result<()> {
        match self.seat.leader() {
            Ok(leader) => {
                results.get().set_session(self.session.clone());
                leader.cluster_info().write(results.get().init_cluster());
            }
            Err(refusal) => refusal.write(results.get().init_error()),
        }
        Ok(())
    }

    async fn login_shadow(
        self: Rc<Self>,
        _: master::LoginShadowParams,
        mut results: master::LoginShadowResults,
    ) -> capnp::Result<()> {
        match self.seat.shadow() {
            Ok(standby) => {
                results.get().set_session(self.shadow_session.clone());
                standby.cluster_info().write(results.get().init_cluster());
            }
            Err(refusal) => refusal.write(results.get().init_error()),
        }
        Ok(())
    }

    async fn login_peer(
        self: Rc<Self>,
        _: master::LoginPeerParams,
        mut results: master::LoginPeerResults,
    ) -> capnp::Result<()> {
        results.get().init_session().set_as_capability(self.peer_session.client.hook.add_ref());
        Ok(())
    }

    async fn describe(
        self: Rc<Self>,
        _: master::DescribeParams,
        mut results: master::DescribeResults,
    ) -> capnp::Result<()> {
        DescribeReply { group: self.seat.describe() }.write(results.get());
        Ok(())
    }

    async fn login_server(
        self: Rc<Self>,
        _: master::LoginServerParams,
        mut results: master::LoginServerResults,
    ) -> capnp::Result<()> {
        results.get().set_session(self.server_session.clone());
        Ok(())
    }
}

/// Writes each method of `Session` as `name(its params, its results) |leader, call| body`, after
/// the function that serves them.
macro_rules! methods {
    ($answer:ident: $($name:ident($params:ident, $results:ident) |$leader:ident, $call:ident: $kind:ty| $body:expr;)*) => {$(
        async fn $name(
            self: Rc<Self>,
            params: session::$params,
            results: session::$results,
        ) -> capnp::Result<()> {
            $answer(params, results, |$call: $kind| async move {
                let $leader = &self.leader()?;
                self.admit($leader.while_in_office(async { $body })).await
            })
            .await
        }
    )*};
}

impl session::Server for Service {
    methods! { answer_query:
        stat(StatParams, StatResults) |leader, call: StatCall|
            Ok(StatReply { info: leader.stat(call.node).await? });
        locate(LocateParams, LocateResults) |leader, call: LocateCall|
            leader.locate(call).await;
    }

    // Tasks take turns, so a connection with many long calls holds up no other.
    methods! { answer:
        list(ListParams, ListResults) |leader, call: ListCall|
            leader.list(call).await;
        change(ChangeParams, ChangeResults) |leader, call: ChangeCall|
            leader.change(call).await;
        truncate(TruncateParams, TruncateResults) |leader, call: TruncateCall|
            leader.truncate(call).await.map(|()| TruncateReply {});
        snapshot(SnapshotParams, SnapshotResults) |leader, call: SnapshotCall|
            leader.snapshot(call).await;
        usage(UsageParams, UsageResults) |leader, call: UsageCall|
            leader.usage(call).await;
        find(FindParams, FindResults) |leader, call: FindCall|
            leader.find(call).await;
        lease(LeaseParams, LeaseResults) |leader, call: LeaseCall|
            Ok(LeaseReply { location: leader.lease(call).await? });
        release(ReleaseParams, ReleaseResults) |leader, call: ReleaseCall|
            leader.release(call.handle, call.version).await.map(|()| ReleaseReply {});
        status(StatusParams, StatusResults) |leader, _call: StatusCall|
            Ok(StatusReply { status: leader.status().await? });
        list_trash(ListTrashParams, ListTrashResults) |leader, call: ListTrashCall|
            leader.list_trash(call).await;
        administer(AdministerParams, AdministerResults) |leader, call: AdministerCall|
            leader.administer(call.order).await.map(|()| AdministerReply {});
    }
}

/// These take no place among the calls of clients, so however many clients call, no server is taken for dead.
impl server_session::Server for Service {
    async fn register(
        self: Rc<Self>,
        params: server_session::RegisterParams,
        results: server_session::RegisterResults,
    ) -> capnp::Result<()> {
        answer(
            params,
            results,
            |call: RegisterCall| async move { self.seat.current().register(call) },
        )
        .await
    }

    async fn heartbeat(
        self: Rc<Self>,
        params: server_session::HeartbeatParams,
        results: server_session::HeartbeatResults,
    ) -> capnp::Result<()> {
        answer(
            params,
            results,
            |call: HeartbeatCall| async move { self.seat.heartbeat(call).await },
        )
        .await
    }
}

/// Writes each method of `PeerSession` as `name(its params, its results) |log, call| body`.
macro_rules! peer_methods {
    ($($name:ident($params:ident, $results:ident) |$log:ident, $call:ident: $kind:ty| $body:expr;)*) => {$(
        async fn $name(
            self: Rc<Self>,
            params: peer_session::$params,
            results: peer_session::$results,
        ) -> capnp::Result<()> {
            let $log = self.seat.log.clone();
            answer(params, results, |$call: $kind| async move { $body }).await
        }
    )*};
}

impl peer_session::Server for Service {
    peer_methods! {
        append(AppendParams, AppendResults) |log, call: AppendCall|
            log.append(call).await;
        vote(VoteParams, VoteResults) |log, call: VoteCall|
            log.vote(call).await;
        hand_over(HandOverParams, HandOverResults) |log, call: HandOverCall|
            log.take_over(call).await.map(|()| HandOverReply {});
        send_checkpoint(SendCheckpointParams, SendCheckpointResults) |log, call: SendCheckpointCall|
            log.receive_checkpoint(call).await;
    }

    async fn read_backup(
        self: Rc<Self>,
        params: peer_session::ReadBackupParams,
        results: peer_session::ReadBackupResults,
    ) -> capnp::Result<()> {
        let read = |call: ReadBackupCall| async move {
            self.seat.log.read_backup(call, &self.backup).await
        };
        answer(params, results, read).await
    }
}
