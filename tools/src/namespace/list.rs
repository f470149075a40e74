//! `gfs ls` and `gfs stat`.

use anyhow::{Context, Result};
use gfs_client::blocking::Client;
use gfs_client::{ErrorKind, Metadata};
use serde_json::{Value, json};

use super::attributes::show_mode;
use super::kind_name;
use crate::escape::Escaped;
use crate::output::{Output, with_name};
use crate::path::GfsPath;
use crate::units::{show_exact_time, show_size, show_time};
use crate::walk::{Entry, Walk, has_vanished, is_still_there};

#[derive(clap::Args)]
pub struct Ls {
    /// Also show each entry's kind, mode, copies, owner, group, size and time
    #[arg(short, long)]
    long: bool,
    /// List the whole tree, with full paths
    #[arg(short = 'R', long)]
    recursive: bool,
    /// A directory or file in the cluster
    #[arg(default_value = "/")]
    path: GfsPath,
}

impl Ls {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let mut metadata = client.look_up(&self.path, false)?;
        // As with `ls`, a link to a directory stands for it, and any other link is shown itself.
        if metadata.is_symlink() && !self.long {
            match client.look_up(&self.path, true) {
                Ok(target) if target.is_dir() => metadata = target,
                Err(error) if !has_vanished(&error) && error.kind() != ErrorKind::LinkLoop => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        let style = Style { long: self.long, whole_path: self.recursive || !metadata.is_dir() };
        if !metadata.is_dir() {
            style.show(client, &self.path, metadata, out)?;
        } else {
            for entry in
                Walk::new(client, &self.path, &metadata, self.recursive).filter(is_still_there)
            {
                let Entry { place, metadata, .. } = entry?;
                style.show(client, place.path(), metadata, out)?;
            }
        }
        if out.wants_json() { out.end_list() } else { Ok(()) }
    }
}

/// How entries are printed.
#[derive(Clone, Copy)]
pub struct Style {
    pub long: bool,
    pub whole_path: bool,
}

impl Style {
    pub fn show(
        self,
        client: &Client,
        path: &GfsPath,
        mut metadata: Metadata,
        out: &mut Output,
    ) -> Result<()> {
        let lacks_target = metadata.is_symlink() && metadata.target.is_empty();
        if (self.long || out.wants_json()) && (lacks_target || !metadata.size_is_exact) {
            match client.stat_id(metadata.id) {
                Err(error) if has_vanished(&error) => return Ok(()),
                exact => metadata = exact.with_context(|| path.to_string())?,
            }
        }
        if out.wants_json() {
            return out.list_item(&to_json(path, &metadata));
        }
        let name = Escaped(path.name().filter(|_| !self.whole_path).unwrap_or(path.tidy()));
        if !self.long {
            return out.line(name);
        }
        let (kind, time) = (kind_letter(metadata.kind), show_time(metadata.modified));
        let (Metadata { goal, owner, group, size, .. }, mode) =
            (&metadata, show_mode(metadata.mode) + acl_sign(&metadata));
        let (arrow, target) =
            (if metadata.is_symlink() { " -> " } else { "" }, Escaped(&metadata.target));
        out.line(format_args!(
            "{kind}{mode} {goal} {owner:>5} {group:>5} {size:>14} {time} {name}{arrow}{target}"
        ))
    }
}

fn kind_letter(kind: gfs_client::NodeKind) -> char {
    use gfs_client::NodeKind::*;
    match kind {
        File => '-',
        Directory => 'd',
        Symlink => 'l',
        Fifo => 'p',
        Socket => 's',
        CharacterDevice => 'c',
        BlockDevice => 'b',
        _ => '?',
    }
}

#[derive(clap::Args)]
pub struct Stat {
    /// Describe what a symbolic link points to
    #[arg(short = 'L', long)]
    dereference: bool,
    /// A file or directory in the cluster
    path: GfsPath,
}

impl Stat {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let metadata =
            if self.dereference { client.stat(&self.path) } else { client.stat_link(&self.path) }?;
        if out.wants_json() {
            return out.json(&to_json(&self.path, &metadata));
        }
        let rows = [
            ("path", self.path.to_string()),
            ("kind", kind_name(metadata.kind).into()),
            ("size", format!("{} ({})", metadata.size, show_size(metadata.size))),
            ("goal", metadata.goal.to_string()),
            ("chunks", metadata.chunk_count.to_string()),
            ("tiny", if metadata.tiny { "yes" } else { "no" }.into()),
            (
                "mode",
                format!(
                    "{:04o} ({}{})",
                    metadata.mode,
                    show_mode(metadata.mode),
                    acl_sign(&metadata)
                ),
            ),
            ("owner", metadata.owner.to_string()),
            ("group", metadata.group.to_string()),
            ("id", metadata.id.to_string()),
            ("created", show_time(metadata.created)),
            ("modified", show_time(metadata.modified)),
            ("accessed", show_time(metadata.accessed)),
            ("changed", show_time(metadata.changed)),
        ];
        let target =
            metadata.is_symlink().then(|| ("target", Escaped(&metadata.target).to_string()));
        rows.iter()
            .chain(&target)
            .try_for_each(|(label, value)| out.line(format_args!("{label:10}{value}")))
    }
}

fn to_json(path: &GfsPath, metadata: &Metadata) -> Value {
    let mut object = json!({
        "kind": kind_name(metadata.kind),
        "size": metadata.size,
        "goal": metadata.goal,
        "chunks": metadata.chunk_count,
        "tiny": metadata.tiny,
        "mode": format!("{:04o}", metadata.mode),
        "owner": metadata.owner,
        "group": metadata.group,
        "id": metadata.id.0,
        "created": show_exact_time(metadata.created),
        "modified": show_exact_time(metadata.modified),
        "accessed": show_exact_time(metadata.accessed),
        "changed": show_exact_time(metadata.changed),
    });
    if metadata.is_symlink() {
        object = with_name(object, "target", &metadata.target);
    }
    with_name(with_name(object, "path", path.tidy()), "name", path.name().unwrap_or_default())
}

/// What follows a mode, as in `ls -l`.
fn acl_sign(metadata: &Metadata) -> &'static str {
    if metadata.has_acl { "+" } else { "" }
}
