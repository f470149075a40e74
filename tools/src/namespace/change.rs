//! `gfs mkdir`, `gfs mv`, `gfs snapshot` and `gfs setrep`.

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_schema::limits::GOAL_MAX;

use crate::failure::each;
use crate::output::warn;
use crate::path::GfsPath;
use crate::{pool, walk};

pub(super) const CHANGES_AT_ONCE: usize = 32;

#[derive(clap::Args)]
pub struct Mkdir {
    /// Make missing parents too, and accept a directory that exists
    #[arg(short, long)]
    parents: bool,
    /// The directories to make
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<GfsPath>,
}

impl Mkdir {
    pub fn run(self, client: &Client) -> Result<()> {
        each(&self.paths, |path| {
            Ok(if self.parents { client.create_dir_all(path) } else { client.create_dir(path) }?)
        })
    }
}

#[derive(clap::Args)]
pub struct Mv {
    /// Fail rather than replace anything
    #[arg(short, long)]
    no_clobber: bool,
    /// Take TO as the new path even if it is a directory, which is replaced if it is empty
    #[arg(short = 'T', long)]
    no_target_directory: bool,
    /// A file or directory in the cluster
    from: GfsPath,
    /// Its new path, or a directory to move it into. A file that is replaced goes to the trash
    to: GfsPath,
}

impl Mv {
    pub fn run(self, client: &Client) -> Result<()> {
        let to = match self.no_target_directory {
            true => self.to,
            false => self.to.destination(client, self.from.name().unwrap_or_default())?,
        };
        Ok(if self.no_clobber {
            client.rename_new(&self.from, to)
        } else {
            client.rename(&self.from, to)
        }?)
    }
}

#[derive(clap::Args)]
pub struct Snapshot {
    /// A file or directory in the cluster
    #[arg(value_name = "SRC")]
    from: GfsPath,
    /// The copy, which must not exist. End it with / to copy into a directory
    #[arg(value_name = "DST")]
    to: GfsPath,
}

impl Snapshot {
    pub fn run(self, client: &Client) -> Result<()> {
        let name = self.from.name().filter(|_| self.to.slash).unwrap_or_default();
        Ok(client.snapshot(&self.from, self.to.join(name))?)
    }
}

#[derive(clap::Args)]
pub struct Setrep {
    /// Also set it for all that the directory holds already
    #[arg(short = 'R', short_alias = 'r', long)]
    recursive: bool,
    /// The number of copies
    #[arg(value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(GOAL_MAX)))]
    goal: u8,
    /// A file, or a directory, which passes its goal to whatever is made in it
    path: GfsPath,
}

impl Setrep {
    pub fn run(self, client: &Client) -> Result<()> {
        client.set_goal(&self.path, self.goal)?;
        let servers = client.status()?.servers.iter().filter(|server| server.alive).count();
        if usize::from(self.goal) > servers {
            warn(format_args!(
                "{} copies need as many chunkservers, and {servers} are alive",
                self.goal
            ));
        }
        if walk::look_up(client, &self.path)?.is_file() {
            return Ok(());
        }
        let mut below =
            walk::Walk::new(client, &self.path, self.recursive).filter(walk::is_still_there);
        if !self.recursive {
            if below.next().is_some() {
                warn(format_args!(
                    "{}: what it holds keeps its goal, unless you add -R",
                    self.path
                ));
            }
            return Ok(());
        }
        pool::for_each(CHANGES_AT_ONCE, below, |(path, _)| match client.set_goal(path, self.goal) {
            Err(error) if !walk::has_vanished(&error) => Err(error.into()),
            _ => Ok(()),
        })
    }
}
