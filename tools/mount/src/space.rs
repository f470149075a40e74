//! What `statfs` says of the mount.

use fuser::asynchronous::{Result, StatfsResponse};
use gfs_client::limits::NAME_BYTES_MAX;
use gfs_client::{Client, FileId, Metadata};

use crate::convert::errno;

const SPACE_UNIT: u32 = 4096;

/// The room for files, which is that of the disks divided by the copies of the mount's `root`.
pub async fn around(client: &Client, root: &Metadata, _node: FileId) -> Result<StatfsResponse> {
    let room = client.space().await.map_err(errno)?;
    let [blocks, free] = [room.capacity_bytes, room.available_bytes]
        .map(|bytes| bytes / u64::from(root.goal) / u64::from(SPACE_UNIT));
    // Only the master's memory limits their number.
    let ffree = u32::MAX.into();
    let files = room.nodes + ffree;
    let mut space = StatfsResponse::default();
    (space.blocks, space.bfree, space.bavail) = (blocks, free, free);
    (space.files, space.ffree) = (files, ffree);
    (space.bsize, space.frsize, space.namelen) = (SPACE_UNIT, SPACE_UNIT, NAME_BYTES_MAX as u32);
    Ok(space)
}
