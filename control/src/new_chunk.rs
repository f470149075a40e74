//! Adds chunks to files. The caller holds the file's lock exclusively.
//!
//! The replicas are made first and the chunk is logged after, so every member that the log names
//! has it. Replicas of a chunk that never reaches the log are collected as orphans.

use std::ops::Range;

use futures::future::join_all;
use gfs_schema::bulk::{Answer, Create, Operation};
use gfs_schema::limits::{FILE_BYTES_MAX, replicas_min};
use gfs_schema::log::{Action, AddChunk};
use gfs_schema::master::Location;
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Payload, Result, Version};

use crate::leader::Leader;
use crate::placement::Want;
use crate::quota::Waiting;
use crate::servers::Disk;

/// Rounds of replacing disks that fail to make the replica.
const ROUNDS_MAX: usize = 3;
const STAY_CHUNKS: u64 = 4;

/// Keeps a chunk's replicas from being collected until it is dropped.
struct Unborn<'a>(&'a Leader, ChunkHandle);

impl Drop for Unborn<'_> {
    fn drop(&mut self) {
        self.0.unborn.borrow_mut().remove(&self.1);
        self.0.repairs.review([self.1]);
    }
}

/// A chunk that is about to be made.
#[derive(Default)]
pub struct Birth {
    pub file: FileId,
    pub start: u64,
    pub span: u64,
    /// Sent with each replica's order.
    pub data: Payload,
    /// The disks to try before any others.
    pub preferred: Vec<DiskId>,
}

impl Leader {
    /// For an append: a chunk that starts at the very byte where the file ends (§3.3).
    pub async fn add_last_chunk(&self, file: FileId, waiting: Waiting) -> Result<Location> {
        let last = self.log.state().last_extent(file);
        if let Some(last) = last {
            let _chunk = self.chunk_locks.exclusive(last.handle).await;
            self.close(last.handle).await?;
        }
        let start = self.log.state().size(file);
        if waiting.bytes > FILE_BYTES_MAX - start {
            return Err(too_large());
        }
        self.add_chunk(file, start..FILE_BYTES_MAX, waiting).await
    }

    /// For a write into a hole, or beyond the last chunk. `truncations` is the count that its writer
    /// knew: even an empty chunk extends the file, which a call from before a truncation must not.
    pub async fn add_chunk_around(
        &self,
        file: FileId,
        offset: u64,
        waiting: Waiting,
        truncations: u64,
    ) -> Result<Location> {
        let (before, after) = {
            let state = self.log.state();
            (state.extent_before(file, offset), state.extents_from(file, offset).next())
        };
        if offset >= FILE_BYTES_MAX {
            return Err(too_large());
        }
        let hole = before.map_or(0, |before| before.end());
        let start = offset - (offset - hole) % self.log.chunk_bytes();
        let node = self.log.state().file(file)?;
        if start > node.size && !(node.last_truncation..=node.truncations).contains(&truncations) {
            tracing::debug!(event = "outdated_lease_call", %file);
            return Err(ErrorCode::LayoutChanged.because("the file was truncated meanwhile"));
        }
        if let Some(before) = before {
            self.stop_appends(before.handle).await?;
            // Its writer has most likely moved on.
            self.servers.borrow_mut().writing.end(before.handle);
        }
        self.add_chunk(file, start..after.map_or(FILE_BYTES_MAX, |after| after.start), waiting)
            .await
    }

    /// An open chunk is sealed by its primary, so that writes to it need not stop.
    async fn stop_appends(&self, handle: ChunkHandle) -> Result<()> {
        let _chunk = self.chunk_locks.exclusive(handle).await;
        let record = self.record(handle)?;
        if !record.open || record.sealed {
            return Ok(());
        }
        if let Some(&primary) = record.members.first()
            && self.order(primary, handle, Operation::Seal(record.version)).await.is_ok()
        {
            return Ok(());
        }
        self.close(handle).await
    }

    /// An empty chunk at the start of `room`.
    async fn add_chunk(
        &self,
        file: FileId,
        room: Range<u64>,
        waiting: Waiting,
    ) -> Result<Location> {
        let (start, span_max) = (room.start, self.log.chunk_bytes().min(room.end - room.start));
        if span_max == 0 {
            return Err(too_large());
        }
        let span = self.log.state().span_allowed(file, start, span_max, waiting.reach(start, 0))?;
        let order = |version| Operation::Create(Create { version, span });
        let birth = Birth { file, start, span, ..Birth::default() };
        self.make_chunk(birth, order, Action::AddChunk).await
    }

    /// Has the replicas made by `order`, logs the chunk by `entry`, and grants its lease.
    pub async fn make_chunk(
        &self,
        birth: Birth,
        order: impl FnOnce(Version) -> Operation,
        entry: impl FnOnce(AddChunk) -> Action,
    ) -> Result<Location> {
        // One number serves as both, so that handles take turns on the shards.
        let number = self.fresh_number().await?;
        let (handle, version) = (ChunkHandle(number), Version(number));
        let _chunk = self.chunk_locks.exclusive(handle).await;
        self.unborn.borrow_mut().insert(handle);
        let _unborn = Unborn(self, handle);
        let members = self.create_replicas(handle, version, &order(version), &birth).await?;
        let Birth { file, start, span, .. } = birth;
        self.propose(entry(AddChunk { file, start, span, handle, version, members })).await?;
        self.grant(handle, Vec::new()).await?;
        self.own_location(handle)
    }

    async fn create_replicas(
        &self,
        handle: ChunkHandle,
        version: Version,
        order: &Operation,
        birth: &Birth,
    ) -> Result<Vec<DiskId>> {
        let goal = self.log.state().file(birth.file)?.goal;
        let outworn = self.outworn(birth.file);
        let (mut members, mut failed, mut failure) = (Vec::new(), Vec::new(), None::<Error>);
        for round in 0..ROUNDS_MAX {
            let mut chosen = match round == 0 && !birth.preferred.is_empty() {
                true => birth.preferred.clone(),
                false => (self.place_more(&members, &failed, &outworn, goal, birth.span))
                    .map_err(|shortage| explained(shortage, failure.as_ref()))?,
            };
            self.servers.borrow().line_up(&mut chosen);
            self.servers.borrow_mut().note_writing(handle, &[&members[..], &chosen].concat());
            let send = |&disk| self.order_with(disk, handle, order.clone(), birth.data.clone());
            for (&disk, outcome) in chosen.iter().zip(join_all(chosen.iter().map(send)).await) {
                match outcome {
                    Ok(answer) => {
                        let state = match answer {
                            Answer::State(state) => state,
                            _ => ReplicaState { version, ..Default::default() },
                        };
                        self.note_replica(disk, handle, &state);
                        members.push(disk);
                    }
                    Err(error) => {
                        tracing::debug!(event = "creation_failed", %handle, %error);
                        failed.push(disk);
                        failure = Some(error);
                    }
                }
            }
        }
        if let Some(failure) = failure.filter(|_| members.len() < replicas_min(goal)) {
            return Err(ErrorCode::Unavailable.because(failure));
        }
        Ok(members)
    }

    /// In a busy cluster, the least busy servers are those that the writer has just left. So that a
    /// file does not stay on them, every few of its chunks start on a disk that is not one of these.
    fn outworn(&self, file: FileId) -> Vec<DiskId> {
        let state = self.log.state();
        let is_due = state.node(file).is_some_and(|it| it.chunk_count.is_multiple_of(STAY_CHUNKS));
        let last = is_due.then(|| state.last_extent(file)).flatten();
        let holdings = last.map(|last| self.locations.borrow().of(last.handle).to_vec());
        holdings.into_iter().flatten().map(|holding| holding.disk).collect()
    }

    /// Disks that bring `members` up to the goal, or as near as there are.
    fn place_more(
        &self,
        members: &[DiskId],
        failed: &[DiskId],
        outworn: &[DiskId],
        goal: u8,
        bytes: u64,
    ) -> Result<Vec<DiskId>> {
        let (mut servers, mut all) = (self.servers.borrow_mut(), members.to_vec());
        while all.len() < goal.into() {
            // A disk that has just failed would hold up every new chunk, so it is only tried if
            // the chunk cannot do without.
            let optional = all.len() >= replicas_min(goal);
            let allowed =
                |id, disk: &Disk| !(failed.contains(&id) || (optional && disk.seems_down));
            let want = Want { beside: &all, bytes, allowed: &allowed };
            let elsewhere = |id, disk: &Disk| {
                allowed(id, disk) && !outworn.contains(&id) && !servers.is_shunned(disk)
            };
            let first_try = (!outworn.is_empty() && all.is_empty()).then(|| {
                servers.choose(&Want { allowed: &elsewhere, ..want }, &mut gfs_host::random_below)
            });
            match servers.place(&want, first_try.flatten()) {
                Some(disk) => all.push(disk),
                None if optional => break,
                None => return Err(servers.shortage(&want, replicas_min(goal))),
            }
        }
        Ok(all.split_off(members.len()))
    }
}

/// A lack of disks, with the failure that ruled the last one out.
fn explained(shortage: Error, failure: Option<&Error>) -> Error {
    let Some(failure) = failure else { return shortage };
    let says_more = matches!(failure.code, ErrorCode::NoSpace | ErrorCode::Corrupt);
    let code = if says_more { failure.code } else { shortage.code };
    code.because(format!("{shortage} ({failure})"))
}

fn too_large() -> Error {
    ErrorCode::TooLarge.because(format!("a file has at most {FILE_BYTES_MAX} bytes"))
}
