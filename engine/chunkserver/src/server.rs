//! Starts the chunkserver, and hands each connection to its shard.

use std::rc::Rc;
use std::sync::Arc;

use futures::channel::mpsc;
use gfs_host::net::{self, Stream};
use gfs_host::{Task, timeout};
use gfs_schema::{Error, ErrorCode, Result};
use gfs_wire::bulk::{Opening, opening};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::config::own_address;
use crate::disks::Disks;
use crate::masters::Masters;
use crate::shard::{Process, ShardHandle};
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

        let slots = Arc::new(Semaphore::new(config.connections_max));
        let (disk_orders, orders) = mpsc::unbounded();
        let process = Arc::new(Process {
            shards: shard_count,
            budget,
            own_address: own_address(&listener.address()),
            disk_orders,
            config,
        });
        let shards: Rc<[ShardHandle]> = (0..shard_count)
            .map(|index| ShardHandle::start(index, process.clone()))
            .collect::<std::io::Result<_>>()
            .map_err(|error| ErrorCode::Io.because(format!("cannot start a shard: {error}")))?;
        let disks = Disks::open(process.clone(), shards.clone()).await?;

        let (routes, mut next_shard) = (shards.clone(), 0);
        let accepting = gfs_wire::accept_for_ever(listener, slots.clone(), move |stream, slot| {
            next_shard += 1;
            gfs_host::spawn(route(stream, slot, routes.clone(), next_shard));
        });
        let tasks = [Task::spawn(accepting), Task::spawn(disks.clone().tend(orders))];
        let masters = Masters::new(process, address.clone(), shards, disks, slots);
        Ok(Self { address, masters, _tasks: tasks })
    }

    /// The advertised address.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Reports to the masters and serves, until a fault that stops the whole process.
    pub async fn run(self) -> Error {
        let Self { masters, _tasks, .. } = self;
        masters.report_for_ever().await
    }
}

/// A bulk connection names its shard. A capnp-rpc one goes to `any_shard`.
async fn route(
    stream: Box<dyn Stream>,
    slot: OwnedSemaphorePermit,
    shards: Rc<[ShardHandle]>,
    any_shard: usize,
) {
    let Ok(Ok(opening)) = timeout(gfs_wire::STUCK_AFTER, opening(&*stream)).await else { return };
    let index = match &opening {
        Opening::Bulk(hello) => hello.shard as usize,
        Opening::Other(_) => any_shard,
    };
    let detached = stream.detach();
    shards[index % shards.len()].spawn(|shard| async move {
        match (detached(), opening) {
            (Ok(stream), Opening::Bulk(hello)) => bulk_door::serve(shard, stream, hello).await,
            (Ok(stream), Opening::Other(first)) => rpc_door::serve(shard, stream, &first).await,
            (Err(error), _) => tracing::debug!(%error, "cannot take over a connection"),
        }
        drop(slot);
    });
}
