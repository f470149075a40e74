//! Faults of the group of masters, and changes to its members.
//!
//! One change is under way at a time, so a majority always has its folders. What other faults keep
//! the operator from finishing is finished once the round is over.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use gfs_client::Client;
use gfs_client::cluster::{MasterStatus, Order, Role};

use super::{Fault, Nemesis};
use crate::sim::dice::{one_in, pick};
use crate::sim::promise::Promise;
use crate::sim::{Node, eventually};

#[derive(Default)]
pub(super) struct Group {
    is_changing: Cell<bool>,
    /// Servers restart with the first addresses, so a run takes only one new machine.
    has_new_machine: Cell<bool>,
    /// It has been emptied, and is not formatted yet.
    blank: RefCell<Option<Rc<Node>>>,
    unfinished: RefCell<Option<Order>>,
    /// It runs on after its removal, until the round is over.
    leaving: RefCell<Option<Rc<Node>>>,
}

impl Nemesis<'_> {
    /// Mostly the leader.
    pub(super) fn some_master(&self) -> Rc<Node> {
        if one_in(4) { pick(&self.cluster.masters()) } else { self.cluster.latest_leader() }
    }

    /// Clients and chunkservers still reach it, so it can try to act after another has taken over.
    pub(super) async fn cut_off_leader(&self) {
        let leader = self.cluster.latest_leader();
        let way = pick(&["both ways", "both ways", "outwards", "inwards"]);
        Fault::LeaderCutOff.announce(format_args!("{} {way}", leader.name()));
        for peer in self.cluster.masters().iter().filter(|it| it.name() != leader.name()) {
            match way {
                "outwards" => leader.machine.block_towards(&peer.machine),
                "inwards" => peer.machine.block_towards(&leader.machine),
                _ => leader.machine.partition_from(&peer.machine),
            }
        }
        self.outage().await;
        self.outage().await;
        tracing::info!(node = leader.name(), "rejoining");
        leader.machine.rejoin();
    }

    async fn ask_members(&self) -> Option<(Client, Vec<MasterStatus>)> {
        let client = self.hasty_client().await.ok()?;
        let members = client.status().await.ok()?.masters;
        Some((client, members))
    }

    pub(super) async fn hand_over(&self) {
        let Some((client, members)) = self.ask_members().await else { return };
        let successor = pick(&members);
        Fault::HandOver.announce(&successor.address);
        client.administer(Order::HandOver(successor.id)).await.ok();
    }

    pub(super) async fn regroup(&self, fault: Fault) {
        let group = &self.group;
        let takes_machine = fault != Fault::MasterWiped;
        if (takes_machine && group.has_new_machine.get()) || group.is_changing.replace(true) {
            return;
        }
        let Some((client, members)) = self.ask_members().await else {
            return group.is_changing.set(false);
        };
        let subject = self.some_master();
        let old = members.iter().find(|it| it.address == subject.address());
        let old = old.expect("with no change under way, every master is a member").id;
        let node = if takes_machine { self.cluster.add_master_machine() } else { subject.clone() };
        fault.announce(format_args!("{} for {}", node.name(), subject.name()));
        group.has_new_machine.update(|had| had || takes_machine);
        let order = match fault {
            Fault::MasterAdded => Order::AddMaster { address: node.address(), voter: one_in(2) },
            _ => Order::ReplaceMaster { old, address: node.address() },
        };
        group.unfinished.replace(Some(order.clone()));
        group.leaving.replace((fault == Fault::MasterMoved).then_some(subject));
        // Another fault may start it on its empty folder, which it refuses.
        self.ailing.borrow_mut().insert(node.name().to_owned());
        if self.cluster.make_spare(&node).await.is_none() {
            group.blank.replace(Some(node));
        } else if client.administer(order).await.is_ok() {
            group.unfinished.take();
            group.is_changing.set(fault == Fault::MasterMoved);
        }
    }

    /// On a healed cluster, where every order must work.
    pub async fn finish_regrouping(&self) {
        let group = &self.group;
        if let Some(node) = group.blank.take() {
            eventually("a master is formatted", async || self.cluster.make_spare(&node).await)
                .await;
            node.take_exit();
        }
        if let Some(order) = group.unfinished.take() {
            self.cluster.insist(order).await;
        }
        if let Some(node) = group.leaving.take() {
            self.cluster.retire(&node);
        }
        group.is_changing.set(false);
        let mut due: Vec<_> = self.cluster.masters().iter().map(|it| it.address()).collect();
        due.sort();
        let is_whole = async || {
            let members = self.cluster.members().await;
            let is_right = members.iter().map(|it| &it.address).eq(&due);
            (is_right && members.iter().all(|it| it.reachable && it.lag == 0)).then_some(members)
        };
        let members = eventually("every master is a member and has caught up", is_whole).await;
        let voters = members.iter().filter(|it| it.role != Role::NonVoting).count();
        if voters < self.cluster.layout.masters {
            Promise::Heals.broken(format_args!("{members:?}")).raise("a master has lost its vote");
        }
    }
}
