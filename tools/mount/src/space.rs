//! What `statfs` says of the mount.

use fuser::asynchronous::{Result, StatfsResponse};
use gfs_client::limits::NAME_BYTES_MAX;
use gfs_client::{Client, FileId, Metadata, Space};

use crate::convert::{errno, errno_by_id};

const SPACE_UNIT: u32 = 4096;

/// The room for files, which is that of the disks divided by the copies of the mount's `root`, or what
/// the quotas over `node` leave if that is less.
pub async fn statfs(client: &Client, root: &Metadata, node: FileId) -> Result<StatfsResponse> {
    let status = client.status().await.map_err(errno)?;
    let room = Space::of(&status);
    let (limit, left) = match status.cluster.level {
        ..2 => Default::default(),
        _ => client.quota_room(node).await.map_err(errno_by_id)?,
    };
    let for_files = |bytes| bytes / u64::from(root.goal);
    let (capacity, available) = (for_files(room.capacity_bytes), for_files(room.available_bytes));
    let [blocks, free] = match limit.bytes {
        0 => [capacity, available],
        quota => [quota, left.bytes.min(available)],
    }
    .map(|bytes| bytes / u64::from(SPACE_UNIT));
    let (files, ffree) = match limit.files {
        // Only the master's memory limits their number.
        0 => (room.nodes + u64::from(u32::MAX), u32::MAX.into()),
        quota => (quota, left.files),
    };
    let mut space = StatfsResponse::default();
    (space.blocks, space.bfree, space.bavail) = (blocks, free, free);
    (space.files, space.ffree) = (files, ffree);
    (space.bsize, space.frsize, space.namelen) = (SPACE_UNIT, SPACE_UNIT, NAME_BYTES_MAX as u32);
    Ok(space)
}
