//! The masters of a simulated cluster, and what an operator does to their group.

use std::path::Path;
use std::rc::Rc;

use gfs_client::cluster::{MasterStatus, Order, Role};
use gfs_control::Master;
use gfs_machine::World;
use gfs_schema::{DiskId, MemberId};

use super::cluster::run_once;
use super::{Cluster, Drive, Layout, Node, events, eventually};

pub const MASTER_FOLDER: &str = "/master";

impl Cluster<'_> {
    /// Every machine that was made for a master, member or not, until it is retired.
    pub fn masters(&self) -> Vec<Rc<Node>> {
        self.masters.borrow().clone()
    }

    /// The members as the leader sees them. Waits for there to be one.
    pub async fn members(&self) -> Vec<MasterStatus> {
        let client = self.client().await;
        eventually("a master leads", async || client.status().await.ok()).await.masters
    }

    pub async fn leader(&self) -> Rc<Node> {
        let members = self.members().await;
        let leads = |node: &Rc<Node>| {
            members.iter().any(|it| it.role == Role::Leader && it.address == node.address())
        };
        eventually("the leader is known", async || self.masters().into_iter().find(leads)).await
    }

    /// The id of the member at a master's address.
    pub async fn member_id(&self, master: &Node) -> Option<MemberId> {
        self.members().await.iter().find(|it| it.address == master.address()).map(|it| it.id)
    }

    /// The master that took office last. It may have lost it since.
    pub fn latest_leader(&self) -> Rc<Node> {
        let (masters, machine) = (self.masters(), events::last_machine("office_taken"));
        masters
            .iter()
            .find(|it| Some(it.name()) == machine.as_deref())
            .unwrap_or(&masters[0])
            .clone()
    }

    /// Stops a master that is no member any more, for good.
    pub fn retire(&self, master: &Node) {
        master.kill();
        self.masters.borrow_mut().retain(|it| it.name() != master.name());
        self.retired_masters.update(|count| count + 1);
    }

    /// A new machine for a master, with an empty disk.
    pub fn add_master_machine(&self) -> Rc<Node> {
        let master = master_node(
            self.world,
            &self.layout,
            self.masters().len() + self.retired_masters.get(),
        );
        self.masters.borrow_mut().push(master.clone());
        master
    }

    /// Starts a master on a new machine, and does not add it to the group.
    pub async fn add_spare(&self) -> Rc<Node> {
        let master = self.add_master_machine();
        self.make_spare(&master).await.expect("a new disk can be formatted");
        master
    }

    /// Empties a master's folder, formats it anew and starts it. Fails if the machine does.
    pub async fn make_spare(&self, master: &Node) -> Option<MemberId> {
        master.kill();
        master.machine.power_on();
        master.machine.remove_all(MASTER_FOLDER);
        let (cluster, chunk_bytes) = (self.id, self.layout.chunk_bytes);
        let format = gfs_control::format_spare(Path::new(MASTER_FOLDER), cluster, chunk_bytes);
        let id = run_once(master, format).await?;
        master.start();
        Some(id)
    }

    pub async fn add_master(&self, voter: bool) -> Rc<Node> {
        let master = self.add_spare().await;
        self.insist(Order::AddMaster { address: master.address(), voter }).await;
        master
    }

    /// Wipes a master, and puts a new member at its address in its place.
    pub async fn replace_master(&self, master: &Node) {
        let old = self.member_id(master).await.expect("it is a member");
        eventually("the folder is formatted", async || self.make_spare(master).await).await;
        self.insist(Order::ReplaceMaster { old, address: master.address() }).await;
    }

    pub(super) async fn insist(&self, order: Order) {
        let client = self.client().await;
        let give = async || {
            let outcome = client.administer(order.clone()).await;
            outcome.inspect_err(|error| tracing::info!(%error, "the order failed")).ok()
        };
        eventually(&format!("{order:?} succeeds"), give).await;
    }
}

pub(super) fn master_node(world: &World, layout: &Layout, index: usize) -> Rc<Node> {
    let name = if index == 0 { "master".into() } else { format!("master{index}") };
    let machine = world.add_machine(&name);
    let disk = machine.add_disk(MASTER_FOLDER, layout.disk_bytes.max(1 << 30));
    let drive =
        Drive { machine: machine.clone(), path: MASTER_FOLDER.into(), disk, id: DiskId::NONE };
    let layout = layout.clone();
    let program = move |node: &Node| {
        let mut config = gfs_control::Config::new(MASTER_FOLDER.into(), node.address());
        config.timers = layout.timers;
        config.election_timeout = layout.election_timeout;
        config.checkpoint_log_bytes = layout.checkpoint_log_bytes;
        config.snapshot_steps = layout.snapshot_steps.try_into().expect("a step is needed");
        Box::pin(async move { Err(Master::start(config).await?.run().await) }) as _
    };
    let node = Node::new(machine, String::new(), Box::new(program));
    node.drives.borrow_mut().push(drive);
    node
}
