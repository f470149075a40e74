//! The network: who listens where, who is connected, and who cannot reach whom.

mod connection;
mod socket;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use crate::{Machine, Process};
use connection::Connection;
use socket::Backlog;

#[derive(Clone, Debug)]
pub struct NetworkOptions {
    /// One way.
    pub latency: RangeInclusive<Duration>,
    /// What may be sent and not yet received on one connection, before `send` waits.
    pub window_bytes: usize,
    /// One send in this many is split in two pieces that arrive apart. 0 is never.
    pub fragment_one_in: usize,
}

impl Default for NetworkOptions {
    fn default() -> Self {
        Self {
            latency: Duration::from_micros(50)..=Duration::from_millis(1),
            window_bytes: 256 << 10,
            fragment_one_in: 8,
        }
    }
}

#[derive(Default)]
pub(crate) struct Fabric {
    pub options: RefCell<NetworkOptions>,
    /// Addresses that stand for several others.
    pub names: RefCell<BTreeMap<String, Vec<String>>>,
    /// By machine and port.
    listeners: RefCell<BTreeMap<(u64, u16), Rc<Backlog>>>,
    /// Those with an open end.
    connections: RefCell<BTreeMap<u64, Rc<Connection>>>,
    /// From one machine to another.
    blocked: RefCell<BTreeSet<(u64, u64)>>,
    ports_given: Cell<u16>,
}

impl Fabric {
    pub fn block(&self, from: &Machine, to: &Machine) {
        if from.0.id != to.0.id {
            self.blocked.borrow_mut().insert((from.0.id, to.0.id));
        }
    }

    pub fn unblock(&self, chosen: impl Fn(u64, u64) -> bool) {
        self.blocked.borrow_mut().retain(|&(from, to)| !chosen(from, to));
        self.retry_stalled();
    }

    pub fn retry_stalled(&self) {
        self.all_connections().iter().for_each(Connection::retry);
    }

    pub fn close_sockets_of(&self, process: &Process) {
        self.listeners.borrow_mut().retain(|_, backlog| !backlog.process.is(process));
        for connection in self.all_connections() {
            for side in 0..2 {
                if connection.process(side).is(process) {
                    connection.abandon(side);
                }
            }
        }
    }

    pub fn reset_connections_of(&self, machine: &Machine, one_in: usize) {
        for connection in self.all_connections() {
            let involved = (0..2).any(|side| connection.machine(side).0.id == machine.0.id);
            if involved && machine.0.universe.one_in(one_in) {
                connection.reset();
            }
        }
    }

    pub fn clear(&self) {
        self.listeners.take();
        self.connections.take();
    }

    fn all_connections(&self) -> Vec<Rc<Connection>> {
        self.connections.borrow().values().cloned().collect()
    }

    fn passes(&self, from: &Machine, to: &Machine) -> bool {
        to.is_powered() && !self.blocked.borrow().contains(&(from.0.id, to.0.id))
    }

    fn latency_ns(&self, from: &Machine, to: &Machine) -> u64 {
        let delay_ns = from.0.network_delay_ns.get() + to.0.network_delay_ns.get();
        delay_ns + from.0.universe.latency_ns(&self.options.borrow().latency)
    }

    fn fresh_port(&self) -> u16 {
        self.ports_given.set((self.ports_given.get() + 1) % 30_000);
        32_768 + self.ports_given.get()
    }
}
