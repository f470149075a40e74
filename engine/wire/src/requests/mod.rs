//! The diagnostic log of §5.3: each request with its reply and without its data, as a line of JSON.
//!
//! The latest lines stay in memory, and wait there for whoever writes them to a disk. Nothing waits for
//! that: if it falls behind, lines are dropped and counted.

mod line;
mod tally;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use gfs_host::{Instant, now};
use gfs_schema::Result;
pub use line::{Hex, Line, Subject};
pub use tally::{BUCKETS_US, Tally};

use crate::security::Peer;

const BLOCK_BYTES: usize = 16 << 10;
/// For all threads together.
const LATEST_BYTES: usize = 1 << 20;
const UNWRITTEN_BYTES_MAX: usize = 4 << 20;

pub struct RequestLog {
    server: String,
    /// One for each thread that serves.
    lanes: Vec<Mutex<Lane>>,
    keeps_lines: bool,
    has_writer: AtomicBool,
}

#[derive(Default)]
struct Lane {
    open: Vec<u8>,
    latest: VecDeque<Bytes>,
    latest_bytes: usize,
    unwritten: Vec<Bytes>,
    unwritten_bytes: usize,
    dropped_lines: u64,
    tallies: BTreeMap<&'static str, Tally>,
}

/// Where the requests of one connection come from.
pub struct Source {
    log: Arc<RequestLog>,
    lane: usize,
    host: String,
    peer: Peer,
}

/// A request that is being served. Its line is written when this is dropped.
pub struct Entry {
    source: Rc<Source>,
    operation: &'static str,
    began: Instant,
    outcome: &'static str,
    pub subject: Subject,
}

impl RequestLog {
    /// Without `keeps_lines` it only counts.
    pub fn new(server: &str, threads: usize, keeps_lines: bool) -> Arc<Self> {
        let lanes = (0..threads).map(|_| Mutex::default()).collect();
        Arc::new(Self {
            server: server.into(),
            lanes,
            keeps_lines,
            has_writer: AtomicBool::new(false),
        })
    }

    pub fn source(self: &Arc<Self>, thread: usize, host: String, peer: Peer) -> Rc<Source> {
        Rc::new(Source { log: self.clone(), lane: thread, host, peer })
    }

    fn lanes(&self) -> impl Iterator<Item = MutexGuard<'_, Lane>> {
        self.lanes.iter().map(|lane| lane.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn close_block(&self, lane: &mut Lane) {
        if lane.open.is_empty() {
            return;
        }
        let block = Bytes::copy_from_slice(&lane.open);
        lane.open.clear();
        if lane.unwritten_bytes > UNWRITTEN_BYTES_MAX / self.lanes.len().min(8) {
            lane.dropped_lines += block.iter().filter(|&&byte| byte == b'\n').count() as u64;
        } else if self.has_writer.load(Relaxed) {
            lane.unwritten_bytes += block.len();
            lane.unwritten.push(block.clone());
        }
        lane.latest_bytes += block.len();
        lane.latest.push_back(block);
        while lane.latest.len() > 1 && lane.latest_bytes > LATEST_BYTES / self.lanes.len() {
            lane.latest_bytes -= lane.latest.pop_front().map_or(0, |oldest| oldest.len());
        }
    }

    pub fn latest(&self) -> Bytes {
        let mut lines = Vec::new();
        for lane in self.lanes().take(256) {
            lane.latest.iter().for_each(|block| lines.extend_from_slice(block));
            lines.extend_from_slice(&lane.open);
        }
        lines.into()
    }

    /// The whole lines since the last call. None are kept for it before the first.
    pub fn take_unwritten(&self) -> Vec<Bytes> {
        self.has_writer.store(true, Relaxed);
        let take = |mut lane: MutexGuard<'_, Lane>| {
            self.close_block(&mut lane);
            lane.unwritten_bytes = 0;
            std::mem::take(&mut lane.unwritten)
        };
        self.lanes().flat_map(take).collect()
    }

    /// For lines that were taken and could not be written.
    pub fn count_dropped(&self, lines: u64) {
        self.lanes().take(1).for_each(|mut lane| lane.dropped_lines += lines);
    }

    pub fn dropped_lines(&self) -> u64 {
        self.lanes().map(|lane| lane.dropped_lines).sum()
    }

    /// By operation, since the start.
    pub fn tallies(&self) -> BTreeMap<&'static str, Tally> {
        let mut all = BTreeMap::<_, Tally>::new();
        for lane in self.lanes() {
            lane.tallies
                .iter()
                .for_each(|(name, tally)| all.entry(*name).or_default().merge(tally));
        }
        all
    }
}

impl Source {
    pub fn begin(self: &Rc<Self>, operation: &'static str, subject: Subject) -> Entry {
        Entry { source: self.clone(), operation, began: now(), outcome: "abandoned", subject }
    }
}

impl Entry {
    pub fn end<T>(&mut self, outcome: &Result<T>) {
        self.outcome = outcome.as_ref().map_or_else(|error| error.code.name(), |_| "ok");
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // A host drops its last tasks after it has gone.
        if !gfs_host::has_host() {
            return;
        }
        let (Source { log, lane, host, peer }, took) = (&*self.source, self.began.elapsed());
        let mut lane = log.lanes[*lane].lock().unwrap_or_else(PoisonError::into_inner);
        lane.tallies.entry(self.operation).or_default().count(
            self.outcome,
            self.subject.bytes,
            took,
        );
        if !log.keeps_lines {
            return;
        }
        let line = Line {
            time_us: gfs_host::wall_clock().saturating_sub(took).as_micros() as u64,
            took_us: took.as_micros() as u64,
            server: log.server.as_str().into(),
            host: host.into(),
            caller: peer.as_ref().map_or("", |peer| &peer.name).into(),
            op: self.operation.into(),
            outcome: self.outcome.into(),
            ..Line::about(&self.subject)
        };
        serde_json::to_writer(&mut lane.open, &line).expect("a line is plain data");
        lane.open.push(b'\n');
        if lane.open.len() >= BLOCK_BYTES {
            log.close_block(&mut lane);
        }
    }
}
