//! `gfs rm` and `gfs undelete`.

use anyhow::{Result, anyhow};
use gfs_client::blocking::Client;
use gfs_client::{ErrorKind, RemoveOptions};

use super::trash_entries::Selection;
use crate::failure::each;
use crate::output::Output;
use crate::path::GfsPath;

#[derive(clap::Args)]
pub struct Rm {
    /// Remove a directory with all that it holds, in one step
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Skip the trash: this cannot be undone
    #[arg(long)]
    purge: bool,
    /// The files or directories to remove
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<GfsPath>,
}

impl Rm {
    pub fn run(self, client: &Client) -> Result<()> {
        let options = RemoveOptions::new().recursive(self.recursive).purge(self.purge);
        each(&self.paths, |path| Ok(client.remove_with(path, options)?))
    }
}

#[derive(clap::Args)]
pub struct Undelete {
    /// Where it was. What was last removed from there comes back
    #[arg(required_unless_present = "list")]
    path: Option<GfsPath>,
    /// Put it here instead
    #[arg(long, value_name = "PATH")]
    to: Option<GfsPath>,
    /// Show what is in the trash
    #[arg(long, conflicts_with_all = ["path", "to"])]
    list: bool,
}

impl Undelete {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let Some(path) = self.path else { return Selection::default().list(client, out) };
        let outcome = match self.to {
            Some(to) => client.undelete_to(&path, to),
            None => client.undelete(&path),
        };
        outcome.map_err(|error| match error.kind() {
            ErrorKind::NotFound => anyhow!("{error}. See the trash with `gfs undelete --list`"),
            ErrorKind::AlreadyExists => {
                anyhow!("{error}. Choose another name with `gfs undelete --to`")
            }
            _ => error.into(),
        })
    }
}
