//! Many seeds at once, and the table of what they reached.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use super::{Outcome, fault_names, run_seed};

#[derive(Debug)]
pub struct Failure {
    pub seed: u64,
    pub reason: String,
}

#[derive(Default)]
pub struct Batch {
    pub seeds: u64,
    pub virtual_time: Duration,
    /// In order of seed.
    pub failures: Vec<Failure>,
    /// For each event, the seeds that reached it and how often they did.
    pub reached: BTreeMap<String, (u64, u64)>,
}

/// Runs `seeds` on `jobs` threads, and starts no more once `failures_max` have failed.
pub fn run_batch(seeds: Range<u64>, jobs: usize, failures_max: usize) -> Batch {
    let reached = fault_names().map(|name| (name.to_owned(), (0, 0))).collect();
    let shared = Mutex::new((seeds, Batch { reached, ..Batch::default() }));
    let lock = || shared.lock().expect("no job panics");
    let next_seed = || {
        let (seeds, batch) = &mut *lock();
        seeds.next().filter(|_| batch.failures.len() < failures_max)
    };
    std::thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let outcome = run_seed(seed, false);
                    lock().1.add(seed, outcome);
                }
            });
        }
    });
    std::mem::take(&mut lock().1)
}

impl Batch {
    fn add(&mut self, seed: u64, outcome: Outcome) {
        self.seeds += 1;
        self.virtual_time += outcome.virtual_time;
        self.failures.extend(outcome.failure.map(|reason| Failure { seed, reason }));
        self.failures.sort_by_key(|failure| failure.seed);
        for (name, count) in outcome.events {
            let (seeds, times) = self.reached.entry(name).or_default();
            (*seeds, *times) = (*seeds + 1, *times + count);
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}: {}", self.seed, self.reason)
    }
}

/// Two Markdown tables: the faults, and all other events.
impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (title, faults) in [("Fault", true), ("Event", false)] {
            writeln!(f, "| {title:36} | {:>7} | {:>9} |", "Seeds", "Times")?;
            writeln!(f, "|{:-<38}|{:->9}|{:->11}|", "", ":", ":")?;
            for (name, (seeds, times)) in &self.reached {
                if fault_names().any(|fault| fault == name) == faults {
                    writeln!(f, "| {name:36} | {seeds:7} | {times:9} |")?;
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
