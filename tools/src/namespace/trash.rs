//! `gfs rm` and `gfs undelete`.

use anyhow::{Result, anyhow};
use gfs_client::blocking::Client;
use gfs_client::{ErrorKind, FileId, RemoveOptions, TrashEntry};
use gfs_schema::limits::LIST_ENTRIES_MAX;
use serde_json::json;

use super::kind_name;
use crate::escape::Escaped;
use crate::failure::each;
use crate::output::{Output, with_name};
use crate::path::GfsPath;
use crate::units::{show_duration, show_time};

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
        let Some(path) = self.path else { return list(client, out) };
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

fn list(client: &Client, out: &mut Output) -> Result<()> {
    let mut after = FileId::NONE;
    loop {
        let page = client.trash_page(after, LIST_ENTRIES_MAX)?;
        page.entries.iter().try_for_each(|entry| show(entry, out))?;
        match page.entries.last() {
            Some(last) if page.more => after = last.id,
            _ => return if out.wants_json() { out.end_list() } else { Ok(()) },
        }
    }
}

fn show(entry: &TrashEntry, out: &mut Output) -> Result<()> {
    let (removed, remaining_ms) = (show_time(entry.removed), entry.remaining.as_millis() as u64);
    let kind = kind_name(entry.kind);
    if out.wants_json() {
        let object = json!({ "id": entry.id.0, "kind": kind, "removed": removed, "remaining_ms": remaining_ms });
        return out.list_item(&with_name(object, "path", &entry.path));
    }
    let (left, path) = (show_duration(remaining_ms), Escaped(&entry.path));
    out.line(format_args!("{kind:9} {removed} {left:>18} left  {path}"))
}
