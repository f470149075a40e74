//! Runs the cluster simulator. docs/simulator.md is its manual.

use std::num::NonZeroUsize;
use std::process::ExitCode;

use clap::Parser;
use gfs_tests::sim::{Failure, run_batch, run_seed};

/// Runs a whole gfs cluster under seeded faults, and checks its promises.
#[derive(Parser)]
#[command(name = "gfs-sim")]
struct Arguments {
    /// Run this seed alone, and print its log.
    #[arg(long, conflicts_with_all = ["seeds", "first", "jobs", "failures"])]
    seed: Option<u64>,
    /// How many seeds to run.
    #[arg(long, default_value_t = 100)]
    seeds: u64,
    /// The first of them.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// How many to run at once [default: the number of cores].
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Stop after this many seeds have failed.
    #[arg(long, default_value = "1")]
    failures: NonZeroUsize,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let failures = match arguments.seed {
        Some(seed) => replay(seed),
        None => run_many(&arguments),
    };
    for failure in &failures {
        println!("FAILED {failure}");
    }
    if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn replay(seed: u64) -> Vec<Failure> {
    let outcome = run_seed(seed, true);
    println!(
        "seed {seed}: trace {:016x}, {:.1?} of virtual time",
        outcome.trace_hash, outcome.virtual_time
    );
    outcome.failure.map(|reason| Failure { seed, reason }).into_iter().collect()
}

fn run_many(arguments: &Arguments) -> Vec<Failure> {
    let jobs = arguments.jobs.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    let seeds = arguments.first..arguments.first.saturating_add(arguments.seeds);
    let batch = run_batch(seeds, jobs, arguments.failures.get());
    let (hours, failed) = (batch.virtual_time.as_secs_f64() / 3600.0, batch.failures.len());
    println!("{batch}{} seeds, {hours:.1} hours of virtual time, {failed} failed", batch.seeds);
    if let Some(failure) = batch.failures.first() {
        println!("To see why: gfs-sim --seed {}", failure.seed);
    }
    batch.failures
}
