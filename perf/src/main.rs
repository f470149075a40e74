//! `gfs-bench`: measures throwaway clusters of real processes. BENCHMARKS.md has the method.
//!
//! Each `Command` runs a workload and prints a `Report`. The workloads that compare run on every
//! `Contender`: a gfs `Cluster`, the bare ceiling of this machine, or a mounted file system.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod bare;
mod cluster;
mod compare;
mod contender;
mod measure;
mod mount;
mod mounted;
mod paper;
mod pattern;
mod report;
mod scratch;
mod workloads;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use gfs_host::Logged;

use report::Report;
use workloads::{
    append, calibrate, connections, everyday, failover, files, follow, master, pipeline, python,
    read, replay, restart, write,
};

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
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Compared {
    /// `read`, `write` and `append`, in under a minute
    All(compare::Options),
    /// Random 4 MiB reads of a shared file
    Read(compare::Options),
    /// Sequential 1 MiB writes to a file for each client
    Write(compare::Options),
    /// 1 MiB record appends to one shared file
    Append(compare::Options),
    /// Random 4 KiB reads of a shared file
    SmallRead(compare::Options),
    /// 1 KiB record appends to one shared file, each awaited
    SmallAppend(compare::Options),
    /// Appends of 1 KiB and of 1 MiB that are not awaited one by one
    Pipeline(compare::Options),
    /// Making and reading small files
    SmallFiles(files::SmallFiles),
    /// How soon consumers see what a producer appends
    Follow(compare::Options),
    /// Large writes and reads by the Python package, which python3 must have, beside Rust's
    Python(compare::Options),
    /// The ceiling's CPU time beside that of fio and iperf3
    Calibrate(compare::Options),
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Compared(Compared),
    /// tar, ls, cat, git, dd and rm on a tree of small files, through a mount. It needs root
    Everyday(everyday::Options),
    /// Section 6.1 of the paper on its own network, made of namespaces. It needs root
    Paper(paper::Options),
    /// Section 6.1 on a cluster that exists, with load from several hosts
    Cluster(paper::ClusterOptions),
    /// Section 6.2.5 on the paper's network: one chunkserver dies, and then two. It needs root
    Recovery(paper::recovery::Options),
    /// How soon appends resume after the primary is killed
    Failover(failover::Options),
    /// How soon a chunkserver with many chunks serves again
    Restart(restart::Options),
    /// A chunkserver's memory under many busy connections
    Connections(connections::Options),
    /// The master's memory, rates, restarts and stalls with millions of files
    Master(master::Options),
    /// What an idle leader spends on the heartbeats of thousands of chunkservers
    Heartbeats(master::heartbeats::Options),
    /// The requests in a cluster's request logs, made again
    Replay(replay::Options),
    /// One client of `paper`, `cluster` or `recovery`
    #[command(hide = true)]
    Agent,
}

fn parse_size(text: &str) -> Result<bytesize::ByteSize, String> {
    gfs_settings::parse_size(text).map(bytesize::ByteSize)
}

fn main() -> ExitCode {
    // The servers are this program too, so that nothing else has to be built.
    if std::env::args_os().nth(1).is_some_and(|first| first == cluster::AS_GFS) {
        return gfs_tools::main(std::env::args_os().skip(1));
    }
    if std::env::args_os().nth(1).is_some_and(|first| first == master::empty::AS_SERVER) {
        return master::empty::main();
    }
    let Arguments { dir, json, command } = Arguments::parse();
    let all = || Command::Compared(Compared::All(compare::Options::parse_from(["all"])));
    let command = command.unwrap_or_else(all);
    let needs_no_folder = matches!(command, Command::Agent | Command::Cluster(_));
    let outcome = match scratch::given().or_else(|| needs_no_folder.then(|| dir.clone())) {
        None => scratch::supervise(&dir, command.mount()),
        Some(scratch) => command.run(&scratch, json).map(|()| ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        writeln!(std::io::stderr(), "gfs-bench: {error:#}").or_debug("standard error is closed");
        ExitCode::FAILURE
    })
}

impl Command {
    fn mount(&self) -> Option<&Path> {
        match self {
            Self::Compared(compared) => compared.options().mount.as_deref(),
            Self::Everyday(options) => options.mount.as_deref(),
            _ => None,
        }
    }

    fn run(self, dir: &Path, json: bool) -> Result<()> {
        match self {
            Self::Compared(compared) => compared.run(dir, json),
            Self::Everyday(options) => everyday::run(dir, &options)?.print(json),
            Self::Paper(options) => paper::on_testbed(dir, &options, json),
            Self::Cluster(options) => paper::on_cluster(&options, json),
            Self::Recovery(options) => paper::recovery::run(dir, &options)?.print(json),
            Self::Failover(options) => failover::run(dir, &options)?.print(json),
            Self::Restart(options) => restart::run(dir, &options)?.print(json),
            Self::Heartbeats(options) => master::heartbeats::run(dir, &options, json),
            Self::Master(options) => master::run(dir, &options, json),
            Self::Connections(options) => connections::run(dir, &options)?.print(json),
            Self::Replay(options) => replay::run(dir, &options)?.print(json),
            Self::Agent => paper::agent::run(),
        }
    }
}

impl Compared {
    fn options(&self) -> &compare::Options {
        use Compared::*;
        let (All(options)
        | Read(options)
        | Write(options)
        | Append(options)
        | SmallRead(options)
        | SmallAppend(options)
        | Pipeline(options)
        | SmallFiles(files::SmallFiles { options, .. })
        | Follow(options)
        | Python(options)
        | Calibrate(options)) = self;
        options
    }

    fn run(&self, dir: &Path, json: bool) -> Result<()> {
        let options = self.options();
        match self {
            Self::All(_) => [read::large, write::run, append::large]
                .iter()
                .try_for_each(|workload| workload(dir, options)?.print(json)),
            Self::Read(_) => read::large(dir, options)?.print(json),
            Self::Write(_) => write::run(dir, options)?.print(json),
            Self::Append(_) => append::large(dir, options)?.print(json),
            Self::SmallRead(_) => read::small(dir, options)?.print(json),
            Self::SmallAppend(_) => append::small(dir, options)?.print(json),
            Self::Pipeline(_) => pipeline::run(dir, options)?.print(json),
            Self::SmallFiles(small) => {
                files::run(dir, small)?.iter().try_for_each(|it| it.print(json))
            }
            Self::Follow(_) => follow::run(dir, options)?.print(json),
            Self::Python(_) => python::run(dir, options)?.iter().try_for_each(|it| it.print(json)),
            Self::Calibrate(_) => {
                calibrate::run(dir, options)?.iter().try_for_each(|it| it.print(json))
            }
        }
    }
}
