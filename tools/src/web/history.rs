//! The cluster's throughput over the last minutes, from what heartbeats say.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use gfs_control::Console;

pub const INTERVAL: Duration = Duration::from_secs(5);
pub const POINTS: usize = 120;

/// The rates of one moment, each per second.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub read_bytes: f64,
    pub written_bytes: f64,
    /// The clients' requests at this master.
    pub requests: f64,
}

/// The recent points, with the latest last.
#[derive(Default)]
pub struct History(RefCell<VecDeque<Point>>);

impl History {
    pub fn series(&self, value: impl Fn(&Point) -> f64) -> Vec<f64> {
        self.0.borrow().iter().map(value).collect()
    }

    pub async fn keep(self: Rc<Self>, master: Console) {
        let (mut loads, mut requests) = (BTreeMap::new(), 0);
        loop {
            let began = gfs_host::now();
            gfs_host::sleep(INTERVAL).await;
            let (seconds, mut point) = (began.elapsed().as_secs_f64(), Point::default());
            let mut current = BTreeMap::from_iter(master.loads());
            // A server has no load from its registration until its first heartbeat.
            current.retain(|_, load| *load != Default::default());
            for (address, load) in &current {
                // A server that has restarted counts from 0 again.
                let before = loads.get(address).unwrap_or(load);
                point.read_bytes +=
                    load.read_bytes.saturating_sub(before.read_bytes) as f64 / seconds;
                point.written_bytes +=
                    load.written_bytes.saturating_sub(before.written_bytes) as f64 / seconds;
            }
            let mut tallies = master.requests().tallies();
            tallies.retain(|name, _| !crate::trace::ROUTINE.contains(name));
            let served: u64 = tallies.values().flat_map(|tally| tally.buckets).sum();
            point.requests = (served - requests) as f64 / seconds;
            (loads, requests) = (current, served);
            let mut points = self.0.borrow_mut();
            points.push_back(point);
            if points.len() > POINTS {
                points.pop_front();
            }
        }
    }
}
