//! Starts the chunkserver, and hands each connection to its shard.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures::channel::mpsc;
use gfs_host::net::{self, Detached};
use gfs_host::{Task, timeout};
use gfs_schema::cluster::{DiskInfo, DiskState, Load};
use gfs_schema::{Error, ErrorCode, Result};
use gfs_wire::bulk::{Opening, opening};
use gfs_wire::requests::RequestLog;
use gfs_wire::{Gate, Pass};

use crate::budget::RPC_MESSAGE_BYTES_MAX;
use crate::config::own_address;
use crate::disks::{Condition, Disks};
use crate::masters::Masters;
use crate::shard::{Process, Shard, ShardHandle};
use crate::{Config, bulk_door, rpc_door};

/// A running chunkserver. It stops when dropped, and needs no clean shutdown.
pub struct Chunkserver {
    address: String,
    masters: Rc<Masters>,
    _tasks: [Task; 2],
}

impl Chunkserver {
    /// Listens, and opens the disks. It fails only if no disk can be used and none is merely
    /// missing.
    pub async fn start(mut config: Config) -> Result<Self> {
        let (shard_count, budget) = config.fit_to_host()?;
        let listener = net::listen(&config.listen).map_err(|error| {
            ErrorCode::Io.because(format!("cannot listen on {}: {error}", config.listen))
        })?;
        let address = config.advertised(&listener.address())?;

        let gate = Gate::new(config.connections_max, RPC_MESSAGE_BYTES_MAX);
        let (disk_orders, orders) = mpsc::unbounded();
        let process = Arc::new(Process {
            shards: shard_count,
            budget,
            allowances: Default::default(),
            gate: gate.clone(),
            keyring: Default::default(),
            requests: RequestLog::new(&address, shard_count, config.logs_requests),
            own_address: own_address(&listener.address()),
            disk_orders,
            config,
        });
        let shards: Rc<[ShardHandle]> = (0..shard_count)
            .map(|index| ShardHandle::start(index, process.clone()))
            .collect::<std::io::Result<_>>()
            .map_err(|error| ErrorCode::Io.because(format!("cannot start a shard: {error}")))?;
        let disks = Disks::open(process.clone(), shards.clone()).await?;

        // The shards take turns at handshakes, so that no flood of them delays a heartbeat.
        let (routes, mut turn) = (Arc::<[_]>::from(&*shards), 0);
        let accepting = gate.accept_for_ever(listener, move |stream, pass| {
            turn = (turn + 1) % routes.len();
            let (stream, shards) = (stream.detach(), routes.clone());
            routes[turn].spawn(|shard| async move {
                if let Err(error) = route(shard, stream, pass, shards).await {
                    tracing::debug!(event = "connection_refused", %error);
                }
            });
        });
        let tasks = [Task::spawn(accepting), Task::spawn(disks.clone().tend(orders))];
        let masters = Masters::new(process, address.clone(), shards, disks);
        Ok(Self { address, masters, _tasks: tasks })
    }

    /// The advertised address.
    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn console(&self) -> Console {
        Console(self.masters.clone())
    }

    /// Reports to the masters and serves, until a fault that stops the whole process.
    pub async fn run(self) -> Error {
        let Self { masters, _tasks, .. } = self;
        masters.report_for_ever().await
    }
}

/// Finds out who calls, and how. A bulk connection then goes to the shard that it names, and a
/// capnp-rpc one stays.
async fn route(
    shard: Rc<Shard>,
    stream: Detached,
    pass: Arc<Pass>,
    shards: Arc<[ShardHandle]>,
) -> io::Result<()> {
    let opened = pass.until_evicted(async {
        let (stream, peer) = shard.process.config.security.accept(stream()?).await?;
        pass.identify(&peer);
        let opening = timeout(gfs_wire::STUCK_AFTER, opening(&*stream)).await;
        io::Result::Ok((opening.map_err(|_| io::ErrorKind::TimedOut)??, stream, peer))
    });
    match opened.await.transpose()? {
        Some((Opening::Bulk(hello), stream, peer)) => {
            let stream = stream.detach();
            shards[hello.shard as usize % shards.len()].spawn(move |shard| async move {
                match stream() {
                    Ok(stream) => bulk_door::serve(shard, stream, hello, peer, pass).await,
                    Err(error) => tracing::debug!(%error, "cannot take over a connection"),
                }
            });
        }
        Some((Opening::Other(first), stream, peer)) => {
            // An open connection must not keep the shards from ending.
            drop(shards);
            rpc_door::serve(shard, stream, &first, peer, pass).await;
        }
        None => {}
    }
    Ok(())
}

/// What a chunkserver shows of itself.
#[derive(Clone)]
pub struct Console(Rc<Masters>);

impl Console {
    pub fn requests(&self) -> &Arc<RequestLog> {
        &self.0.process.requests
    }

    pub fn gate(&self) -> &Gate {
        &self.0.process.gate
    }

    pub fn load(&self) -> Load {
        self.0.load()
    }

    pub fn disks(&self) -> Vec<DiskInfo> {
        self.0.disk_infos.borrow().clone()
    }

    /// How often a read, a write or the scrubber has found a replica damaged, on all open disks.
    pub fn damaged_replicas(&self) -> u64 {
        let count = |(_, condition)| match condition {
            Condition::Open(disk) => disk.damaged_replicas(),
            Condition::Opening | Condition::Closed(_) => 0,
        };
        self.0.disks.folders().into_iter().map(count).sum()
    }

    /// What keeps it from doing all of its job.
    pub fn problem(&self) -> Option<&'static str> {
        if !self.0.is_heard() {
            Some("no master hears from this chunkserver")
        } else if self.disks().iter().any(|disk| disk.state != DiskState::Serving) {
            Some("a disk does not serve")
        } else {
            None
        }
    }
}
