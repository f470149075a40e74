//! One connection to one master: logging in, and telling a slow call from a silent master.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use capnp::capability::Client;
use futures::future::{Either, join, select};
use gfs_host::{Instant, Task, net, now, timeout};
use gfs_schema::master::{ClusterInfo, DescribeCall, DescribeReply};
use gfs_schema::master_capnp::master;
use gfs_schema::peer_capnp::peer_session;
use gfs_schema::{Call, Error, ErrorCode, Message, Result};
use tokio::sync::Notify;

use super::search::Hearsay;
use crate::SILENT_TICKS_MAX;
use crate::rpc::{self, Bounds, Transport};

const REPLY_BYTES_MAX: usize = 32 << 20;
/// A client that is in use asks this often who the masters are.
const REFRESH_AFTER: Duration = Duration::from_secs(5);

/// What a caller logs in as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Client,
    Shadow,
    Server,
    Peer,
}

impl Door {
    /// Whether it goes to other masters than those that were named.
    pub fn roams(self) -> bool {
        matches!(self, Self::Client | Self::Shadow)
    }
}

pub struct Session {
    pub address: String,
    pub cluster: ClusterInfo,
    door: Door,
    transport: Transport,
    bootstrap: master::Client,
    capability: Client,
    hearsay: Rc<RefCell<Hearsay>>,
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

async fn enter(
    master: &master::Client,
    door: Door,
) -> capnp::Result<Result<(Client, ClusterInfo)>> {
    macro_rules! send {
        ($request:ident, |$reply:ident| $entered:expr) => {{
            let response = master.$request().send().promise.await?;
            let $reply = response.get()?;
            if $reply.has_error() { Err(Error::read($reply.get_error()?)?) } else { Ok($entered) }
        }};
    }
    Ok(match door {
        Door::Client => send!(login_request, |reply| {
            (reply.get_session()?.client, ClusterInfo::read(reply.get_cluster()?)?)
        }),
        Door::Shadow => send!(login_shadow_request, |reply| {
            (reply.get_session()?.client, ClusterInfo::read(reply.get_cluster()?)?)
        }),
        Door::Server => send!(login_server_request, |reply| {
            (reply.get_session()?.client, ClusterInfo::default())
        }),
        Door::Peer => send!(login_peer_request, |reply| {
            let session: peer_session::Client = reply.get_session().get_as_capability()?;
            (session.client, ClusterInfo::default())
        }),
    })
}

impl Session {
    /// A master that refuses still adds to `hearsay`.
    pub async fn log_in(address: &str, door: Door, hearsay: Rc<RefCell<Hearsay>>) -> Result<Self> {
        let stream = net::connect(address).await.map_err(|error| unavailable(address, error))?;
        let bounds = Bounds { message_bytes: REPLY_BYTES_MAX, budget: None };
        let transport = Transport::connected(stream, bounds);
        let (bootstrap, carrier) = transport.bootstrap::<master::Client>();
        let described = rpc::call(&bootstrap.client, &DescribeCall {});
        let (described, entered) = join(described, enter(&bootstrap, door)).await;
        if let Ok(Ok(DescribeReply { group })) = described {
            hearsay.borrow_mut().learn(address, group);
        }
        let entered = entered.map_err(|error| broken(address, &error))?;
        let (capability, cluster) =
            entered.map_err(|refusal| refusal.about(format_args!("master {address}")))?;
        Ok(Self {
            address: address.to_owned(),
            cluster,
            door,
            transport,
            bootstrap,
            capability,
            hearsay,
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
        if self.door.roams() && self.pinged.get().elapsed() > REFRESH_AFTER {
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
        let (address, hearsay) = (self.address.clone(), self.hearsay.clone());
        gfs_host::spawn(async move {
            if let Ok(Ok(DescribeReply { group })) = reply.await {
                hearsay.borrow_mut().learn(&address, group);
            }
            pinging.set(false);
        });
    }
}
