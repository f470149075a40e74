//! What the clients do, and the record of what they were told.

mod appends;
mod names;
mod operator;
mod snapshots;
mod writes;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use gfs_client::{Client, Error, ErrorKind, File, Quota};
use gfs_schema::DiskId;
use tokio::sync::Notify;

use super::dice::{between, millis, one_in, pick};
use super::model::Tick;
use super::model::namespace::History;
use super::plan::Plan;
use super::promise::Promise;
use super::{Cluster, Node};
pub use appends::Log;
pub use names::{ROOT as NAMES_ROOT, check_content, undelete_each, walk as walk_names};
pub use operator::compare_replicas;
pub use snapshots::ROOT as SNAPSHOTS_ROOT;
pub use writes::Document;

/// The directory of the logs and documents.
pub const DATA: &str = "/data";

/// What the clients, the faults and the audit share.
pub struct Stage {
    pub plan: Plan,
    pub logs: Vec<Log>,
    pub documents: Vec<Document>,
    pub names: RefCell<History>,
    pub snapshots: snapshots::Snapshots,
    /// The disks that have been given a reason to hold damaged replicas.
    pub suspects: RefCell<BTreeSet<DiskId>>,
    /// Whether the round's faults and work go on.
    pub playing: Cell<bool>,
    /// Wakes resting clients, so that faults meet work under way.
    pub stir: Notify,
    /// Rung at each acknowledgement, so that a fault can follow at once.
    pub acknowledged: Notify,
    ticks: Cell<Tick>,
}

/// One strand of a client's work. The numbers say which log or document.
#[derive(Clone, Copy, Debug)]
enum Role {
    Producer(usize),
    LogReader(usize),
    Follower(usize),
    ShadowReader(usize),
    Rotator(usize),
    Writer(usize),
    DocumentReader(usize),
    Renamer,
    Snapshotter,
    Operator,
    Inspector,
}

impl Stage {
    pub fn new(plan: Plan) -> Rc<Self> {
        Rc::new(Self {
            plan,
            logs: (0..between(1..=2))
                .map(|index| Log::new(index, index > 0 && one_in(2)))
                .collect(),
            documents: (0..between(0..=2)).map(|index| Document::new(index, one_in(3))).collect(),
            names: RefCell::default(),
            snapshots: Default::default(),
            suspects: RefCell::default(),
            playing: Cell::new(false),
            stir: Notify::new(),
            acknowledged: Notify::new(),
            ticks: Cell::new(1),
        })
    }

    /// A number above all earlier ones, which also serves as an id.
    pub fn tick(&self) -> Tick {
        self.ticks.set(self.ticks.get() + 1);
        self.ticks.get()
    }

    /// The logs and documents.
    pub fn paths(&self) -> Vec<&str> {
        let logs = self.logs.iter().map(|log| log.path.as_str());
        logs.chain(self.documents.iter().map(|document| document.path.as_str())).collect()
    }

    pub async fn create_files(&self, client: &Client) -> gfs_client::Result<()> {
        for directory in [NAMES_ROOT, SNAPSHOTS_ROOT, DATA] {
            client.create_dir(directory).await?;
        }
        for path in self.paths() {
            client.create(path).await?;
            if one_in(2) {
                client.set_goal(path, self.plan.goal()).await?;
            }
        }
        Ok(())
    }

    /// Leaves the plan's room above what the files hold already.
    pub async fn set_quota(&self, client: &Client) -> gfs_client::Result<()> {
        let Some(room) = self.plan.quota_bytes else { return Ok(()) };
        let (usage, _) = client.usage(DATA).await?;
        let bytes = usage.bytes + usage.reserved_bytes + room;
        client.set_quota(DATA, Quota::new().bytes(bytes)).await
    }

    /// Makes the client machines, and divides the roles among them.
    pub fn make_clients(self: &Rc<Self>, cluster: &Cluster) -> Vec<Rc<Node>> {
        let mut shares = vec![Vec::new(); self.plan.clients];
        for (turn, role) in self.draw_roles().into_iter().enumerate() {
            shares[turn % self.plan.clients].push(role);
        }
        let node = |(index, roles): (usize, Vec<Role>)| {
            let mut config = cluster.client_config();
            config.deadline = pick(&[2, 5, 30].map(Duration::from_secs));
            config.rack = pick(&cluster.servers()).rack.clone();
            config.memory_bytes = pick(&[1 << 20, 96 << 20]);
            tracing::info!(client = index, ?roles, ?config.deadline);
            let (stage, rack) = (self.clone(), config.rack.clone());
            let program = move |_: &Node| {
                Box::pin(perform(stage.clone(), config.clone(), roles.clone())) as _
            };
            Node::new(cluster.world.add_machine(&format!("client{index}")), rack, Box::new(program))
        };
        shares.into_iter().enumerate().map(node).collect()
    }

    fn draw_roles(&self) -> Vec<Role> {
        let mut roles = Vec::new();
        let mut add = |role, counts| roles.extend((0..between(counts)).map(|_| role));
        for (index, log) in self.logs.iter().enumerate() {
            add(Role::Producer(index), 2..=if index == 0 { 4 } else { 2 });
            if log.rotates {
                add(Role::Rotator(index), 1..=1);
            } else {
                add(Role::LogReader(index), 0..=1);
                add(Role::Follower(index), 0..=1);
                add(Role::ShadowReader(index), 0..=1);
            }
        }
        for (index, document) in self.documents.iter().enumerate() {
            add(Role::Writer(index), if document.shared { 2..=3 } else { 1..=1 });
            add(Role::DocumentReader(index), 0..=1);
        }
        add(Role::Renamer, 0..=3);
        add(Role::Snapshotter, u64::from(one_in(2))..=1);
        add(Role::Operator, 0..=1);
        add(Role::Inspector, 0..=1);
        roles
    }

    /// Rests, then says whether there is another turn.
    async fn next_turn(&self) -> bool {
        let rested = gfs_host::now() + millis(300..=4000);
        while self.playing.get() {
            let stirred = gfs_host::timeout_at(rested, self.stir.notified()).await.is_ok();
            if !stirred || !one_in(3) {
                break;
            }
        }
        self.playing.get()
    }

    /// Passes on a success, and ends the run at an error that no fault of the plan explains.
    fn excuse<T>(&self, result: gfs_client::Result<T>) -> Option<T> {
        result.inspect_err(|error| self.excuse_error(error)).ok()
    }

    fn excuse_error(&self, error: &Error) {
        tracing::info!(event = "client_error", kind = ?error.kind(), %error);
        let explained = match error.cause_kind() {
            ErrorKind::QuotaExceeded => self.plan.quota_bytes.is_some(),
            _ if self.plan.faults.is_empty() => false,
            ErrorKind::Unavailable | ErrorKind::UnknownOutcome => true,
            ErrorKind::NoSpace => self.plan.faults.iter().any(|fault| fault.denies_space()),
            ErrorKind::Corrupt => !self.suspects.borrow().is_empty(),
            _ => false,
        };
        if !explained {
            Promise::HonestErrors.broken(error).raise(format_args!("{:?}", error.cause_kind()));
        }
    }

    /// A length of at most `most`, often on or beside a boundary that matters.
    fn draw_length(least: u64, most: u64) -> u64 {
        if one_in(4) {
            (pick(&[512, 4096, 64 << 10, most]) + between(0..=2) - 1).clamp(least, most)
        } else {
            super::dice::scaled(least..=most)
        }
    }
}

/// The life of one client process, which ends with the round.
async fn perform(
    stage: Rc<Stage>,
    config: gfs_client::Config,
    roles: Vec<Role>,
) -> gfs_schema::Result<()> {
    let client = loop {
        if let Some(client) = stage.excuse(Client::connect_on_host(config.clone()).await) {
            break client;
        }
        if !stage.next_turn().await {
            return Ok(());
        }
    };
    let (stage, client, config, session) = (&*stage, &client, &config, stage.tick());
    join_all(roles.into_iter().map(async |role| match role {
        Role::Producer(log) => stage.logs[log].produce(stage, client).await,
        Role::LogReader(log) => stage.logs[log].browse(stage, client).await,
        Role::Follower(log) => stage.logs[log].follow(stage, client).await,
        Role::ShadowReader(log) => stage.logs[log].browse_shadow(stage, config).await,
        Role::Rotator(log) => stage.logs[log].rotate(stage, client).await,
        Role::Writer(document) => stage.documents[document].edit(stage, client, session).await,
        Role::DocumentReader(document) => stage.documents[document].browse(stage, client).await,
        Role::Renamer => names::rearrange(stage, client).await,
        Role::Snapshotter => stage.snapshots.take_and_use(stage, client, session).await,
        Role::Operator => operator::give_orders(stage, client).await,
        Role::Inspector => operator::inspect(stage, client).await,
    }))
    .await;
    Ok(())
}

async fn read(file: &File, offset: u64, length: usize) -> gfs_client::Result<Vec<u8>> {
    Ok(file.read_bytes_at(offset, length).await?.concat())
}

async fn read_whole(client: &Client, path: &str) -> gfs_client::Result<Vec<u8>> {
    let file = client.open(path).await?;
    read(&file, 0, file.size().await? as usize).await
}
