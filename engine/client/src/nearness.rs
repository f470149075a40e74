//! Which replica to ask first, in what order to push, and how long to wait before asking another.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use gfs_host::Instant;
use gfs_schema::common::Replica;
use gfs_schema::master::{Condition, Location};

use crate::read::SEGMENT_BYTES;

/// How long a server that was slow or silent is tried last.
const AVOID_TIME: Duration = Duration::from_secs(3);
const HEDGE_MIN: Duration = Duration::from_millis(20);
const HEDGE_MAX: Duration = Duration::from_secs(1);
/// The least speed that is expected of one request while several are under way.
const SLOW_BYTES_PER_SECOND: f64 = 10e6;

pub struct Nearness {
    rack: String,
    /// The servers that are busy or avoided, by address.
    servers: RefCell<BTreeMap<String, Server>>,
    /// The running mean of the time that a read takes, and its mean deviation.
    latency: Cell<(Duration, Duration)>,
    /// The running mean of the bytes that a read fetches.
    read_bytes: Cell<u64>,
}

#[derive(Clone, Copy, Default)]
struct Server {
    reads: u32,
    shunned_until: Instant,
}

/// Counts as load on a server until it is dropped.
pub struct Reading<'a> {
    nearness: &'a Nearness,
    address: &'a str,
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        if let Some(server) = self.nearness.servers.borrow_mut().get_mut(self.address) {
            server.reads -= 1;
        }
    }
}

/// Whether the master knows a current replica to be damaged or out of reach.
pub fn is_known_unsound(at: &Location, replica: &Replica) -> bool {
    at.others
        .iter()
        .any(|copy| copy.replica.disk == replica.disk && copy.condition != Condition::Stale)
}

impl Nearness {
    pub fn new(rack: String) -> Self {
        let latency = Cell::new((2 * HEDGE_MIN, HEDGE_MIN));
        Self { rack, servers: RefCell::default(), latency, read_bytes: Cell::new(SEGMENT_BYTES) }
    }

    /// Sound before doubtful, near before far, idle before busy. `dice` breaks ties.
    pub fn read_order<'a>(&self, at: &'a Location, now: Instant, dice: u64) -> Vec<&'a Replica> {
        let mut order: Vec<_> = at.replicas.iter().collect();
        order.rotate_left((dice % at.replicas.len().max(1) as u64) as usize);
        self.servers
            .borrow_mut()
            .retain(|_, server| server.reads > 0 || server.shunned_until > now);
        order.sort_by_key(|replica| {
            let damaged = is_known_unsound(at, replica);
            let server = self.server(replica);
            (server.shunned_until > now, damaged, !same_rack(&self.rack, replica), server.reads)
        });
        order
    }

    /// Each hop is the nearest replica that is left (§3.2). Ties keep the master's order, which
    /// starts with the primary and spreads the work of passing data on.
    pub fn chain(&self, replicas: &[Replica], now: Instant) -> Vec<Replica> {
        let (mut left, mut chain) = (replicas.to_vec(), Vec::<Replica>::new());
        while let Some(next) = (0..left.len()).min_by_key(|&index| {
            let replica = &left[index];
            match chain.last() {
                Some(last) => distance(last, replica),
                None => {
                    (self.server(replica).shunned_until > now, !same_rack(&self.rack, replica), 0)
                }
            }
        }) {
            chain.push(left.remove(next));
        }
        chain
    }

    pub fn reading<'a>(&'a self, address: &'a str) -> Reading<'a> {
        self.servers.borrow_mut().entry(address.to_owned()).or_default().reads += 1;
        Reading { nearness: self, address }
    }

    pub fn avoid(&self, address: &str, now: Instant) {
        self.servers.borrow_mut().entry(address.to_owned()).or_default().shunned_until =
            now + AVOID_TIME;
    }

    pub fn record_latency(&self, sample: Duration, bytes: u64) {
        self.read_bytes.update(|mean| (mean * 7 + bytes) / 8);
        let (mean, deviation) = self.latency.get();
        self.latency.set(((mean * 7 + sample) / 8, (deviation * 7 + mean.abs_diff(sample)) / 8));
    }

    /// How much to ask of a replica at once. Where that takes long, less does, so that the replicas
    /// that answer sooner can be given more of a read.
    pub fn segment_bytes(&self) -> u64 {
        let is_slow = self.latency.get().0.as_secs_f64() * SLOW_BYTES_PER_SECOND
            > self.read_bytes.get() as f64;
        if is_slow { SEGMENT_BYTES / 4 } else { SEGMENT_BYTES }
    }

    /// Well above the usual, so that a loaded cluster is not sent every read twice.
    pub fn hedge_delay(&self) -> Duration {
        let (mean, deviation) = self.latency.get();
        (2 * mean + 4 * deviation).clamp(HEDGE_MIN, HEDGE_MAX)
    }

    fn server(&self, replica: &Replica) -> Server {
        self.servers.borrow().get(&replica.address).copied().unwrap_or_default()
    }
}

fn same_rack(rack: &str, replica: &Replica) -> bool {
    !rack.is_empty() && rack == replica.rack
}

/// Another machine, another rack, and the bits of the subnets' numbers after their common prefix.
fn distance(from: &Replica, to: &Replica) -> (bool, bool, u32) {
    fn host(replica: &Replica) -> Option<&str> {
        replica.address.rsplit_once(':').map(|(host, _)| host)
    }
    let bits = |replica: &Replica| match replica.address.parse::<SocketAddr>().ok()?.ip() {
        IpAddr::V4(ip) => Some(ip.to_ipv6_mapped().to_bits() >> 8),
        IpAddr::V6(ip) => Some(ip.to_bits() >> 64),
    };
    let common = bits(from).zip(bits(to)).map_or(0, |(a, b)| (a ^ b).leading_zeros());
    (host(from) != host(to), !same_rack(&from.rack, to), u128::BITS - common)
}

#[cfg(test)]
mod tests {
    use gfs_schema::DiskId;

    use super::*;

    fn replicas(places: &[(&str, &str)]) -> Vec<Replica> {
        let replica = |(disk, &(address, rack)): (u64, &(&str, &str))| Replica {
            disk: DiskId(disk),
            address: address.into(),
            rack: rack.into(),
        };
        (1..).zip(places).map(replica).collect()
    }

    fn chain(rack: &str, places: &[(&str, &str)]) -> Vec<u64> {
        let chain = Nearness::new(rack.into()).chain(&replicas(places), Instant::default());
        chain.iter().map(|replica| replica.disk.0).collect()
    }

    #[test]
    fn a_chain_leaves_each_rack_once() {
        let places = [("p:1", "x"), ("q:1", "y"), ("r:1", "x"), ("s:1", "y")];
        assert_eq!(chain("y", &places), [2, 4, 1, 3]);
    }

    #[test]
    fn without_labels_a_chain_goes_by_address() {
        let places = [("10.0.0.1:1", ""), ("10.9.0.1:1", ""), ("10.0.0.2:1", "")];
        assert_eq!(chain("", &places), [1, 3, 2]);
    }

    #[test]
    fn reads_go_to_the_nearest_idle_replica_that_is_not_shunned() {
        let replicas = replicas(&[("p:1", "x"), ("q:1", "y"), ("r:1", "y")]);
        let location = Location { replicas, ..Default::default() };
        let (nearness, start) = (Nearness::new("y".into()), Instant::default());
        let first = |now, dice| nearness.read_order(&location, now, dice)[0].disk.0;
        assert_eq!([first(start, 1), first(start, 2)], [2, 3]);
        let busy = nearness.reading("q:1");
        assert_eq!(first(start, 1), 3);
        drop(busy);
        nearness.avoid("q:1", start);
        nearness.avoid("r:1", start);
        assert_eq!([first(start, 1), first(start + AVOID_TIME, 1)], [1, 2]);
    }
}
