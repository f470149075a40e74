//! `gfs-bench`: measures throwaway clusters of real processes. BENCHMARKS.md has the method.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod bare;
mod cluster;
mod compare;
mod contender;
mod measure;
mod pattern;
mod report;
mod scratch;
mod workloads;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use report::Report;
use workloads::{append, connections, failover, master, read, restart, write};

/// Measures gfs on throwaway clusters on this machine. With no command it runs `all`.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// A folder on the disk to measure. A folder is made in it, and removed afterwards
    #[arg(long, global = true, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// Print each result as one line of JSON
    #[arg(long, global = true)]
    json: bool,
    /// The number of clients, where a command has no option of its own for that
    #[arg(long, global = true, value_name = "N", default_value = "4")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    clients: u16,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// `read`, `write` and `append`, in under a minute
    All(compare::Options),
    /// Random 4 MiB reads of a shared file
    Read(compare::Options),
    /// Sequential 1 MiB writes to a file for each client
    Write(compare::Options),
    /// 1 MiB record appends to one shared file
    Append(compare::Options),
    /// How soon appends resume after the primary is killed
    Failover(failover::Options),
    /// How soon a chunkserver with many chunks serves again
    Restart(restart::Options),
    /// A chunkserver's memory under many busy connections
    Connections(connections::Options),
    /// The master's memory, rates, restarts and stalls with millions of files
    Master(master::Options),
}

fn main() -> ExitCode {
    // The servers are this program too, so that nothing else has to be built.
    if std::env::args_os().nth(1).is_some_and(|first| first == cluster::AS_GFS) {
        return gfs_tools::main(std::env::args_os().skip(1));
    }
    if std::env::args_os().nth(1).is_some_and(|first| first == master::empty::AS_SERVER) {
        return master::empty::main();
    }
    let arguments = Arguments::parse();
    let outcome = match scratch::given() {
        None => scratch::supervise(&arguments.dir),
        Some(scratch) => run(arguments, &scratch).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "gfs-bench: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(arguments: Arguments, dir: &Path) -> Result<()> {
    let (json, clients) = (arguments.json, usize::from(arguments.clients));
    let all = || Command::All(compare::Options::parse_from(["all"]));
    match arguments.command.unwrap_or_else(all) {
        Command::All(options) => [read::run, write::run, append::run]
            .iter()
            .try_for_each(|workload| workload(dir, clients, &options)?.print(json)),
        Command::Read(options) => read::run(dir, clients, &options)?.print(json),
        Command::Write(options) => write::run(dir, clients, &options)?.print(json),
        Command::Append(options) => append::run(dir, clients, &options)?.print(json),
        Command::Failover(options) => failover::run(dir, clients, &options)?.print(json),
        Command::Restart(options) => restart::run(dir, &options)?.print(json),
        Command::Master(options) => master::run(dir, &options, json),
        Command::Connections(options) => connections::run(dir, &options)?.print(json),
    }
}
