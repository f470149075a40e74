//! The commands that show and keep up the cluster's health.

pub mod admin;
pub mod backup;
pub mod fsck;
mod jobs;
pub mod locate;
pub mod masters;
pub mod space;
pub mod status;
mod upgrade;

use gfs_client::cluster::{DiskStatus, ServerStatus, Status};

/// Every disk, with its server.
pub fn disks(status: &Status) -> impl Iterator<Item = (&ServerStatus, &DiskStatus)> {
    status.servers.iter().flat_map(|server| server.disks.iter().map(move |disk| (server, disk)))
}
