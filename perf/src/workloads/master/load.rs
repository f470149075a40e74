//! Many callers at once, on bare capnp-rpc connections, so that every kind of call and the baseline
//! pay the same for their client.

use std::cell::{Cell, RefCell};
use std::process::Command;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};
use capnp::capability::Client;
use futures::future::try_join_all;
use gfs_cluster::{Port, ServerProcess};
use gfs_host::Task;
use gfs_schema::master::{ChangeCall, LocateCall, NodeRef, StatCall};
use gfs_schema::master_capnp::master;
use gfs_schema::{Error, Retry};
use gfs_wire::rpc::{Transport, call};
use serde::Serialize;

use super::group::{Caller, Requests};
use super::{empty, fill};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Empty,
    Stat,
    Locate,
    Create,
}

struct Connection {
    bootstrap: master::Client,
    _carrier: Task,
}

async fn connect(address: &str) -> Result<Connection> {
    let transport = Transport::connected(gfs_host::net::connect(address).await?, empty::bounds());
    let (bootstrap, _carrier) = transport.bootstrap();
    Ok(Connection { bootstrap, _carrier })
}

fn is_passing(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Error>().is_some_and(|error| error.retry != Retry::Never)
}

pub struct Load {
    files: u64,
    callers: usize,
    created: Cell<u64>,
    requests: Requests,
    masters: Vec<String>,
    sessions: RefCell<Vec<Rc<(Client, Connection)>>>,
    /// The calls that were refused for the moment, as in an election.
    pub refusals: Cell<u64>,
    baseline: Vec<Connection>,
    baseline_server: ServerProcess,
}

impl Load {
    pub async fn new(
        dir: &std::path::Path,
        masters: Vec<String>,
        files: u64,
        callers: usize,
        connections: usize,
    ) -> Result<Self> {
        let (mut command, port) = (Command::new(std::env::current_exe()?), Port::free()?);
        command.args([empty::AS_SERVER, &port.address()]);
        let mut baseline_server = ServerProcess::spawn(command, &dir.join("baseline.log"))?;
        baseline_server.wait_until_listening()?;
        let address = port.address();
        let baseline = try_join_all((0..connections).map(|_| connect(&address))).await?;
        let (created, sessions, refusals) = Default::default();
        let requests = Requests::new(0);
        Ok(Self {
            files,
            callers,
            created,
            requests,
            masters,
            sessions,
            refusals,
            baseline,
            baseline_server,
        })
    }

    async fn session(&self) -> Result<Rc<(Client, Connection)>> {
        let connection = connect(&Caller::new(self.masters.clone()).leader().await?).await?;
        let login = connection.bootstrap.login_request().send().promise.await?;
        self.requests.saw(login.get()?.get_cluster()?.get_position());
        Ok(Rc::new((login.get()?.get_session()?.client, connection)))
    }

    pub async fn log_in(&self) -> Result<()> {
        self.sessions.replace(try_join_all(self.baseline.iter().map(|_| self.session())).await?);
        Ok(())
    }

    pub fn requests(&self) -> &Requests {
        &self.requests
    }

    pub fn baseline_pid(&self) -> u32 {
        self.baseline_server.process.child.id()
    }

    /// Calls until `stop`, and returns the number of calls and the seconds that they took.
    pub async fn run(&self, kind: Kind, stop: impl Fn() -> bool) -> Result<(u64, f64)> {
        let (start, calls) = (Instant::now(), Cell::new(0));
        let caller = async |number: usize| {
            while !stop() {
                let connection = number % self.baseline.len();
                match self.call_once(kind, connection).await {
                    Ok(()) => calls.update(|calls| calls + 1),
                    Err(error) if is_passing(&error) => {
                        self.refusals.update(|refusals| refusals + 1);
                        let session = self.session().await?;
                        self.sessions.borrow_mut()[connection] = session;
                    }
                    Err(error) => return Err(error),
                }
            }
            anyhow::Ok(())
        };
        try_join_all((0..self.callers).map(caller)).await?;
        Ok((calls.get(), start.elapsed().as_secs_f64()))
    }

    async fn call_once(&self, kind: Kind, connection: usize) -> Result<()> {
        let held = self.sessions.borrow()[connection].clone();
        let (session, file) = (&held.0, fastrand::u64(..self.files));
        let node = || NodeRef::Path(fill::path(file).into());
        match kind {
            Kind::Empty => empty::call(&self.baseline[connection].bootstrap).await?,
            Kind::Stat => {
                let info = call(session, &StatCall { node: node() }).await??.info;
                ensure!(info.chunk_count == 1, "{} is wrong: {info:?}", fill::path(file));
            }
            Kind::Locate => {
                let locate = LocateCall { node: node(), offset: 0, limit: 1 };
                let chunks = call(session, &locate).await??.chunks;
                let found = chunks.first().map(|it| (it.chunk.handle, it.replicas.len()));
                let expected = (fill::replica(file).handle, 3);
                ensure!(found == Some(expected), "{} is wrong: {chunks:?}", fill::path(file));
            }
            Kind::Create => {
                let number = self.files + self.created.replace(self.created.get() + 1);
                let change = fill::create(fill::path_in(file / fill::DIRECTORY_FILES, number));
                let create = ChangeCall { request: self.requests.next(), change };
                self.requests.saw(call(session, &create).await??.position);
            }
        }
        Ok(())
    }
}
