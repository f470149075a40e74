//! `gfs df`.

use anyhow::Result;
use gfs_client::Space;
use gfs_client::blocking::Client;
use gfs_schema::master::SpaceByKind;
use serde_json::{Map, Value, json};

use crate::output::Output;
use crate::units::show_size;

#[derive(clap::Args)]
pub struct Df {
    /// Leave out what the space is used for, which takes a pass over all chunks
    #[arg(long)]
    totals: bool,
}

/// A name, its bytes on the disks, and what an operator can do about them.
type Kind = (&'static str, u64, &'static str);

impl Df {
    pub fn run(self, client: &Client, out: &mut Output) -> Result<()> {
        let status = client.status()?;
        let (space, (usage, _)) = (Space::of(&status), client.usage("/")?);
        let kinds = match !self.totals && status.cluster.level >= 2 {
            true => Some(kinds(client.space_by_kind()?, space.used_bytes)),
            false => None,
        };
        if out.wants_json() {
            let by_name = |(name, bytes, _): Kind| (name.to_owned(), Value::from(bytes));
            return out.json(&json!({
                "disks": space.disks,
                "capacity_bytes": space.capacity_bytes,
                "used_bytes": space.used_bytes,
                "used_bytes_by_kind": kinds.map(|it| Map::from_iter(it.map(by_name))),
                "available_bytes": space.available_bytes,
                "file_bytes": usage.bytes,
                "files": usage.files,
                "directories": usage.directories,
            }));
        }
        let [capacity, used, available, file_bytes] =
            [space.capacity_bytes, space.used_bytes, space.available_bytes, usage.bytes]
                .map(show_size);
        out.table(&[
            ["DISKS", "CAPACITY", "USED", "FREE", "FILES", "FILE SIZES"].map(String::from),
            [
                space.disks.to_string(),
                capacity,
                used,
                available,
                usage.files.to_string(),
                file_bytes,
            ],
        ])?;
        let Some(kinds) = kinds else { return Ok(()) };
        let mut rows = vec![["KIND", "USED", "FREED"].map(String::from)];
        rows.extend(kinds.map(|(name, bytes, cure)| [name.into(), show_size(bytes), cure.into()]));
        out.line("")?;
        out.table(&rows)
    }
}

/// What the disks hold beyond the current replicas of known chunks is obsolete.
fn kinds(bytes: SpaceByKind, used_bytes: u64) -> [Kind; 6] {
    let SpaceByKind { files, drafts, trash, cut, purged } = bytes;
    let obsolete = used_bytes.saturating_sub(files + drafts + trash + cut + purged);
    [
        ("files", files, "by `gfs rm --purge`"),
        ("trash", trash, "by `gfs trash purge`, or when its time is up"),
        ("drafts", drafts, "by `gfs trash purge --drafts`, or after a day"),
        ("truncated", cut, "after ten minutes, or as soon as the space is needed"),
        ("purged", purged, "now"),
        ("obsolete", obsolete, "now, unless `gfs status` says what these replicas wait for"),
    ]
}
