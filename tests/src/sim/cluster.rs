//! Masters and chunkservers, as shipped, on simulated machines.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use gfs_chunkserver::Chunkserver;
use gfs_client::Client;
use gfs_control::Timers;
use gfs_machine::World;
use gfs_schema::{ClusterId, DiskId};

use super::masters::{MASTER_FOLDER, master_node};
use super::{Drive, Node};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What a cluster is made of. The default is three servers with short timers and tiny chunks.
#[derive(Clone, Debug)]
pub struct Layout {
    pub masters: usize,
    /// The feature level that the cluster starts at.
    pub level: u32,
    pub servers: usize,
    pub disks_per_server: usize,
    /// Servers take the racks in turn. 0 gives them no label.
    pub racks: usize,
    pub disk_bytes: u64,
    pub chunk_bytes: u64,
    pub timers: Timers,
    pub election_timeout: Duration,
    pub checkpoint_log_bytes: u64,
    pub snapshot_steps: u32,
    pub store: gfs_store::Options,
    pub server_memory_bytes: u64,
    /// 0 is no scrubbing.
    pub scrub_bytes_per_second: u64,
    pub scrub_interval: Duration,
}

impl Default for Layout {
    fn default() -> Self {
        let timers = Timers {
            heartbeat: Duration::from_millis(250),
            dead_after: Duration::from_secs(2),
            lease: Duration::from_secs(2),
            peer_timeout: Duration::from_millis(500),
            repair_delay: Duration::ZERO,
            trash: Duration::from_secs(3600),
            ..Timers::default()
        };
        let store = gfs_store::Options {
            journal_bytes: 1 << 20,
            direct_write_bytes_min: 16 << 10,
            reserve_bytes: 1 << 20,
            stall_after: Duration::from_secs(1),
            ..Default::default()
        };
        Self {
            masters: 1,
            level: gfs_schema::level::LEVEL_MAX,
            servers: 3,
            disks_per_server: 1,
            racks: 0,
            disk_bytes: 1 << 30,
            chunk_bytes: 256 << 10,
            timers,
            election_timeout: Duration::from_millis(200),
            checkpoint_log_bytes: 16 << 10,
            snapshot_steps: gfs_control::SNAPSHOT_STEPS.get(),
            store,
            server_memory_bytes: 64 << 20,
            scrub_bytes_per_second: 0,
            scrub_interval: Duration::from_secs(10),
        }
    }
}

/// Its methods are for the future that [`World::block_on`] runs.
pub struct Cluster<'a> {
    pub world: &'a World,
    pub layout: Layout,
    /// The first of the masters.
    pub master: Rc<Node>,
    pub(super) id: ClusterId,
    pub(super) masters: RefCell<Vec<Rc<Node>>>,
    pub(super) retired_masters: Cell<usize>,
    servers: RefCell<Vec<Rc<Node>>>,
}

impl<'a> Cluster<'a> {
    /// Formats and starts everything, and waits until the master knows every server.
    pub async fn start(world: &'a World, layout: Layout) -> Self {
        let master = master_node(world, &layout, 0);
        let (chunk_bytes, level) = (layout.chunk_bytes, layout.level);
        let format = async move {
            let id = ClusterId(gfs_host::random().max(1));
            gfs_control::format_at_level(Path::new(MASTER_FOLDER), id, chunk_bytes, level).await
        };
        let id = run_once(&master, format).await.expect("a new disk can be formatted");
        master.start();
        let masters = RefCell::new(vec![master.clone()]);
        let (servers, retired_masters) = Default::default();
        let cluster = Self { world, layout, master, id, masters, retired_masters, servers };
        for _ in 1..cluster.layout.masters {
            cluster.add_master(true).await;
        }
        for _ in 0..cluster.layout.servers {
            cluster.add_server().await;
        }
        cluster.await_servers(&cluster.client().await).await;
        cluster
    }

    pub fn servers(&self) -> Vec<Rc<Node>> {
        self.servers.borrow().clone()
    }

    /// The masters, then the chunkservers.
    pub fn nodes(&self) -> Vec<Rc<Node>> {
        [self.masters(), self.servers()].concat()
    }

    /// The chunkservers' disks.
    pub fn drives(&self) -> Vec<Drive> {
        self.servers().iter().flat_map(|server| server.drives.borrow().clone()).collect()
    }

    /// The server that has this disk, and the disk.
    pub fn find(&self, disk: DiskId) -> (Rc<Node>, Drive) {
        let drive = self.drives().into_iter().find(|drive| drive.id == disk);
        let drive = drive.unwrap_or_else(|| panic!("no server has disk {disk}"));
        let server =
            self.servers().into_iter().find(|server| server.name() == drive.machine.name());
        (server.expect("the disk came from a server"), drive)
    }

    pub async fn add_server(&self) -> Rc<Node> {
        let server = server_node(
            self.world,
            &self.layout,
            self.servers().len(),
            self.client_config().masters,
        );
        self.servers.borrow_mut().push(server.clone());
        for _ in 0..self.layout.disks_per_server {
            self.add_drive(&server).await.expect("a new disk can be formatted");
        }
        server.start();
        server
    }

    /// Formats one more disk, which the server uses from its next start. Fails if the machine does.
    pub async fn add_drive(&self, server: &Node) -> Option<Drive> {
        // A name of its own, whatever became of earlier disks and attempts.
        let path = PathBuf::from(format!("/disk-{:04x}", gfs_host::random() as u16));
        let disk = server.machine.add_disk(&path, self.layout.disk_bytes);
        let (folder, cluster) = (path.clone(), self.id);
        let id = run_once(server, async move { gfs_store::format(&folder, cluster).await }).await?;
        let drive = Drive { machine: server.machine.clone(), path, disk, id };
        tracing::info!(server = server.name(), path = %drive.path.display(), %id, "formatted");
        server.drives.borrow_mut().push(drive.clone());
        Some(drive)
    }

    pub fn client_config(&self) -> gfs_client::Config {
        gfs_client::Config::new(self.masters().iter().map(|master| master.address()))
    }

    /// A client on the current machine. Waits for the master to come up.
    pub async fn client(&self) -> Client {
        self.client_with(self.client_config()).await
    }

    pub async fn client_with(&self, config: gfs_client::Config) -> Client {
        let connect = async || Client::connect_on_host(config.clone()).await.ok();
        eventually("the master takes a client", connect).await
    }

    /// Waits until the master has heard from every server, and takes writes.
    pub async fn await_servers(&self, client: &Client) {
        eventually("every server is alive", async || {
            let status = client.status().await.ok()?;
            let alive = status.servers.iter().filter(|server| server.alive).count();
            (status.writable && alive == self.servers().len()).then_some(())
        })
        .await;
    }
}

/// Waits until `probe` gives something. Panics after five virtual minutes.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = gfs_host::now() + Duration::from_secs(300);
    while gfs_host::now() < deadline {
        if let Some(found) = probe().await {
            return found;
        }
        gfs_host::sleep(POLL_INTERVAL).await;
    }
    panic!("waited in vain until {what}");
}

/// Runs a command on a node's machine.
pub(super) async fn run_once<T: 'static>(
    node: &Node,
    command: impl Future<Output = gfs_schema::Result<T>> + 'static,
) -> Option<T> {
    let process = node.machine.is_powered().then(|| node.machine.process("format"))?;
    let outcome = process.run(command).await;
    process.kill();
    outcome?.ok()
}

fn server_node(world: &World, layout: &Layout, index: usize, masters: Vec<String>) -> Rc<Node> {
    let rack = index.checked_rem(layout.racks).map(|rack| format!("rack{rack}"));
    let layout = layout.clone();
    let program = move |node: &Node| {
        let disks = node.drives.borrow().iter().map(|drive| drive.path.clone()).collect();
        let mut config = gfs_chunkserver::Config::new(node.address(), masters.clone(), disks);
        config.rack = node.rack.clone();
        config.store = layout.store.clone();
        config.memory_bytes = Some(layout.server_memory_bytes);
        config.scrub_bytes_per_second = layout.scrub_bytes_per_second;
        config.scrub_interval = layout.scrub_interval;
        Box::pin(async move { Err(Chunkserver::start(config).await?.run().await) }) as _
    };
    Node::new(
        world.add_machine(&format!("server{index}")),
        rack.unwrap_or_default(),
        Box::new(program),
    )
}
