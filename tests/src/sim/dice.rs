//! Seeded choices. They come from the simulated host, so they need a running world.

use std::ops::RangeInclusive;
use std::time::Duration;

pub fn one_in(count: u64) -> bool {
    gfs_host::random().is_multiple_of(count)
}

pub fn between(range: RangeInclusive<u64>) -> u64 {
    range.start() + gfs_host::random() % (range.end() - range.start() + 1)
}

/// Each power of two in `range` is about as likely as any other.
pub fn scaled(range: RangeInclusive<u64>) -> u64 {
    let (least, most) = range.into_inner();
    let power = between(least.max(1).ilog2().into()..=most.max(1).ilog2().into());
    between((1 << power)..=(2 << power) - 1).clamp(least, most)
}

pub fn millis(range: RangeInclusive<u64>) -> Duration {
    Duration::from_micros(scaled(range.start() * 1000..=range.end() * 1000))
}

pub fn pick<T: Clone>(choices: &[T]) -> T {
    choices[gfs_host::random_below(choices.len())].clone()
}

/// Bytes that depend on `key` alone and look like no others.
pub fn pattern(key: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(key).fill(&mut bytes);
    bytes
}
