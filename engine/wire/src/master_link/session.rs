//! One connection to one master: logging in, and telling a slow call from a silent master.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use capnp::capability::Client;
use futures::future::{Either, join, select};
use gfs_host::{Instant, Task, now, timeout};
use gfs_schema::common::User;
use gfs_schema::master::{ClusterInfo, DescribeCall, DescribeReply};
use gfs_schema::master_capnp::master;
use gfs_schema::peer_capnp::peer_session;
use gfs_schema::{Call, Error, ErrorCode, Message, Result};
use tokio::sync::Notify;

use super::search::KnownGroup;
use crate::rpc::{self, Bounds, Transport};
use crate::security::{Role, failure};
use crate::{SILENT_TICKS_MAX, Security};

const REPLY_BYTES_MAX: usize = 32 << 20;
/// A client that is in use asks this often who the masters are.
const REFRESH_AFTER: Duration = Duration::from_secs(5);

/// What a caller logs in as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoginKind {
    Client,
    Shadow,
    OneShadow,
    Server,
    Peer,
}

impl LoginKind {
    /// Whether it goes to other masters than those that were named.
    pub fn may_try_others(self) -> bool {
        matches!(self, Self::Client | Self::Shadow)
    }
}

/// Who logs in.
#[derive(Clone, Default)]
pub struct Login {
    pub security: Security,
    /// Whom the credential acts for, if not for itself.
    pub user: Option<User>,
}

impl From<Security> for Login {
    fn from(security: Security) -> Self {
        Self { security, user: None }
    }
}

pub struct Session {
    pub address: String,
    pub cluster: ClusterInfo,
    kind: LoginKind,
    transport: Transport,
    bootstrap: master::Client,
    capability: Client,
    known: Rc<RefCell<KnownGroup>>,
    pinging: Rc<Cell<bool>>,
    pinged: Cell<Instant>,
    ended: Notify,
    _carrier: Task,
}

pub fn unavailable(address: &str, cause: impl Display) -> Error {
    ErrorCode::Unavailable.because(cause).about(format_args!("master {address}"))
}

fn broken(address: &str, error: &capnp::Error) -> Error {
    match error.kind {
        capnp::ErrorKind::Unimplemented => {
            unavailable(address, "this is not a gfs master of this version")
        }
        _ if error.extra.is_empty() => unavailable(address, error),
        _ => unavailable(address, &error.extra),
    }
}

async fn send_login(
    master: &master::Client,
    kind: LoginKind,
    user: Option<&User>,
) -> capnp::Result<Result<(Client, ClusterInfo)>> {
    macro_rules! send {
        ($request:ident as $user:ident, |$reply:ident| $entered:expr) => {{
            let mut request = master.$request();
            $user.into_iter().for_each(|user| user.write(request.get().init_user()));
            send!(request, |$reply| $entered)
        }};
        ($request:expr, |$reply:ident| $entered:expr) => {{
            let response = $request.send().promise.await?;
            let $reply = response.get()?;
            if $reply.has_error() { Err(Error::read($reply.get_error()?)?) } else { Ok($entered) }
        }};
    }
    Ok(match kind {
        LoginKind::Client => send!(login_request as user, |reply| {
            (reply.get_session()?.client, ClusterInfo::read(reply.get_cluster()?)?)
        }),
        LoginKind::Shadow | LoginKind::OneShadow => send!(login_shadow_request as user, |reply| {
            (reply.get_session()?.client, ClusterInfo::read(reply.get_cluster()?)?)
        }),
        LoginKind::Server => send!(master.login_server_request(), |reply| {
            (reply.get_session()?.client, ClusterInfo::default())
        }),
        LoginKind::Peer => send!(master.login_peer_request(), |reply| {
            let session: peer_session::Client = reply.get_session().get_as_capability()?;
            (session.client, ClusterInfo::default())
        }),
    })
}

impl Session {
    /// A master that refuses still adds to `known`.
    pub async fn log_in(
        address: &str,
        kind: LoginKind,
        login: &Login,
        known: Rc<RefCell<KnownGroup>>,
    ) -> Result<Self> {
        let named = |error: Error| error.about(format_args!("master {address}"));
        let stream = login.security.connect(address, Role::Master).await;
        let stream = stream.map_err(|error| named(failure(&error)))?;
        let bounds = Bounds { message_bytes: REPLY_BYTES_MAX, budget: None };
        let transport = Transport::connected(stream, bounds);
        let (bootstrap, carrier) = transport.bootstrap::<master::Client>();
        let described = rpc::call(&bootstrap.client, &DescribeCall {});
        let (described, entered) =
            join(described, send_login(&bootstrap, kind, login.user.as_ref())).await;
        if let Ok(Ok(DescribeReply { group })) = described {
            known.borrow_mut().learn(address, group);
        }
        let cut = |error| transport.refusal().map_or_else(|| broken(address, &error), named);
        let (capability, cluster) = entered.map_err(cut)?.map_err(named)?;
        Ok(Self {
            address: address.to_owned(),
            cluster,
            kind,
            transport,
            bootstrap,
            capability,
            known,
            pinging: Rc::default(),
            pinged: Cell::new(now()),
            ended: Notify::new(),
            _carrier: carrier,
        })
    }

    pub fn is_open(&self) -> bool {
        self.transport.is_open()
    }

    pub fn end(&self) {
        self.transport.hang_up();
        self.ended.notify_waiters();
    }

    pub fn describe(&self) -> impl Future<Output = capnp::Result<Result<DescribeReply>>> + use<> {
        rpc::call(&self.bootstrap.client, &DescribeCall {})
    }

    pub fn call<C: Call>(
        &self,
        call: &C,
    ) -> impl Future<Output = capnp::Result<Result<C::Reply>>> + use<C> {
        if self.kind.may_try_others() && self.pinged.get().elapsed() > REFRESH_AFTER {
            self.ping();
        }
        rpc::call(&self.capability, call)
    }

    pub async fn wait<T>(
        &self,
        reply: impl Future<Output = capnp::Result<T>>,
        patience: Duration,
    ) -> Result<T> {
        let (reply, ended) = (pin!(reply), pin!(self.ended.notified()));
        let mut either = select(reply, ended);
        let mut silent_ticks = 0;
        while silent_ticks < SILENT_TICKS_MAX {
            let before = self.transport.receives();
            match timeout(patience / SILENT_TICKS_MAX, &mut either).await {
                Ok(Either::Left((reply, _))) => {
                    return reply.map_err(|error| broken(&self.address, &error));
                }
                Err(_) if self.is_open() => {}
                _ => return Err(unavailable(&self.address, "the connection was closed")),
            }
            silent_ticks = if self.transport.receives() == before { silent_ticks + 1 } else { 0 };
            self.ping();
        }
        tracing::debug!(event = "master_silent", address = self.address);
        Err(unavailable(&self.address, format_args!("no answer for {patience:?}")))
    }

    /// Has the master say something.
    fn ping(&self) {
        if self.pinging.replace(true) {
            return;
        }
        self.pinged.set(now());
        let (reply, pinging) = (self.describe(), self.pinging.clone());
        let (address, known) = (self.address.clone(), self.known.clone());
        gfs_host::spawn(async move {
            if let Ok(Ok(DescribeReply { group })) = reply.await {
                known.borrow_mut().learn(&address, group);
            }
            pinging.set(false);
        });
    }
}
