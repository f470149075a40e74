//! Counts of the requests of one kind.

use std::collections::BTreeMap;
use std::time::Duration;

/// The upper bounds of the times that are counted apart.
pub const BUCKETS_US: [u64; 10] =
    [100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 10_000_000];

#[derive(Clone, Default)]
pub struct Tally {
    pub outcomes: BTreeMap<&'static str, u64>,
    /// The bytes of the requests that succeeded.
    pub bytes: u64,
    pub took: Duration,
    /// The last is for those that took longer than any bound.
    pub buckets: [u64; BUCKETS_US.len() + 1],
}

impl Tally {
    pub(super) fn count(&mut self, outcome: &'static str, bytes: u64, took: Duration) {
        *self.outcomes.entry(outcome).or_default() += 1;
        self.bytes = self.bytes.wrapping_add(if outcome == "ok" { bytes } else { 0 });
        self.took += took;
        self.buckets[BUCKETS_US.partition_point(|&bound| bound < took.as_micros() as u64)] += 1;
    }

    pub(super) fn merge(&mut self, other: &Self) {
        other
            .outcomes
            .iter()
            .for_each(|(name, count)| *self.outcomes.entry(name).or_default() += count);
        self.bytes = self.bytes.wrapping_add(other.bytes);
        self.took += other.took;
        self.buckets.iter_mut().zip(other.buckets).for_each(|(own, more)| *own += more);
    }
}
