//! `gfs df`.

use anyhow::Result;
use gfs_client::blocking::Client;
use gfs_client::cluster::{DiskState, Status};
use serde_json::json;

use crate::output::Output;
use crate::units::show_size;

/// Of the disks that serve.
#[derive(Default)]
pub struct Space {
    pub disks: u64,
    pub capacity: u64,
    pub used: u64,
    pub available: u64,
}

impl Space {
    pub fn of(status: &Status) -> Self {
        let mut sum = Self::default();
        for (server, disk) in super::disks(status) {
            if server.alive && disk.info.state == DiskState::Serving {
                sum.disks += 1;
                sum.capacity += disk.info.capacity_bytes;
                sum.used += disk.info.used_bytes;
                sum.available += if disk.draining { 0 } else { disk.info.available_bytes };
            }
        }
        sum
    }
}

pub fn run(client: &Client, out: &mut Output) -> Result<()> {
    let Space { disks, capacity, used, available } = Space::of(&client.status()?);
    let (usage, _) = client.usage("/")?;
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
