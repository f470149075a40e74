//! A session with the right master, made again when it breaks.

mod search;
mod session;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::channel::oneshot;
use gfs_schema::master::{ClusterInfo, Group};
use gfs_schema::{Call, ErrorCode, Result};
use tokio::sync::Semaphore;

use search::Search;
pub use session::Login;
use session::{LoginKind, Session};

use crate::Security;

/// Well inside what a master allows one connection.
const CALLS_MAX: usize = 256;

#[derive(Clone)]
pub struct MasterLink(Rc<Link>);

struct Link {
    search: Search,
    patience: Cell<Duration>,
    session: RefCell<Option<Rc<Session>>>,
    /// Those who wait for the one login that is under way.
    waiting: RefCell<Vec<oneshot::Sender<Result<Rc<Session>>>>>,
    calls: Semaphore,
}

impl MasterLink {
    /// A client's link, which follows the leader. A master that is silent for `patience` is given
    /// up.
    pub fn client(addresses: Vec<String>, patience: Duration, login: impl Into<Login>) -> Self {
        Self::new(addresses, patience, LoginKind::Client, login.into())
    }

    /// A client's link for shadow reads, to any member.
    pub fn shadow(addresses: Vec<String>, patience: Duration, login: impl Into<Login>) -> Self {
        Self::new(addresses, patience, LoginKind::Shadow, login.into())
    }

    /// A client's link to one master, whether or not that leads.
    pub fn only_at(address: String, patience: Duration, security: Security) -> Self {
        Self::new(vec![address], patience, LoginKind::OneShadow, security.into())
    }

    /// A chunkserver's link to one master, whether or not that leads.
    pub fn server(addresses: Vec<String>, patience: Duration, security: Security) -> Self {
        Self::new(addresses, patience, LoginKind::Server, security.into())
    }

    /// A master's or an administrator's link to one master.
    pub fn peer(address: String, patience: Duration, security: Security) -> Self {
        Self::new(vec![address], patience, LoginKind::Peer, security.into())
    }

    fn new(addresses: Vec<String>, patience: Duration, kind: LoginKind, login: Login) -> Self {
        Self(Rc::new(Link {
            search: Search::new(addresses, kind, login),
            patience: Cell::new(patience),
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

    /// The address that is in use.
    pub async fn address(&self) -> Result<String> {
        Ok(self.session().await?.address.clone())
    }

    /// Asks the master who it is, and what it knows of the others.
    pub async fn group(&self) -> Result<Group> {
        Ok(self.attempt(Session::describe).await?.group)
    }

    /// One attempt. It waits as long as the master shows signs of life.
    pub async fn call<C: Call>(&self, call: &C) -> Result<C::Reply> {
        self.attempt(|session| session.call(call)).await
    }

    async fn attempt<T, F: Future<Output = capnp::Result<Result<T>>>>(
        &self,
        send: impl FnOnce(&Session) -> F,
    ) -> Result<T> {
        let _slot = self.0.calls.acquire().await;
        let session = self.session().await?;
        let outcome = session.wait(send(&session), self.0.patience.get()).await;
        match &outcome {
            Err(_) => self.0.leave(&session, ""),
            Ok(Err(error)) if error.code == ErrorCode::NotLeader => {
                self.0.leave(&session, &error.leader);
                return Err(error.clone().about(format_args!("master {}", session.address)));
            }
            Ok(_) => {}
        }
        outcome?
    }

    async fn session(&self) -> Result<Rc<Session>> {
        if let Some(session) = self.0.session.borrow().as_ref().filter(|it| it.is_open()) {
            return Ok(session.clone());
        }
        let stopped = |_| Err(ErrorCode::Unavailable.because("the client stopped"));
        self.log_in().await.unwrap_or_else(stopped)
    }

    /// Joins the login that is under way, or starts one.
    fn log_in(&self) -> oneshot::Receiver<Result<Rc<Session>>> {
        let (waiter, login) = oneshot::channel();
        self.0.waiting.borrow_mut().push(waiter);
        if self.0.waiting.borrow().len() == 1 {
            let link = self.0.clone();
            gfs_host::spawn(async move {
                let outcome = link.search.log_in(link.patience.get()).await.map(Rc::new);
                link.session.replace(outcome.clone().ok());
                for waiter in link.waiting.take() {
                    gfs_host::reply(waiter, outcome.clone());
                }
            });
        }
        login
    }
}

impl Link {
    fn leave(&self, session: &Rc<Session>, leader: &str) {
        session.end();
        if self.session.borrow_mut().take_if(|current| Rc::ptr_eq(current, session)).is_some() {
            self.search.move_on(&session.address, leader);
        }
    }
}
