//! Dividing a disk among another number of shards. Only metadata moves, and one rename commits it.

use gfs_host::fs;
use gfs_schema::Result;

use crate::checkpoint::{self, Snapshot};
use crate::device::{At, Device};
use crate::journal::Journal;
use crate::layout::Division;
use crate::table::Replicas;
use crate::{Disk, Volume};

/// Writes the division of `new`, with the replicas of `old`.
pub async fn divide(old: Option<&Disk>, new: &Disk) -> Result<()> {
    let device = Device::new(new.is_direct());
    let mut shares = vec![Replicas::new(); new.shards()];
    if let Some(old) = old {
        let path = new.path().display();
        tracing::info!(event = "disk_resharded", %path, from = old.shards(), to = new.shards());
        for shard in 0..old.shards() {
            for (handle, replica) in Volume::open(old, shard).await?.into_flushed().await? {
                shares[handle.shard(new.shards())].insert(handle, replica);
            }
        }
    }
    remove_folder(&device, new, Division::UNFINISHED).await?;
    let folder = new.path().join(Division::UNFINISHED);
    fs::create_dir(&folder).await.at(&folder)?;
    for (shard, replicas) in shares.into_iter().enumerate() {
        let files = new.shard_files(Division::UNFINISHED, shard);
        let snapshot = Snapshot { generation: 0, mark: new.mark(), replicas };
        checkpoint::write(&device, &files, &snapshot).await?;
        device.rename(&files.spare(), &files.checkpoint(0)).await?;
        // The journals take their space when the volume opens, after the old ones have gone.
        Journal::open(&device, files, 0).await?.begin(0).await?;
    }
    device.sync_dir(&folder).await?;
    device.rename(&folder, &new.path().join(new.division().name())).await?;
    device.sync_dir(new.path()).await
}

pub async fn remove_other_divisions(disk: &Disk) -> Result<()> {
    let device = Device::new(disk.is_direct());
    for name in device.list(disk.path()).await? {
        let outdated = Division::parse(&name).is_some_and(|other| other != disk.division());
        if outdated || name == Division::UNFINISHED {
            remove_folder(&device, disk, &name).await?;
        }
    }
    Ok(())
}

async fn remove_folder(device: &Device, disk: &Disk, name: &str) -> Result<()> {
    let folder = disk.path().join(name);
    for file in fs::list(&folder).await.if_found(&folder)?.unwrap_or_default() {
        device.remove(&folder.join(file)).await?;
    }
    device.remove(&folder).await
}
