//! One thread's pool of bulk connections: one for each shard of each chunkserver that it calls.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures::channel::oneshot;
use gfs_schema::bulk::{Answer, Operation};
use gfs_schema::common::Replica;
use gfs_schema::master::Location;
use gfs_schema::{ChunkHandle, ErrorCode, Payload, Result};

use super::Connection;
use crate::Security;

#[derive(Clone)]
pub struct Peers(Rc<Pool>);

struct Pool {
    patience: Cell<Duration>,
    security: Security,
    by_address: RefCell<BTreeMap<String, Peer>>,
}

#[derive(Default)]
struct Peer {
    /// This is 0 until the server has said how many shards it has.
    shards: usize,
    by_shard: BTreeMap<usize, Connection>,
    /// Those who wait for the one attempt to connect that is under way.
    dialling: Vec<oneshot::Sender<Result<()>>>,
}

/// Each attempt adds a shard, so only a server that keeps closing connections uses these up.
const ATTEMPTS_MAX: usize = 1024;

impl Peers {
    /// A server that is silent for `patience` fails its calls.
    pub fn new(patience: Duration, security: Security) -> Self {
        Self(Rc::new(Pool {
            patience: Cell::new(patience),
            security,
            by_address: RefCell::default(),
        }))
    }

    /// Sets the timeout of the connections that are made from now on.
    pub fn set_timeout(&self, patience: Duration) {
        self.0.patience.set(patience);
    }

    pub async fn call(
        &self,
        replica: &Replica,
        handle: ChunkHandle,
        operation: Operation,
        payload: Payload,
    ) -> Result<(Answer, Payload)> {
        let connection = self.connection(&replica.address, handle).await?;
        connection.call(replica.disk, handle, operation, payload).await
    }

    /// A client's call, with the chunk's token.
    pub async fn call_at(
        &self,
        replica: &Replica,
        location: &Location,
        operation: Operation,
        payload: Payload,
    ) -> Result<(Answer, Payload)> {
        let connection = self.connection(&replica.address, location.chunk.handle).await?;
        connection
            .showing(&location.token)
            .call(replica.disk, location.chunk.handle, operation, payload)
            .await
    }

    /// The connection to the shard that owns `handle`.
    pub async fn connection(&self, address: &str, handle: ChunkHandle) -> Result<Connection> {
        let mut own_attempts = 0;
        for _ in 0..ATTEMPTS_MAX {
            if let Some(connection) = self.pooled(address, handle) {
                return Ok(connection);
            }
            // The first attempt may only have learned the number of shards.
            if own_attempts == 2 {
                break;
            }
            let (waiter, dialled) = oneshot::channel();
            own_attempts += usize::from(self.dial(address, handle, waiter));
            dialled.await.unwrap_or(Ok(()))?;
        }
        Err(ErrorCode::Unavailable.because("the connection was closed").about(address))
    }

    /// The bytes received on the connection to the shard that owns `handle`, if there is one.
    pub fn received_bytes(&self, address: &str, handle: ChunkHandle) -> u64 {
        self.pooled(address, handle).map_or(0, |connection| connection.received_bytes())
    }

    fn pooled(&self, address: &str, handle: ChunkHandle) -> Option<Connection> {
        let peers = self.0.by_address.borrow();
        let peer = peers.get(address).filter(|peer| peer.shards > 0)?;
        peer.by_shard.get(&handle.shard(peer.shards)).filter(|line| line.is_open()).cloned()
    }

    /// Joins the attempt under way, or starts one and returns true.
    fn dial(
        &self,
        address: &str,
        handle: ChunkHandle,
        waiter: oneshot::Sender<Result<()>>,
    ) -> bool {
        let mut peers = self.0.by_address.borrow_mut();
        let peer = peers.entry(address.to_owned()).or_default();
        peer.dialling.push(waiter);
        if peer.dialling.len() > 1 {
            return false;
        }
        let shard =
            if peer.shards > 0 { handle.shard(peer.shards) as u32 } else { handle.0 as u32 };
        let (pool, address) = (self.0.clone(), address.to_owned());
        gfs_host::spawn(async move {
            let opened =
                Connection::open(&address, shard, pool.patience.get(), &pool.security).await;
            pool.dialled(&address, shard, opened);
        });
        true
    }
}

impl Pool {
    fn dialled(&self, address: &str, shard: u32, opened: Result<(Connection, u32)>) {
        let mut peers = self.by_address.borrow_mut();
        let peer = peers.get_mut(address).expect("a peer stays while it is dialled");
        let outcome = opened.map(|(connection, shards)| {
            if std::mem::replace(&mut peer.shards, shards as usize) != shards as usize {
                peer.by_shard.clear();
            }
            peer.by_shard.insert((shard % shards) as usize, connection);
        });
        for waiter in peer.dialling.drain(..) {
            gfs_host::reply(waiter, outcome.clone());
        }
        peers.retain(|_, peer| {
            peer.by_shard.retain(|_, connection| connection.is_open());
            !peer.by_shard.is_empty() || !peer.dialling.is_empty()
        });
    }
}
