//! `gfs trash`.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use gfs_client::blocking::Client;
use gfs_client::{FileId, TrashEntry};
use gfs_schema::limits::LIST_ENTRIES_MAX;
use serde_json::json;

use super::kind_name;
use crate::escape::Escaped;
use crate::failure::each;
use crate::output::{Output, count, with_name};
use crate::path::GfsPath;
use crate::units::{parse_duration, show_duration, show_exact_time, show_size, show_time};

#[derive(clap::Subcommand)]
pub enum Trash {
    /// Show what can be brought back, with its size and owner
    List(Selection),
    /// Delete entries for good, and free their space
    #[command(group = clap::ArgGroup::new("which").args(["paths", "older_than", "all"]).required(true).multiple(true))]
    Purge {
        #[command(flatten)]
        selection: Selection,
        /// All that you could bring back, which for an administrator is everything
        #[arg(long, conflicts_with_all = ["paths", "older_than"])]
        all: bool,
        /// Only show what would be deleted
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(clap::Args, Default)]
pub struct Selection {
    /// Only what was removed from these paths, or from below them
    #[arg(value_name = "PATH")]
    paths: Vec<GfsPath>,
    /// Only what was removed at least this long ago
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    older_than: Option<Duration>,
    /// The unfinished files of `put` and of programs, instead of the trash
    #[arg(long)]
    drafts: bool,
}

impl Trash {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        match self {
            Self::List(selection) => selection.list(client, out),
            Self::Purge { selection, dry_run, .. } => selection.purge(client, dry_run, out),
        }
    }
}

fn is_at_or_below(entry: &TrashEntry, top: &GfsPath) -> bool {
    let rest = entry.path.strip_prefix(top.tidy());
    top.is_root() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/"))
}

impl Selection {
    pub fn list(&self, client: &Client, out: &mut Output) -> Result<()> {
        self.visit(client, |entries| entries.iter().try_for_each(|entry| show(entry, out)))?;
        if out.wants_json() { out.end_list() } else { Ok(()) }
    }

    fn purge(&self, client: &Client, is_trial: bool, out: &mut Output) -> Result<()> {
        let (mut purged, mut bytes) = (0, 0u64);
        let unmatched = self.visit(client, |entries| {
            purged += entries.len() as u64;
            bytes = entries.iter().fold(bytes, |sum, entry| sum.saturating_add(entry.bytes));
            match is_trial {
                false => Ok(client.purge_trash(entries)?),
                true if out.wants_json() => Ok(()),
                true => entries.iter().try_for_each(|entry| show(entry, out)),
            }
        })?;
        if out.wants_json() {
            out.json(&json!({ "entries": purged, "bytes": bytes, "dry_run": is_trial }))?;
        } else {
            let verb = if is_trial { "would purge" } else { "purged" };
            out.line(format_args!("{verb} {} of {}", count(purged, "entry"), show_size(bytes)))?;
        }
        each(&self.paths, |path| {
            let flag = if self.drafts { " --drafts" } else { "" };
            ensure!(
                !unmatched.contains(&path),
                "{path}: no entry came from there. A removed directory is purged only as a whole; \
                 see `gfs trash list{flag}`"
            );
            Ok(())
        })
    }

    /// Hands over the selected entries page by page. Returns the paths that no entry came from.
    fn visit(
        &self,
        client: &Client,
        mut take: impl FnMut(&[TrashEntry]) -> Result<()>,
    ) -> Result<Vec<&GfsPath>> {
        let (mut after, mut unmatched, now) =
            (FileId::NONE, Vec::from_iter(&self.paths), SystemTime::now());
        loop {
            let mut page = match self.drafts {
                true => client.drafts_page(after, LIST_ENTRIES_MAX)?,
                false => client.trash_page(after, LIST_ENTRIES_MAX)?,
            };
            let next = page.entries.last().map(|last| last.id).filter(|_| page.more);
            unmatched.retain(|path| !page.entries.iter().any(|it| is_at_or_below(it, path)));
            page.entries.retain(|entry| {
                let age = now.duration_since(entry.removed).unwrap_or_default();
                (self.paths.is_empty() || self.paths.iter().any(|it| is_at_or_below(entry, it)))
                    && age >= self.older_than.unwrap_or_default()
            });
            take(&page.entries)?;
            let Some(next) = next else { return Ok(unmatched) };
            after = next;
        }
    }
}

fn show(entry: &TrashEntry, out: &mut Output) -> Result<()> {
    let (removed, remaining_ms) = (show_time(entry.removed), entry.remaining.as_millis() as u64);
    let (kind, owner) = (kind_name(entry.kind), entry.owner);
    if out.wants_json() {
        let object = json!({
            "id": entry.id.0,
            "kind": kind,
            "bytes": entry.bytes,
            "owner": owner,
            "removed": show_exact_time(entry.removed),
            "remaining_ms": remaining_ms,
        });
        return out.list_item(&with_name(object, "path", &entry.path));
    }
    let (size, left, path) =
        (show_size(entry.bytes), show_duration(remaining_ms), Escaped(&entry.path));
    out.line(format_args!("{kind:9} {owner:>6} {size:>10} {removed} {left:>18} left  {path}"))
}
