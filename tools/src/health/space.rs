//! `gfs df`.

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::cluster::DiskState;
use serde_json::json;

use crate::output::Output;
use crate::units::show_size;

pub fn run(client: &Client, out: &mut Output) -> Result<()> {
    let (status, (usage, _)) = (client.status()?, client.usage("/")?);
    let (mut disks, mut capacity, mut used, mut available) = (0, 0, 0, 0);
    for (server, disk) in super::disks(&status) {
        if server.alive && disk.info.state == DiskState::Serving {
            disks += 1;
            capacity += disk.info.capacity_bytes;
            used += disk.info.used_bytes;
            available += if disk.draining { 0 } else { disk.info.available_bytes };
        }
    }
    if out.wants_json() {
        return out.json(&json!({
            "disks": disks,
            "capacity_bytes": capacity,
            "used_bytes": used,
            "available_bytes": available,
            "file_bytes": usage.bytes,
            "files": usage.files,
            "directories": usage.directories,
        }));
    }
    let [capacity, used, available, file_bytes] =
        [capacity, used, available, usage.bytes].map(show_size);
    out.table(&[
        ["DISKS", "CAPACITY", "USED", "FREE", "FILES", "FILE SIZES"].map(String::from),
        [disks.to_string(), capacity, used, available, usage.files.to_string(), file_bytes],
    ])
}
