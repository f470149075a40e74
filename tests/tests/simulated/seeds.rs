//! A fixed batch of random runs. `gfs-sim` runs any number.

use gfs_tests::sim::{run_batch, run_seed};

#[test]
fn a_fixed_batch_keeps_every_promise_and_meets_every_fault() {
    let batch = run_batch(0..200, 2, 1);
    if let Some(failure) = batch.failures.first() {
        panic!("{failure}");
    }
    let missed: Vec<_> = batch.reached.iter().filter(|(_, (seeds, _))| *seeds == 0).collect();
    assert!(missed.is_empty(), "{missed:?}");
}

#[test]
fn a_seed_replays_to_the_identical_trace() {
    let mut hashes = std::collections::BTreeSet::new();
    for seed in 1000..1020 {
        let outcome = run_seed(seed, false);
        assert_eq!(outcome, run_seed(seed, false), "seed {seed}");
        assert!(hashes.insert(outcome.trace_hash), "seed {seed} has the trace of another");
    }
}
