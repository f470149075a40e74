//! What all threads of the chunkserver share.

use std::path::PathBuf;
use std::sync::Arc;

use futures::channel::{mpsc, oneshot};
use gfs_schema::cluster::Load;
use gfs_schema::{CredentialId, ErrorCode, Result};
use gfs_wire::Gate;
use gfs_wire::requests::RequestLog;

use crate::access::AccessControl;
use crate::budget::{Allowances, Budget, RPC_MESSAGE_BYTES_MAX};
use crate::config::{Config, own_address};

/// The folders that shards ask to have opened, each with where to send the outcome. Each sender
/// waits for that, so the requests under way bound this queue.
pub type DiskOrders = mpsc::UnboundedReceiver<(PathBuf, oneshot::Sender<Result<()>>)>;

pub struct Process {
    config: Config,
    shards: usize,
    budget: Budget,
    allowances: Allowances,
    gate: Arc<Gate>,
    access: AccessControl,
    requests: Arc<RequestLog>,
    address: String,
    own_address: String,
    disk_orders: mpsc::UnboundedSender<(PathBuf, oneshot::Sender<Result<()>>)>,
}

impl Process {
    /// `config` has been fitted to the host, and `bound` is the address of the listener.
    pub fn new(
        config: Config,
        shards: usize,
        budget: Budget,
        bound: &str,
    ) -> Result<(Arc<Self>, DiskOrders)> {
        let address = config.advertised(bound)?;
        let (disk_orders, orders) = mpsc::unbounded();
        let process = Self {
            shards,
            budget,
            allowances: Allowances::default(),
            gate: Gate::new(config.connections_max, RPC_MESSAGE_BYTES_MAX),
            access: AccessControl::new(config.security.clone()),
            requests: RequestLog::new(&address, shards, config.logs_requests),
            address,
            own_address: own_address(bound),
            disk_orders,
            config,
        };
        Ok((Arc::new(process), orders))
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn shards(&self) -> usize {
        self.shards
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// The part of the budget that one credential may use.
    pub fn allowance(&self, holder: CredentialId) -> Arc<Budget> {
        self.allowances.of(holder, &self.budget)
    }

    pub fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    pub fn access(&self) -> &AccessControl {
        &self.access
    }

    pub fn requests(&self) -> &Arc<RequestLog> {
        &self.requests
    }

    /// The address that others are told to call.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Where the process reaches its own listener.
    pub fn own_address(&self) -> &str {
        &self.own_address
    }

    pub fn load(&self) -> Load {
        let tallies = self.requests.tallies();
        let bytes = |operation| tallies.get(operation).map_or(0, |tally| tally.bytes);
        Load {
            connections: self.gate.connections() as u64,
            request_bytes: self.budget.used_bytes(),
            read_bytes: bytes("read"),
            written_bytes: bytes("write").wrapping_add(bytes("append")),
        }
    }

    /// Has the thread that keeps the disks open one more folder.
    pub async fn add_disk(&self, path: PathBuf) -> Result<()> {
        let stopping = || ErrorCode::Unavailable.because("the server is stopping");
        let (outcome, added) = oneshot::channel();
        self.disk_orders.unbounded_send((path, outcome)).map_err(|_| stopping())?;
        added.await.map_err(|_| stopping())?
    }
}
