//! Starts the chunkserver, and shows how it is doing.

use std::rc::Rc;
use std::sync::Arc;

use futures::future::LocalBoxFuture;
use gfs_host::{Task, net};
use gfs_schema::cluster::{DiskInfo, DiskState, Load};
use gfs_schema::{Error, ErrorCode, Result};
use gfs_wire::Gate;
use gfs_wire::requests::RequestLog;

use crate::disks::Disks;
use crate::heartbeat::Heartbeats;
use crate::process::Process;
use crate::shard::ShardHandle;
use crate::{Config, serve};

/// A running chunkserver. It stops when dropped, and needs no clean shutdown.
pub struct Chunkserver {
    console: Console,
    _tasks: [Task; 2],
}

impl Chunkserver {
    /// Listens, and opens the disks. It fails only if no disk can be used and none is merely
    /// missing.
    pub fn start(config: Config) -> LocalBoxFuture<'static, Result<Self>> {
        Box::pin(Self::open(config))
    }

    async fn open(mut config: Config) -> Result<Self> {
        let (shard_count, budget) = config.fit_to_host()?;
        let listener = net::listen(&config.listen).map_err(|error| {
            ErrorCode::Io.because(format!("cannot listen on {}: {error}", config.listen))
        })?;
        let (process, orders) = Process::new(config, shard_count, budget, &listener.address())?;
        let shards: Rc<[ShardHandle]> = (0..shard_count)
            .map(|index| ShardHandle::start(index, process.clone()))
            .collect::<std::io::Result<_>>()
            .map_err(|error| ErrorCode::Io.because(format!("cannot start a shard: {error}")))?;
        let disks = Disks::open(process.clone(), shards.clone()).await?;

        let accepting =
            serve::accept_for_ever(process.gate().clone(), listener, Arc::from(&*shards));
        let tasks = [Task::spawn(accepting), Task::spawn(disks.clone().run(orders))];
        let heartbeats = Rc::new(Heartbeats::new(process.clone(), shards, disks.clone()));
        Ok(Self { console: Console { process, disks, heartbeats }, _tasks: tasks })
    }

    /// The advertised address.
    pub fn address(&self) -> &str {
        self.console.process.address()
    }

    pub fn console(&self) -> Console {
        self.console.clone()
    }

    /// Reports to the masters and serves, until a fault that stops the whole process.
    pub fn run(self) -> LocalBoxFuture<'static, Error> {
        Box::pin(async move {
            let Self { console, _tasks } = self;
            console.heartbeats.run().await
        })
    }
}

/// What a chunkserver shows of itself.
#[derive(Clone)]
pub struct Console {
    process: Arc<Process>,
    disks: Rc<Disks>,
    heartbeats: Rc<Heartbeats>,
}

impl Console {
    pub fn requests(&self) -> &Arc<RequestLog> {
        self.process.requests()
    }

    pub fn gate(&self) -> &Gate {
        self.process.gate()
    }

    pub fn load(&self) -> Load {
        self.process.load()
    }

    pub fn disks(&self) -> Vec<DiskInfo> {
        self.heartbeats.last_reported_disks()
    }

    /// How often a read, a write or the scrubber has found a replica damaged, on all open disks.
    pub fn damaged_replicas(&self) -> u64 {
        self.disks.damaged_replicas()
    }

    /// What keeps it from doing all of its job.
    pub fn problem(&self) -> Option<&'static str> {
        if !self.heartbeats.is_heard() {
            Some("no master hears from this chunkserver")
        } else if self.disks().iter().any(|disk| disk.state != DiskState::Serving) {
            Some("a disk does not serve")
        } else {
            None
        }
    }
}
