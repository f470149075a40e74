//! `gfs mkdir`, `gfs mv`, `gfs snapshot` and `gfs setrep`.

use anyhow::{Result, ensure};
use gfs_client::blocking::Client;
use gfs_client::{Metadata, NewNode};
use gfs_schema::limits::GOAL_MAX;

use crate::failure::each;
use crate::output::warn;
use crate::path::{GfsPath, if_found, if_reachable};
use crate::walk::{self, Entry, Walk};
use crate::{pool, umask};

const CHANGES_AT_ONCE: usize = 32;

/// Makes a change to all that is below `top`, except to what is removed meanwhile.
pub(super) fn change_below(
    client: &Client,
    path: &GfsPath,
    top: &Metadata,
    change: impl Fn(&Entry) -> gfs_client::Result<()> + Sync,
) -> Result<()> {
    let below = Walk::new(client, path, top, true).filter(walk::is_still_there);
    pool::for_each(CHANGES_AT_ONCE, below, |entry| match change(&entry) {
        Err(error) if !walk::has_vanished(&error) => Err(entry.place.explain(error)),
        _ => Ok(()),
    })
}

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
        let attributes = umask::attributes(umask::NEW_DIRECTORY);
        each(&self.paths, |path| match self.parents {
            true => Ok(client.create_dir_all_with(path.tidy(), attributes)?),
            false => Ok(client.make(path.tidy(), NewNode::Directory, attributes).map(drop)?),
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
        let moved = client.look_up(&self.from, false)?;
        // As with `mv`, a directory may be given a new name that ends with a slash.
        let is_new_name = self.no_target_directory
            || (self.to.slash && if_found(client.look_up(&self.to, true))?.is_none());
        let to = match is_new_name {
            true => self.to,
            false => self.to.destination(client, self.from.name().unwrap_or_default())?,
        };
        ensure!(
            !is_same_file(client, (&self.from, &moved), &to)?,
            "{} and {to} are the same file",
            self.from
        );
        if to.slash && to.name().is_some() && !moved.is_dir() {
            // This move is refused in any case. These causes say more than "not a directory".
            client.look_up(to.parent(), true)?;
            let is_directory = client.look_up(&to, true).is_ok_and(|it| it.is_dir());
            ensure!(!is_directory, "{to}: is a directory");
        }
        Ok(if self.no_clobber {
            client.rename_new(&self.from, to)
        } else {
            client.rename(&self.from, to)
        }?)
    }
}

/// A move between two names of one file would leave both, and a link that is moved over its target
/// would point to itself.
fn is_same_file(
    client: &Client,
    (from, moved): (&GfsPath, &Metadata),
    to: &GfsPath,
) -> Result<bool> {
    let Some(replaced) = if_found(client.look_up(to, false))? else { return Ok(false) };
    if !moved.is_symlink() || replaced.is_symlink() {
        return Ok(moved.id == replaced.id);
    }
    let Some(target) = if_reachable(client.resolve(from))? else { return Ok(false) };
    Ok(target == client.resolve(to)?)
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
        let top = client.look_up(&self.path, true)?;
        if self.recursive {
            return change_below(client, &self.path, &top, |it| {
                client.set_goal(&it.place, self.goal)
            });
        }
        if Walk::new(client, &self.path, &top, false).any(|entry| walk::is_still_there(&entry)) {
            warn(format_args!("{}: what it holds keeps its goal, unless you add -R", self.path));
        }
        Ok(())
    }
}
