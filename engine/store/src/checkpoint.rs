//! The checkpoint file: every replica of a volume, as of the start of one journal.

use gfs_groups::{End, Position, Scanner, Step, Writer};
use gfs_schema::common::Mark;
use gfs_schema::disk::CheckpointRecord;
use gfs_schema::{Message, Result};

use crate::Replica;
use crate::device::{At, Device};
use crate::layout::ShardFiles;
use crate::table::{Replicas, Table};

/// Damage costs the replicas of one group, so groups are small.
const GROUP_BYTES: usize = 56 << 10;

pub struct Snapshot {
    /// The journal whose entries come after it.
    pub generation: u64,
    pub mark: Mark,
    pub replicas: Replicas,
}

/// Writes and syncs `snapshot` in the spare file, and gives its size. It counts once renamed.
pub async fn write(device: &Device, files: &ShardFiles, snapshot: &Snapshot) -> Result<u64> {
    let path = files.spare();
    let file = device.open(&path, true).await.at(&path)?;
    let secret = files.checkpoint_secret(snapshot.generation);
    let mut writer = Writer::at(file, secret, Position::default());
    let mut group = vec![CheckpointRecord::Begin(snapshot.mark).encode()];
    let mut group_bytes = 0;
    for (handle, replica) in &snapshot.replicas {
        let record = CheckpointRecord::Replica(replica.to_image(*handle)).encode();
        group_bytes += record.len();
        group.push(record);
        if group_bytes >= GROUP_BYTES {
            writer.append_unsynced(&std::mem::take(&mut group)).await.at(&path)?;
            group_bytes = 0;
        }
    }
    writer.append_unsynced(&group).await.at(&path)?;
    writer.append(&[CheckpointRecord::End(snapshot.mark).encode()]).await.at(&path)?;
    Ok(writer.position().offset)
}

/// What could be read of a checkpoint.
#[derive(Default)]
pub struct Loaded {
    pub table: Table,
    pub mark: Mark,
    pub size_bytes: u64,
    pub is_whole: bool,
}

pub async fn read(device: &Device, files: &ShardFiles, generation: u64) -> Result<Loaded> {
    let path = files.checkpoint(generation);
    let file = device.open(&path, false).await.at(&path)?;
    let mut scanner = Scanner::new(file, files.checkpoint_secret(generation)).await.at(&path)?;
    let (mut loaded, mut damaged) = (Loaded::default(), false);
    loop {
        let records = match scanner.next().await.at(&path)? {
            Step::Group(records) => records,
            Step::End(End::Gap) => {
                damaged = true;
                continue;
            }
            Step::End(End::Clean | End::Torn) => return Ok(loaded),
        };
        for record in records {
            match CheckpointRecord::decode(&record) {
                Ok(CheckpointRecord::Begin(mark)) => loaded.mark = mark,
                Ok(CheckpointRecord::Replica(image)) => {
                    match (image.handle, Replica::from_image(image)) {
                        (handle, Some(replica)) => loaded.table.insert(handle, replica),
                        (_, None) => damaged = true,
                    }
                }
                Ok(CheckpointRecord::End(mark)) => {
                    let size_bytes = scanner.position().offset;
                    return Ok(Loaded { mark, size_bytes, is_whole: !damaged, ..loaded });
                }
                Err(_) => damaged = true,
            }
        }
    }
}
