//! `gfs du` and `gfs quota`.

use anyhow::Result;
use gfs_client::Usage;
use gfs_client::blocking::Client;
use serde_json::{Value, json};

use crate::output::{Output, with_name};
use crate::path::GfsPath;
use crate::units::{parse_size, show_size};
use crate::walk::{Walk, has_vanished, is_still_there};

#[derive(clap::Args)]
pub struct Du {
    /// Also show each entry of a directory, before its total
    #[arg(short, long)]
    entries: bool,
    /// Files or directories in the cluster
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<GfsPath>,
}

impl Du {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        // As with `du`, a symbolic link counts as itself unless a slash follows it.
        let totals = self.paths.iter().map(|path| {
            let real = if path.slash { client.resolve(path) } else { client.resolve_parent(path) }?;
            Ok((path, client.usage(real)?.0))
        });
        let totals: Vec<_> = totals.collect::<Result<_>>()?;
        if !out.wants_json() {
            out.line(format_args!(
                "{:>16} {:>10} {:>9} {:>9} PATH",
                "BYTES", "SIZE", "FILES", "DIRS"
            ))?;
        }
        for (path, total) in totals {
            let top = self.entries.then(|| client.look_up(path, false)).transpose()?;
            let entries = top.map(|top| Walk::new(client, path, &top, false));
            for entry in entries.into_iter().flatten().filter(is_still_there) {
                let place = entry?.place;
                match client.usage(&place) {
                    Err(error) if has_vanished(&error) => {}
                    usage => show(place.path(), usage.map_err(|it| place.explain(it))?.0, out)?,
                }
            }
            show(path, total, out)?;
        }
        if out.wants_json() { out.end_list() } else { Ok(()) }
    }
}

fn show(path: &GfsPath, usage: Usage, out: &mut Output) -> Result<()> {
    if out.wants_json() {
        return out.list_item(&to_json(path, usage));
    }
    let (Usage { bytes, files, directories, .. }, size) = (usage, show_size(usage.bytes));
    out.line(format_args!("{bytes:>16} {size:>10} {files:>9} {directories:>9} {path}"))
}

fn to_json(path: &GfsPath, usage: Usage) -> Value {
    let object = json!({
        "bytes": usage.bytes,
        "reserved_bytes": usage.reserved_bytes,
        "files": usage.files,
        "directories": usage.directories,
    });
    with_name(object, "path", path.tidy())
}

#[derive(clap::Args)]
pub struct Quota {
    /// A directory in the cluster
    path: GfsPath,
    /// Limit the sum of its files' sizes. 0 lifts the limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    bytes: Option<u64>,
    /// Limit the number of files and directories below it. 0 lifts the limit
    #[arg(long, value_name = "N")]
    files: Option<u64>,
}

impl Quota {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let (usage, old) = client.usage(client.resolve(&self.path)?)?;
        let (bytes, files) = (self.bytes.unwrap_or(old.bytes), self.files.unwrap_or(old.files));
        if self.bytes.is_some() || self.files.is_some() {
            client.set_quota(&self.path, old.bytes(bytes).files(files))?;
        }
        let [bytes, files] = [bytes, files].map(|limit| (limit > 0).then_some(limit));
        if out.wants_json() {
            let mut report = to_json(&self.path, usage);
            report["quota"] = json!({ "bytes": bytes, "files": files });
            return out.json(&report);
        }
        let names = usage.files + usage.directories;
        out.table(&[
            ["", "USED", "LIMIT"].map(String::from),
            ["bytes".into(), show_size(usage.bytes), bytes.map_or("none".into(), show_size)],
            ["files".into(), names.to_string(), files.map_or("none".into(), |it| it.to_string())],
        ])
    }
}
