//! After a restore, some chunks were written later than the backup. Their replicas no longer have what
//! the backup describes, so the log rolls forward to what they do have. Taking a chunk's lock does that
//! first, or sealing, cutting or sharing the chunk would make the backup's length final.

use futures::future::{join_all, try_join_all};
use gfs_schema::bulk::{Adopt, Operation, Point};
use gfs_schema::limits::GOAL_MAX;
use gfs_schema::log::{Action, SetChunk};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, ErrorCode, Result, Version};

use super::replicas::Replicas;
use crate::office::Office;
use crate::state::ChunkRecord;

/// Whether a replica has gone on from what the backup says about its chunk, or may yet under a
/// lease of the lost history. A snapshot's chunk never changes, so a later copy of it is surplus.
pub fn has_later_copy(office: &Office, handle: ChunkHandle) -> bool {
    let state = office.state();
    let Some(record) = state.chunk_from_backup(handle).filter(|it| !it.shared) else {
        return false;
    };
    office.fleet().locations().of(handle).iter().any(|it| match record.open {
        true if it.version == record.version => !record.members.contains(&it.disk),
        true => it.version > record.version,
        false if it.serial == record.serial => {
            it.version > record.version && it.version.0 < state.epoch()
        }
        false => it.version > record.version && it.serial > record.serial,
    })
}

fn check_settled(office: &Office, handle: ChunkHandle) -> Result<()> {
    if office.fleet().servers().have_settled() {
        return Ok(());
    }
    Err(ErrorCode::Unavailable.because(format!(
        "chunk {handle} is from a backup, and a disk that has yet to report may have a later copy"
    )))
}

/// Fails if a new version could make a later copy stale. Such a copy can be reported while the chunk's
/// lock is held. The next holder of the lock then rolls the chunk forward.
pub fn check_no_later_copy(office: &Office, handle: ChunkHandle) -> Result<()> {
    if office.state().chunk_from_backup(handle).is_some() {
        check_settled(office, handle)?;
    }
    if has_later_copy(office, handle) {
        let why =
            format!("chunk {handle} is from a backup, and a later copy has just been reported");
        return Err(ErrorCode::Unavailable.because(why));
    }
    Ok(())
}

/// For a chunk from the backup whose lock has just been taken. If it has a later copy, this closes it at
/// the contents of its furthest replicas.
pub async fn roll_forward(
    replicas: &Replicas,
    handle: ChunkHandle,
    may_be_shared_soon: impl Fn() -> bool,
) -> Result<()> {
    let office = replicas.office();
    check_settled(office, handle)?;
    if !has_later_copy(office, handle) {
        return Ok(());
    }
    let (record, version) = (office.record(handle)?, Version(office.fresh_number().await?));
    let (target, mut members) = fence_furthest(replicas, handle, &record, version).await?;
    members.truncate(GOAL_MAX.into());
    let (sources, span, seal) =
        (office.fleet().replicas(members.clone()), record.span, record.sealed);
    let adopt = Operation::Adopt(Adopt { version, target, sources, span, seal, copy: None });
    let adoptions =
        members.iter().map(|&disk| replicas.order_for_state(disk, handle, adopt.clone()));
    let adopted = try_join_all(adoptions).await.map_err(|it| ErrorCode::Unavailable.because(it))?;
    let ReplicaState { serial, length, sealed, .. } = adopted[0];
    if office.record(handle)?.shared || may_be_shared_soon() {
        let why = format!("chunk {handle} has a later copy, which must wait for a snapshot");
        return Err(ErrorCode::Unavailable.because(why));
    }
    let (prior, members) = (record.version, Vec::new());
    let set = SetChunk { handle, prior, version, serial, length, sealed, members };
    office.propose(Action::SetChunk(set)).await?;
    tracing::info!(event = "chunk_rolled_forward", %handle);
    Ok(())
}

/// The latest point that any copy in reach is at, and the disks that are there.
async fn fence_furthest(
    replicas: &Replicas,
    handle: ChunkHandle,
    record: &ChunkRecord,
    version: Version,
) -> Result<(Point, Vec<DiskId>)> {
    let fleet = replicas.office().fleet();
    let holdings = fleet.locations().of(handle).to_vec();
    let known = holdings.iter().map(|it| it.version).max().unwrap_or(record.version);
    let up = holdings.iter().filter(|it| fleet.is_up(it.disk));
    let fences = up.map(|it| async move {
        let state = replicas.order_for_state(it.disk, handle, Operation::Fence(version)).await;
        state.ok().map(|state| ((state.version, state.serial), it.disk))
    });
    let fenced: Vec<_> = join_all(fences).await.into_iter().flatten().collect();
    let furthest = fenced.iter().map(|it| it.0).max();
    let Some((version, serial)) = furthest.filter(|it| it.0 >= known && it.1 >= record.serial)
    else {
        let why = format!("chunk {handle}: its latest copies do not answer");
        return Err(ErrorCode::Unavailable.because(why));
    };
    let there = fenced.iter().filter(|it| it.0 == (version, serial)).map(|it| it.1);
    Ok((Point { version, serial }, there.collect()))
}
