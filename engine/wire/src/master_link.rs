//! A session with whichever master answers, made again when it breaks.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use capnp::capability::Client;
use futures::channel::oneshot;
use gfs_host::{Task, net, timeout};
use gfs_schema::master::ClusterInfo;
use gfs_schema::master_capnp::master;
use gfs_schema::{Call, Error, ErrorCode, Message, Result};
use tokio::sync::{Notify, Semaphore};

use crate::SILENT_TICKS_MAX;
use crate::rpc::{self, Bounds, Transport};

/// Well inside what a master allows one connection.
const CALLS_MAX: usize = 256;
const REPLY_BYTES_MAX: usize = 32 << 20;

#[derive(Clone)]
pub struct MasterLink(Rc<Link>);

struct Link {
    addresses: Vec<String>,
    as_server: bool,
    patience: Cell<Duration>,
    /// The address to try first.
    next: Cell<usize>,
    session: RefCell<Option<Rc<Session>>>,
    /// Those who wait for the one login that is under way.
    waiting: RefCell<Vec<oneshot::Sender<Result<Rc<Session>>>>>,
    calls: Semaphore,
}

struct Session {
    address: String,
    transport: Transport,
    bootstrap: master::Client,
    capability: Client,
    cluster: ClusterInfo,
    pinging: Rc<Cell<bool>>,
    ended: Notify,
    _carrier: Task,
}

fn unavailable(address: &str, cause: impl Display) -> Error {
    ErrorCode::Unavailable.because(cause).about(format_args!("master {address}"))
}

impl MasterLink {
    /// A client's link. A master that is silent for `patience` is given up.
    pub fn client(addresses: Vec<String>, patience: Duration) -> Self {
        Self::new(addresses, patience, false)
    }

    /// A chunkserver's link.
    pub fn server(addresses: Vec<String>, patience: Duration) -> Self {
        Self::new(addresses, patience, true)
    }

    fn new(addresses: Vec<String>, patience: Duration, as_server: bool) -> Self {
        Self(Rc::new(Link {
            addresses,
            as_server,
            patience: Cell::new(patience),
            next: Cell::new(0),
            session: RefCell::new(None),
            waiting: RefCell::default(),
            calls: Semaphore::new(CALLS_MAX),
        }))
    }

    pub fn set_timeout(&self, patience: Duration) {
        self.0.patience.set(patience);
    }

    /// What the master said at the last login.
    pub async fn cluster(&self) -> Result<ClusterInfo> {
        Ok(self.session().await?.cluster)
    }

    /// One attempt. It waits as long as the master shows signs of life.
    pub async fn call<C: Call>(&self, call: &C) -> Result<C::Reply> {
        let _slot = self.0.calls.acquire().await;
        let session = self.session().await?;
        let reply = rpc::call(&session.capability, call);
        let outcome = session.wait(reply, self.0.patience.get()).await;
        let moved = |reply: &Result<_>| matches!(reply, Err(e) if e.code == ErrorCode::NotLeader);
        if outcome.as_ref().map_or(true, moved) {
            self.0.leave(&session);
        }
        outcome?
    }

    async fn session(&self) -> Result<Rc<Session>> {
        let link = &self.0;
        if let Some(session) = link.session.borrow().as_ref().filter(|s| s.transport.is_open()) {
            return Ok(session.clone());
        }
        let (waiter, login) = oneshot::channel();
        link.waiting.borrow_mut().push(waiter);
        if link.waiting.borrow().len() == 1 {
            let link = link.clone();
            gfs_host::spawn(async move {
                let outcome = link.log_in_anywhere().await.map(Rc::new);
                link.session.replace(outcome.clone().ok());
                for waiter in link.waiting.take() {
                    let _ = waiter.send(outcome.clone());
                }
            });
        }
        login.await.unwrap_or_else(|_| Err(ErrorCode::Unavailable.because("the client stopped")))
    }
}

impl Link {
    fn leave(&self, session: &Rc<Session>) {
        session.transport.hang_up();
        session.ended.notify_waiters();
        if self.session.borrow_mut().take_if(|current| Rc::ptr_eq(current, session)).is_some() {
            self.next.update(|next| next + 1);
        }
    }

    /// Tries each address once. The error names them all.
    async fn log_in_anywhere(&self) -> Result<Session> {
        let mut failure: Option<Error> = None;
        for _ in &self.addresses {
            let address = &self.addresses[self.next.get() % self.addresses.len()];
            let patience = self.patience.get();
            let mut error = match timeout(patience, self.log_in(address)).await {
                Ok(Ok(Ok(session))) => return Ok(session),
                Ok(Ok(Err(refusal))) => refusal.about(format_args!("master {address}")),
                Ok(Err(broken)) => unavailable(address, describe(&broken)),
                Err(_) => unavailable(address, format_args!("no answer for {patience:?}")),
            };
            if let Some(earlier) = failure {
                error.message = format!("{earlier}; {error}");
            }
            failure = Some(error);
            self.next.update(|next| next + 1);
        }
        Err(failure.unwrap_or_else(|| ErrorCode::Invalid.because("no master address was given")))
    }

    async fn log_in(&self, address: &str) -> capnp::Result<Result<Session>> {
        let stream = net::connect(address).await;
        let stream = stream.map_err(|error| capnp::Error::disconnected(error.to_string()))?;
        let bounds = Bounds { message_bytes: REPLY_BYTES_MAX, budget: None };
        let transport = Transport::connected(stream, bounds);
        let (bootstrap, carrier) = transport.bootstrap::<master::Client>();
        let (capability, cluster) = if self.as_server {
            let response = bootstrap.login_server_request().send().promise.await?;
            let reply = response.get()?;
            if reply.has_error() {
                return Ok(Err(Error::read(reply.get_error()?)?));
            }
            (reply.get_session()?.client, ClusterInfo::default())
        } else {
            let response = bootstrap.login_request().send().promise.await?;
            let reply = response.get()?;
            if reply.has_error() {
                return Ok(Err(Error::read(reply.get_error()?)?));
            }
            (reply.get_session()?.client, ClusterInfo::read(reply.get_cluster()?)?)
        };
        Ok(Ok(Session {
            address: address.to_owned(),
            transport,
            bootstrap,
            capability,
            cluster,
            pinging: Rc::default(),
            ended: Notify::new(),
            _carrier: carrier,
        }))
    }
}

fn describe(error: &capnp::Error) -> String {
    match error.kind {
        capnp::ErrorKind::Unimplemented => "this is not a gfs master of this version".into(),
        _ if error.extra.is_empty() => error.to_string(),
        _ => error.extra.clone(),
    }
}

impl Session {
    async fn wait<T>(
        &self,
        reply: impl Future<Output = capnp::Result<T>>,
        patience: Duration,
    ) -> Result<T> {
        let (reply, ended) = (pin!(reply), pin!(self.ended.notified()));
        let mut either = futures::future::select(reply, ended);
        let mut silent_ticks = 0;
        while silent_ticks < SILENT_TICKS_MAX {
            let before = self.transport.receives();
            match timeout(patience / SILENT_TICKS_MAX, &mut either).await {
                Ok(futures::future::Either::Left((reply, _))) => {
                    return reply.map_err(|error| unavailable(&self.address, describe(&error)));
                }
                Err(_) if self.transport.is_open() => {}
                _ => return Err(unavailable(&self.address, "the connection was closed")),
            }
            silent_ticks = if self.transport.receives() == before { silent_ticks + 1 } else { 0 };
            self.ping();
        }
        tracing::debug!(event = "master_silent", address = self.address);
        Err(unavailable(&self.address, format_args!("no answer for {patience:?}")))
    }

    /// Has the master say something. A login is the cheapest call that it has.
    fn ping(&self) {
        if !self.pinging.replace(true) {
            let (reply, pinging) = (self.bootstrap.login_request().send(), self.pinging.clone());
            gfs_host::spawn(async move {
                let _ = reply.promise.await;
                pinging.set(false);
            });
        }
    }
}
