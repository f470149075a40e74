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
/// The memory for the latest lines, over all threads.
const LATEST_BYTES: usize = 1 << 20;
const UNWRITTEN_BYTES_MAX: usize = 4 << 20;

pub struct RequestLog {
    server: String,
    /// There is one of these for each thread that serves.
    thread_logs: Vec<Mutex<ThreadLog>>,
    keeps_lines: bool,
    has_writer: AtomicBool,
}

#[derive(Default)]
struct ThreadLog {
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
    thread_log: usize,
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
        let thread_logs = (0..threads).map(|_| Mutex::default()).collect();
        Arc::new(Self {
            server: server.into(),
            thread_logs,
            keeps_lines,
            has_writer: AtomicBool::new(false),
        })
    }

    pub fn source(self: &Arc<Self>, thread: usize, host: String, peer: Peer) -> Rc<Source> {
        Rc::new(Source { log: self.clone(), thread_log: thread, host, peer })
    }

    fn thread_logs(&self) -> impl Iterator<Item = MutexGuard<'_, ThreadLog>> {
        self.thread_logs
            .iter()
            .map(|thread_log| thread_log.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn close_block(&self, thread_log: &mut ThreadLog) {
        if thread_log.open.is_empty() {
            return;
        }
        let block = Bytes::copy_from_slice(&thread_log.open);
        thread_log.open.clear();
        if thread_log.unwritten_bytes > UNWRITTEN_BYTES_MAX / self.thread_logs.len().min(8) {
            thread_log.dropped_lines += block.iter().filter(|&&byte| byte == b'\n').count() as u64;
        } else if self.has_writer.load(Relaxed) {
            thread_log.unwritten_bytes += block.len();
            thread_log.unwritten.push(block.clone());
        }
        thread_log.latest_bytes += block.len();
        thread_log.latest.push_back(block);
        while thread_log.latest.len() > 1
            && thread_log.latest_bytes > LATEST_BYTES / self.thread_logs.len()
        {
            thread_log.latest_bytes -=
                thread_log.latest.pop_front().map_or(0, |oldest| oldest.len());
        }
    }

    pub fn latest(&self) -> Bytes {
        let mut lines = Vec::new();
        for thread_log in self.thread_logs().take(256) {
            thread_log.latest.iter().for_each(|block| lines.extend_from_slice(block));
            lines.extend_from_slice(&thread_log.open);
        }
        lines.into()
    }

    /// The whole lines since the last call. None are kept for it before the first.
    pub fn take_unwritten(&self) -> Vec<Bytes> {
        self.has_writer.store(true, Relaxed);
        let take = |mut thread_log: MutexGuard<'_, ThreadLog>| {
            self.close_block(&mut thread_log);
            thread_log.unwritten_bytes = 0;
            std::mem::take(&mut thread_log.unwritten)
        };
        self.thread_logs().flat_map(take).collect()
    }

    /// Counts lines that were taken and could not be written.
    pub fn count_dropped(&self, lines: u64) {
        self.thread_logs().take(1).for_each(|mut thread_log| thread_log.dropped_lines += lines);
    }

    pub fn dropped_lines(&self) -> u64 {
        self.thread_logs().map(|thread_log| thread_log.dropped_lines).sum()
    }

    /// The totals of each operation since the start.
    pub fn tallies(&self) -> BTreeMap<&'static str, Tally> {
        let mut all = BTreeMap::<_, Tally>::new();
        for thread_log in self.thread_logs() {
            thread_log
                .tallies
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
        // A thread's last tasks are dropped after its host is gone, and then there is no clock to
        // read.
        if !gfs_host::has_host() {
            return;
        }
        let (Source { log, thread_log, host, peer }, took) = (&*self.source, self.began.elapsed());
        let mut thread_log =
            log.thread_logs[*thread_log].lock().unwrap_or_else(PoisonError::into_inner);
        thread_log.tallies.entry(self.operation).or_default().count(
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
        serde_json::to_writer(&mut thread_log.open, &line).expect("a line is plain data");
        thread_log.open.push(b'\n');
        if thread_log.open.len() >= BLOCK_BYTES {
            log.close_block(&mut thread_log);
        }
    }
}
