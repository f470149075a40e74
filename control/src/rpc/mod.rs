//! The master's capnp-rpc interfaces, as schema/{master,cluster,peer}.capnp describe them.
//! This file decides who may have which session.

mod describe;
mod servers;
mod session;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use gfs_host::net::Stream;
use gfs_schema::common::User;
use gfs_schema::common_capnp::user;
use gfs_schema::limits::HEADER_BYTES_MAX;
use gfs_schema::master::{ClusterInfo, DescribeReply};
use gfs_schema::master_capnp::{master, session as client_session};
use gfs_schema::peer_capnp::peer_session;
use gfs_schema::{ErrorCode, Message, Result};
use gfs_wire::Pass;
use gfs_wire::requests::{RequestLog, Source};
use gfs_wire::rpc::{Bounds, Transport};
use gfs_wire::security::{Peer, Role};
use tokio::sync::Semaphore;

use crate::member::Member;
use crate::visitor::Visitor;
use servers::ServerSession;
use session::Session;

/// Clients' calls under way, over all connections. A call goes on even if its caller has left.
const CALLS_MAX: usize = 32_768;
/// The memory for large messages that are being received or served.
const MESSAGE_BUDGET_BYTES: usize = 64 << 20;
/// What the calls of one caller may hold. That allows it about 4,000 small ones.
pub const CALLER_BYTES: usize = 8 << 20;
const SESSIONS_PER_CONNECTION_MAX: usize = 256;

pub struct Service {
    member: Rc<Member>,
    requests: Arc<RequestLog>,
    calls: Semaphore,
    bounds: Bounds,
}

/// What the sessions of one connection share.
struct Connection {
    service: Rc<Service>,
    peer: Peer,
    pass: Arc<Pass>,
    source: Rc<Source>,
    sessions: Cell<usize>,
}

/// Counts as one of a connection's sessions until it is dropped.
struct SessionSlot(Rc<Connection>);

impl Drop for SessionSlot {
    fn drop(&mut self) {
        self.0.sessions.update(|count| count - 1);
    }
}

/// The bootstrap capability.
struct Bootstrap(Rc<Connection>);

impl Service {
    pub fn new(member: Rc<Member>, requests: Arc<RequestLog>) -> Rc<Self> {
        let budget = Some(Arc::new(Semaphore::new(MESSAGE_BUDGET_BYTES)));
        let bounds = Bounds { message_bytes: HEADER_BYTES_MAX, budget };
        Rc::new(Self { member, requests, calls: Semaphore::new(CALLS_MAX), bounds })
    }

    pub async fn serve(self: Rc<Self>, stream: Box<dyn Stream>, pass: Arc<Pass>) {
        let host = stream.peer_host();
        let (stream, peer) = match pass
            .until_evicted(self.member.log().security().accept(stream))
            .await
        {
            Some(Ok(accepted)) => accepted,
            Some(Err(error)) => return tracing::debug!(event = "connection_refused", host, %error),
            None => return,
        };
        pass.identify(&peer);
        let transport = Transport::accepted(stream, &[], self.bounds.clone(), Some(pass.clone()));
        let source = self.requests.source(0, host, peer.clone());
        let connection = Connection { service: self, peer, pass, source, sessions: Cell::new(0) };
        let bootstrap: master::Client = capnp_rpc::new_client(Bootstrap(Rc::new(connection)));
        transport.serve(bootstrap.client).await;
    }
}

impl Connection {
    fn member(&self) -> &Member {
        &self.service.member
    }

    fn permits(&self, roles: &[Role]) -> Result<()> {
        self.member().log().security().permits(&self.peer, roles)
    }
}

impl Bootstrap {
    /// Notes a login in the request log.
    fn log_in<T>(
        &self,
        name: &'static str,
        enter: impl FnOnce(SessionSlot) -> Result<T>,
    ) -> Result<T> {
        let mut entry = self.0.source.begin(name, Default::default());
        self.0.sessions.update(|count| count + 1);
        let slot = SessionSlot(self.0.clone());
        let outcome = match self.0.sessions.get() {
            ..=SESSIONS_PER_CONNECTION_MAX => enter(slot),
            _ => Err(ErrorCode::TooLarge.because("the connection has too many sessions")),
        };
        entry.end(&outcome);
        outcome
    }

    fn log_in_client(
        &self,
        user: Option<capnp::Result<user::Reader<'_>>>,
        shadow: bool,
    ) -> capnp::Result<Result<(client_session::Client, ClusterInfo)>> {
        let user = user.map(|user| User::read(user?)).transpose()?;
        Ok(self.log_in("login", |slot| {
            let visitor = Visitor::new(self.0.peer.clone(), user)?;
            let session = Session::new(slot, visitor, shadow);
            let cluster = session.cluster_info()?;
            Ok((capnp_rpc::new_client(session), cluster))
        }))
    }

    fn log_in_server(&self, name: &'static str, roles: &[Role]) -> Result<ServerSession> {
        self.log_in(name, |slot| {
            self.0.permits(roles)?;
            self.0.pass.keep();
            Ok(ServerSession::new(slot))
        })
    }
}

/// The two logins of clients have results of the same shape, and of different types.
macro_rules! client_login {
    ($name:ident($params:ident, $results:ident), shadow: $shadow:literal) => {
        async fn $name(
            self: Rc<Self>,
            params: master::$params,
            mut results: master::$results,
        ) -> capnp::Result<()> {
            let params = params.get()?;
            match self.log_in_client(params.has_user().then(|| params.get_user()), $shadow)? {
                Ok((session, cluster)) => {
                    results.get().set_session(session);
                    cluster.write(results.get().init_cluster());
                }
                Err(refusal) => refusal.write(results.get().init_error()),
            }
            Ok(())
        }
    };
}

impl master::Server for Bootstrap {
    client_login!(login(LoginParams, LoginResults), shadow: false);
    client_login!(login_shadow(LoginShadowParams, LoginShadowResults), shadow: true);

    async fn login_peer(
        self: Rc<Self>,
        _: master::LoginPeerParams,
        mut results: master::LoginPeerResults,
    ) -> capnp::Result<()> {
        match self.log_in_server("loginPeer", &[Role::Master, Role::Admin]) {
            Ok(session) => {
                let session: peer_session::Client = capnp_rpc::new_client(session);
                results.get().init_session().set_as_capability(session.client.hook);
            }
            Err(refusal) => refusal.write(results.get().init_error()),
        }
        Ok(())
    }

    async fn login_server(
        self: Rc<Self>,
        _: master::LoginServerParams,
        mut results: master::LoginServerResults,
    ) -> capnp::Result<()> {
        match self.log_in_server("loginServer", &[Role::Chunkserver]) {
            Ok(session) => results.get().set_session(capnp_rpc::new_client(session)),
            Err(refusal) => refusal.write(results.get().init_error()),
        }
        Ok(())
    }

    async fn describe(
        self: Rc<Self>,
        _: master::DescribeParams,
        mut results: master::DescribeResults,
    ) -> capnp::Result<()> {
        DescribeReply { group: self.0.member().describe() }.write(results.get());
        Ok(())
    }
}
