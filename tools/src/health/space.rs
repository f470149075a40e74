//! `gfs df`.

use anyhow::Result;
use gfs_client::blocking::Client;
use serde_json::json;

use crate::output::Output;
use crate::units::show_size;

pub fn run(client: &Client, out: &mut Output) -> Result<()> {
    let space = client.space()?;
    let (usage, _) = client.usage("/")?;
    if out.wants_json() {
        return out.json(&json!({
            "disks": space.disks,
            "capacity_bytes": space.capacity_bytes,
            "used_bytes": space.used_bytes,
            "available_bytes": space.available_bytes,
            "file_bytes": usage.bytes,
            "files": usage.files,
            "directories": usage.directories,
        }));
    }
    let [capacity, used, available, file_bytes] =
        [space.capacity_bytes, space.used_bytes, space.available_bytes, usage.bytes].map(show_size);
    out.table(&[
        ["DISKS", "CAPACITY", "USED", "FREE", "FILES", "FILE SIZES"].map(String::from),
        [space.disks.to_string(), capacity, used, available, usage.files.to_string(), file_bytes],
    ])
}
