//! Making a master's folder, and starting from one. There is no clean shutdown: every start is a
//! recovery.

use std::path::Path;
use std::rc::Rc;

use futures::future::join;
use gfs_schema::limits::{CHUNK_BYTES_MAX, CHUNK_BYTES_MIN};
use gfs_schema::raft::{
    Content, Coverage, Entry, EntryId, Label, Member, Membership, Record, Voters,
};
use gfs_schema::{ClusterId, ErrorCode, MemberId, Message, Result};

use super::checkpoint::{self, Checkpoint};
use super::file::{self, Generation, Successor};
use super::folder::{FORMAT_MAX, Folder};
use super::health::Health;
use super::machine::Machine;
use super::store::Store;
use super::types;
use crate::state::State;

/// Makes `dir`, which must be empty or absent, the only master of a new cluster.
pub async fn format(dir: &Path, chunk_bytes: u64) -> Result<ClusterId> {
    format_as(dir, ClusterId(gfs_host::random().max(1)), chunk_bytes).await
}

/// As [`format`], for a cluster whose id has been drawn already.
pub async fn format_as(dir: &Path, cluster: ClusterId, chunk_bytes: u64) -> Result<ClusterId> {
    format_at_level(dir, cluster, chunk_bytes, FORMAT_MAX).await
}

/// As [`format_as`], for a cluster that starts at this feature level.
pub async fn format_at_level(
    dir: &Path,
    cluster: ClusterId,
    chunk_bytes: u64,
    level: u32,
) -> Result<ClusterId> {
    let folder = claim(dir, cluster, chunk_bytes, level).await?;
    let id = EntryId { term: 0, leader: folder.label.member, index: 0 };
    let first = Record::Entry(Entry { id, content: Content::Membership(alone(&folder)) });
    finish(&folder, &[first]).await?;
    Ok(cluster)
}

/// As [`format`], for a cluster that starts with `state`.
pub async fn format_with(dir: &Path, chunk_bytes: u64, mut state: State) -> Result<ClusterId> {
    let folder = claim(dir, ClusterId(gfs_host::random().max(1)), chunk_bytes, FORMAT_MAX).await?;
    let last = EntryId { term: 0, leader: folder.label.member, index: state.position() };
    let membership_entry = Some(EntryId { index: 0, ..last });
    let coverage = Coverage { last: Some(last), membership: alone(&folder), membership_entry };
    let table = state.table_mut().freeze();
    let note = checkpoint::note(&folder, &types::load_coverage(coverage)?);
    Checkpoint::write_base(&folder, table, note).await?;
    finish(&folder, &[Record::Purge(last)]).await?;
    Ok(folder.label.cluster)
}

/// Makes `dir`, which must be empty or absent, a master that waits to be added to `cluster`.
pub async fn format_spare(dir: &Path, cluster: ClusterId, chunk_bytes: u64) -> Result<MemberId> {
    // The leader's first message raises the format to the cluster's.
    let folder = claim(dir, cluster, chunk_bytes, 1).await?;
    finish(&folder, &[]).await?;
    Ok(MemberId(folder.label.member))
}

pub async fn claim(
    dir: &Path,
    cluster: ClusterId,
    chunk_bytes: u64,
    format: u32,
) -> Result<Rc<Folder>> {
    if !(CHUNK_BYTES_MIN..=CHUNK_BYTES_MAX).contains(&chunk_bytes)
        || !chunk_bytes.is_multiple_of(CHUNK_BYTES_MIN)
    {
        let (unit_kib, max_mib) = (CHUNK_BYTES_MIN >> 10, CHUNK_BYTES_MAX >> 20);
        return Err(ErrorCode::Invalid.because(format_args!(
            "the chunk size must be a multiple of {unit_kib} KiB from {unit_kib} KiB to \
             {max_mib} MiB, not {chunk_bytes} bytes"
        )));
    }
    let (member, salt) = (gfs_host::random().max(1), gfs_host::random());
    Ok(Rc::new(
        Folder::create(dir, Label { cluster, chunk_size: chunk_bytes, member, salt }, format)
            .await?,
    ))
}

/// The address is logged when a second master is added.
pub fn alone(folder: &Folder) -> Membership {
    let id = folder.label.member;
    Membership {
        quorums: vec![Voters { ids: vec![id] }],
        members: vec![Member { id, address: String::new() }],
    }
}

/// Writes the log, and then the label that makes the folder a master's.
pub async fn finish(folder: &Rc<Folder>, records: &[Record]) -> Result<()> {
    let records: Vec<_> = records.iter().map(Record::encode).collect();
    Successor::write(folder, Generation::default(), &records).await?.install().await?;
    folder.write_label(folder.format().get()).await
}

/// Checks everything in the folder before it changes anything.
pub async fn recover(folder: Rc<Folder>, health: Rc<Health>) -> Result<(Store, Machine)> {
    let (machine, log) = join(Machine::load(folder.clone()), file::read(&folder)).await;
    let ((generation, contents), machine) = (log?, machine?);
    if machine.last_applied() < contents.purged {
        let why = "it or one of its patches is missing, or older than the log needs";
        return Err(folder.damaged(checkpoint::NAME, why));
    }
    // In a group, a checkpoint may come from the leader, or hold what only others had made durable.
    let is_alone = machine.checkpoint().is_some_and(|checkpoint| {
        checkpoint.coverage.last_membership.voter_ids().eq([folder.label.member])
    });
    if is_alone && contents.last() < machine.last_applied() {
        return Err(folder.damaged(&generation.name(), "it ends before the checkpoint does"));
    }
    Checkpoint::abandon_unfinished(&folder).await;
    // The old file is not added to: after a failed sync, what was just read from it may exist only
    // in the page cache.
    let records: Vec<_> = contents.records().collect();
    let file = Successor::write(&folder, generation, &records).await?.install().await?;
    if let Some(checkpoint) = machine.checkpoint() {
        checkpoint.remove_others(&folder).await;
    }
    Ok((Store::start(file, contents, health), machine))
}
