//! The master's capnp-rpc interfaces, as schema/master.capnp and cluster.capnp describe them.

use std::rc::Rc;
use std::sync::Arc;

use gfs_host::net::Stream;
use gfs_schema::cluster::{HeartbeatCall, RegisterCall};
use gfs_schema::cluster_capnp::server_session;
use gfs_schema::limits::HEADER_BYTES_MAX;
use gfs_schema::master::*;
use gfs_schema::master_capnp::{master, session};
use gfs_schema::{ErrorCode, Message, Result};
use gfs_wire::rpc::{Bounds, Transport, answer};
use tokio::sync::Semaphore;

use crate::leader::Leader;

/// Clients' calls under way, over all connections. A call goes on even if its caller has left.
const CALLS_MAX: usize = 32_768;
/// For large messages that are being received or served.
const MESSAGE_BUDGET_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Service {
    leader: Rc<Leader>,
    calls: Rc<Semaphore>,
    bounds: Bounds,
}

/// One connection's bootstrap capability. Every login gives it the same sessions.
struct Entrance {
    leader: Rc<Leader>,
    session: session::Client,
    server_session: server_session::Client,
}

impl Service {
    pub fn new(leader: Rc<Leader>) -> Self {
        let budget = Some(Arc::new(Semaphore::new(MESSAGE_BUDGET_BYTES)));
        let bounds = Bounds { message_bytes: HEADER_BYTES_MAX, budget };
        Self { leader, calls: Rc::new(Semaphore::new(CALLS_MAX)), bounds }
    }

    pub async fn serve(self, stream: Box<dyn Stream>) {
        let entrance: master::Client = capnp_rpc::new_client(Entrance {
            leader: self.leader.clone(),
            session: capnp_rpc::new_client(self.clone()),
            server_session: capnp_rpc::new_client(self.clone()),
        });
        Transport::accepted(stream, &[], self.bounds).serve(entrance.client).await;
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
        results.get().set_session(self.session.clone());
        self.leader.cluster_info().write(results.get().init_cluster());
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

/// Writes each method of `Session` as `name(its params, its results) |leader, call| body`.
macro_rules! methods {
    ($($name:ident($params:ident, $results:ident) |$leader:ident, $call:ident: $kind:ty| $body:expr;)*) => {$(
        async fn $name(
            self: Rc<Self>,
            params: session::$params,
            results: session::$results,
        ) -> capnp::Result<()> {
            answer(params, results, |$call: $kind| async move {
                let $leader = &self.leader;
                self.admit(async { $body }).await
            })
            .await
        }
    )*};
}

impl session::Server for Service {
    methods! {
        stat(StatParams, StatResults) |leader, call: StatCall|
            Ok(StatReply { info: leader.stat(call.node).await? });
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
        locate(LocateParams, LocateResults) |leader, call: LocateCall|
            leader.locate(call).await;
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

/// These wait for nothing, so however many clients call, no server is taken for dead.
impl server_session::Server for Service {
    async fn register(
        self: Rc<Self>,
        params: server_session::RegisterParams,
        results: server_session::RegisterResults,
    ) -> capnp::Result<()> {
        answer(params, results, |call: RegisterCall| async move { self.leader.register(call) })
            .await
    }

    async fn heartbeat(
        self: Rc<Self>,
        params: server_session::HeartbeatParams,
        results: server_session::HeartbeatResults,
    ) -> capnp::Result<()> {
        answer(params, results, |call: HeartbeatCall| async move { self.leader.heartbeat(call) })
            .await
    }
}
