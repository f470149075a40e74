//! The list of commands, and the way from the arguments to an exit status.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use gfs_host::Logged;

use crate::config::ClusterFlags;
use crate::escape::harmless;
use crate::failure::{self, Usage};
use crate::output::Output;
use crate::{
    dev, doctor, health, init, logging, mount, namespace, reference, server, settings, trace,
    transfer,
};

/// A distributed file system for large files and concurrent appends.
///
/// Start with `gfs dev`, which runs a cluster on this machine.
#[derive(Parser)]
#[command(name = "gfs", bin_name = "gfs", version)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    cluster: ClusterFlags,
    /// Report as JSON
    #[arg(long, global = true, help_heading = "Common options")]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a cluster on this machine
    Dev(dev::Dev),
    /// Make a secure cluster's identity, credentials and config files
    Init(init::Init),
    /// Check this machine, its disks and its way to the cluster
    Doctor(doctor::Doctor),
    /// Prepare a folder for a master or as a disk
    Format(server::format::Format),
    /// Run a master
    Master(server::master::Master),
    /// Run a chunkserver
    Chunkserver(server::chunkserver::Chunkserver),
    /// Show the cluster as a local folder, until that is unmounted
    Mount(mount::Mount),
    /// Copy a local file or folder, or standard input, into the cluster
    Put(transfer::put::Put),
    /// Copy a file or directory out of the cluster
    Get(transfer::get::Get),
    /// Print a file
    Cat(transfer::cat::Cat),
    /// Write standard input into a file at an offset
    Write(transfer::write::Write),
    /// Cut a file, or extend it with zeros
    Truncate(transfer::write::Truncate),
    /// Append each line of standard input as a record
    Append(transfer::append::Append),
    /// Print the end of a file, and follow it as it grows
    Tail(transfer::tail::Tail),
    /// List a directory
    Ls(namespace::list::Ls),
    /// Describe a file or directory
    Stat(namespace::list::Stat),
    /// Print the paths that match a glob
    Find(namespace::find::Find),
    /// Show how many bytes, files and directories a tree holds
    Du(namespace::usage::Du),
    /// Show the cluster's space, and what it is used for
    Df(health::space::Df),
    /// Show or set a directory's limits on bytes and files
    Quota(namespace::usage::Quota),
    /// Make directories
    Mkdir(namespace::change::Mkdir),
    /// Move a file or directory in one step
    Mv(namespace::change::Mv),
    /// Copy a file or tree as it is now, without copying its data
    Snapshot(namespace::change::Snapshot),
    /// Set the mode of files or directories
    Chmod(namespace::attributes::Chmod),
    /// Set the owner and group of files or directories
    Chown(namespace::attributes::Chown),
    /// Move files or directories to the trash
    Rm(namespace::trash::Rm),
    /// Bring back what was removed or replaced
    Undelete(namespace::trash::Undelete),
    /// List the trash, or empty it
    #[command(subcommand)]
    Trash(namespace::trash_entries::Trash),
    /// Set the number of copies of a file or directory
    Setrep(namespace::change::Setrep),
    /// Show a file's chunks, their replicas and the files that hold them
    Locate(health::locate::Locate),
    /// Show the cluster's health, servers and disks
    Status(health::status::Show),
    /// Merge the servers' request logs, to follow an operation or sum them up
    Trace(trace::Trace),
    /// Check that every chunk has its goal of current replicas
    Fsck(health::fsck::Fsck),
    /// Change the masters, disks and credentials, take and restore backups, and limit repair
    #[command(subcommand)]
    Admin(health::admin::Admin),
    /// Print the protocol's Cap'n Proto files, or save them in a folder
    Schema(reference::Schema),
    /// Print a script that completes gfs commands in a shell
    Completions(reference::Completions),
    /// Save the man pages in a folder
    Manual(reference::Manual),
}

/// Runs `gfs` with `args`, the first of which is the program's name.
pub fn main(args: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let mut args: Vec<OsString> = args.into_iter().map(Into::into).collect();
    let more = match settings::missing_arguments(CommandLine::command(), &args) {
        Ok(more) => more,
        Err(error) => return failure::exit(&error),
    };
    args.extend(more.iter().flatten().cloned());
    let CommandLine { command, mut cluster, json } = match CommandLine::try_parse_from(args) {
        Ok(line) => line,
        Err(error) => return explain_usage(&error),
    };
    let mut out = Output::new(json);
    cluster.are_complete = more.is_some();
    let outcome = match command {
        Command::Master(_) | Command::Chunkserver(_) => Ok(()),
        // Programs get only an error number from a mount, so its log must give the cause.
        Command::Mount(_) => logging::start_for_client("gfs_mount=warn,gfs_client=warn"),
        _ => logging::start_for_client("off"),
    };
    let outcome = outcome.and_then(|()| command.run(&cluster, &mut out));
    let flushed = out.flush();
    outcome.and_then(|code| flushed.map(|()| code)).unwrap_or_else(|error| failure::exit(&error))
}

fn explain_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() {
        error.print().or_debug("cannot print the help");
        return ExitCode::SUCCESS;
    }
    // The text quotes the user's arguments, so its control characters are escaped.
    let text: String = error.to_string().lines().map(|line| harmless(line) + "\n").collect();
    crate::output::to_stderr(&text);
    ExitCode::from(Usage::STATUS)
}

impl Command {
    fn run(self, cluster: &ClusterFlags, out: &mut Output) -> Result<ExitCode> {
        let client = || cluster.connect();
        match self {
            Self::Dev(dev) => return dev.run(),
            Self::Init(init) => init.run(out),
            Self::Doctor(doctor) => doctor.run(cluster, out),
            Self::Format(format) => format.run(cluster, out),
            Self::Master(master) => master.run(cluster),
            Self::Chunkserver(chunkserver) => chunkserver.run(cluster),
            Self::Mount(mount) => mount.run(cluster),
            Self::Put(put) => put.run(&client()?, out),
            Self::Get(get) => get.run(&client()?, out),
            Self::Cat(cat) => cat.run(&client()?, out),
            Self::Write(write) => write.run(&client()?),
            Self::Truncate(truncate) => truncate.run(&client()?),
            Self::Append(append) => append.run(&client()?, out),
            Self::Tail(tail) => tail.run(&client()?, out),
            Self::Ls(ls) => ls.run(&client()?, out),
            Self::Stat(stat) => stat.run(&client()?, out),
            Self::Find(find) => find.run(&client()?, out),
            Self::Du(du) => du.run(&client()?, out),
            Self::Df(df) => df.run(&client()?, out),
            Self::Quota(quota) => quota.run(&client()?, out),
            Self::Snapshot(snapshot) => snapshot.run(&client()?),
            Self::Chmod(chmod) => chmod.run(&client()?),
            Self::Chown(chown) => chown.run(&client()?),
            Self::Mkdir(mkdir) => mkdir.run(&client()?),
            Self::Mv(mv) => mv.run(&client()?),
            Self::Rm(rm) => rm.run(&client()?),
            Self::Undelete(undelete) => undelete.run(&client()?, out),
            Self::Trash(trash) => trash.run(&client()?, out),
            Self::Setrep(setrep) => setrep.run(&client()?),
            Self::Locate(locate) => locate.run(&client()?, out),
            Self::Status(status) => status.run(cluster, out),
            Self::Trace(trace) => trace.run(cluster, out),
            Self::Fsck(fsck) => fsck.run(&client()?, out),
            Self::Admin(admin) => admin.run(cluster, out),
            Self::Schema(schema) => schema.run(out),
            Self::Completions(completions) => completions.run(CommandLine::command(), out),
            Self::Manual(manual) => manual.run(CommandLine::command()),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_of_a_command_clash() {
        CommandLine::command().debug_assert();
    }

    #[test]
    fn the_manual_names_every_command_and_flag() {
        let manual = concat!(
            include_str!("../../docs/commands.md"),
            include_str!("../../docs/configuration.md")
        );
        let mut commands = vec![CommandLine::command()];
        while let Some(command) = commands.pop() {
            assert!(manual.contains(command.get_name()), "{}", command.get_name());
            for flag in command
                .get_arguments()
                .filter(|it| !it.is_hide_set())
                .filter_map(|argument| argument.get_long())
            {
                assert!(manual.contains(&format!("--{flag}")), "{} --{flag}", command.get_name());
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
