//! `gfs append` processes that are fed numbered lines, and the check of what they leave.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{Cluster, Running, until};

/// Paces the lines, so that a long test makes a file of modest size.
const FEED_INTERVAL: Duration = Duration::from_millis(20);
const LINES_PER_FEED: u64 = 2;

pub struct Producers {
    path: String,
    processes: Vec<Running>,
    stop: Arc<AtomicBool>,
    /// Returns how many lines each was given.
    feeder: JoinHandle<u64>,
}

/// What the producers were given, and told.
pub struct Receipts {
    lines_fed: u64,
    offsets: Vec<Vec<u64>>,
}

fn line(producer: usize, number: u64) -> String {
    let padding = (number as usize * 37 + producer * 101) % 150;
    format!("{producer} {number} {}\n", "x".repeat(padding))
}

impl Producers {
    pub fn start(cluster: &Cluster, path: &str, count: usize) -> Self {
        let spawn = |_| cluster.gfs("append --offsets").arg(path).spawn();
        let mut processes: Vec<_> = (0..count).map(spawn).collect();
        let mut inputs: Vec<_> = processes.iter_mut().map(Running::stdin).collect();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let feeder = std::thread::spawn(move || {
            let (mut fed, mut open) = (0, true);
            while open && !stopped.load(Relaxed) {
                for (producer, input) in inputs.iter_mut().enumerate() {
                    let lines: String =
                        (fed..fed + LINES_PER_FEED).map(|number| line(producer, number)).collect();
                    open &= input.write_all(lines.as_bytes()).is_ok();
                }
                fed += LINES_PER_FEED;
                std::thread::sleep(FEED_INTERVAL);
            }
            fed
        });
        Self { path: path.into(), processes, stop, feeder }
    }

    /// Waits until each has had more records acknowledged.
    #[track_caller]
    pub fn wait_for_progress(&mut self) {
        let before: Vec<_> = self.processes.iter().map(Running::stdout_bytes).collect();
        until("every producer makes progress", || {
            self.processes.iter_mut().for_each(Running::assert_running);
            self.processes
                .iter()
                .zip(&before)
                .all(|(process, &before)| process.stdout_bytes() > before)
        });
    }

    /// Ends their input. They must all succeed, and the file must hold every line exactly once, in
    /// order, at the offset printed, and nothing else. Returns its bytes.
    pub fn finish(self, cluster: &Cluster) -> Vec<u8> {
        self.stop.store(true, Relaxed);
        let lines_fed = self.feeder.join().unwrap();
        let offsets =
            self.processes.into_iter().map(|process| parse(&process.finish().expect(0).stdout));
        let receipts = Receipts { lines_fed, offsets: offsets.collect() };
        assert!(receipts.offsets.iter().all(|offsets| offsets.len() as u64 == lines_fed));
        let file = cluster.gfs("cat").arg(&self.path).ok();
        receipts.check(&file);
        file
    }

    /// Kills them where they stand.
    pub fn kill(mut self) -> Receipts {
        self.stop.store(true, Relaxed);
        self.processes.iter_mut().for_each(|running| running.process.kill());
        let offsets = self.processes.iter().map(|process| parse(&process.stdout())).collect();
        Receipts { lines_fed: self.feeder.join().unwrap(), offsets }
    }
}

fn parse(output: &[u8]) -> Vec<u64> {
    let lines = std::str::from_utf8(output).unwrap().split_inclusive('\n');
    lines.filter_map(|line| line.strip_suffix('\n')).map(|line| line.parse().unwrap()).collect()
}

impl Receipts {
    /// `file` must be each producer's first lines, interleaved, with all the acknowledged ones at
    /// their offsets.
    pub fn check(&self, file: &[u8]) {
        let (mut found, mut offset) = (vec![Vec::new(); self.offsets.len()], 0);
        for text in file.split_inclusive(|&byte| byte == b'\n').map(String::from_utf8_lossy) {
            let producer = text.split(' ').next().and_then(|word| word.parse::<usize>().ok());
            let producer =
                producer.unwrap_or_else(|| panic!("{text:?} at {offset} is nobody's line"));
            assert_eq!(text, line(producer, found[producer].len() as u64), "at {offset}");
            found[producer].push(offset);
            offset += text.len() as u64;
        }
        for (producer, (found, told)) in found.iter().zip(&self.offsets).enumerate() {
            assert!(found.len() as u64 <= self.lines_fed);
            let wrong = (0..told.len()).find(|&number| found.get(number) != Some(&told[number]));
            assert_eq!(
                wrong, None,
                "this line of producer {producer} is not at the offset printed"
            );
        }
    }
}
