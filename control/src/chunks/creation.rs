//! Makes new chunks.
//!
//! The replicas are made first and the chunk is logged after, so every member that the log names
//! has it. Replicas of a chunk that never reaches the log are collected as orphans.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use futures::future::join_all;
use gfs_schema::bulk::{Answer, Operation};
use gfs_schema::limits::replicas_min;
use gfs_schema::log::{Action, AddChunk};
use gfs_schema::replica::ReplicaState;
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, FileId, Payload, Result, Version};

use super::lease::Leases;
use super::lease_table::Lease;
use super::locks::{ChunkLocks, FileGuard};
use super::replicas::Replicas;
use crate::fleet::{Disk, Fleet, Want};
use crate::office::Office;

/// Rounds of replacing disks that fail to make the replica.
const ROUNDS_MAX: usize = 3;
/// A file's chunks move to other servers after this many.
const STAY_CHUNKS: u64 = 4;

/// A chunk that is about to be made.
#[derive(Default)]
pub struct NewChunk {
    pub start: u64,
    pub span: u64,
    /// Sent with each replica's order.
    pub data: Payload,
    /// The disks to try before any others.
    pub preferred: Vec<DiskId>,
}

pub struct Creations {
    office: Rc<Office>,
    replicas: Rc<Replicas>,
    locks: Rc<ChunkLocks>,
    leases: Rc<Leases>,
    /// Chunks whose replicas are being made, and that are not in the log yet.
    under_way: RefCell<BTreeSet<ChunkHandle>>,
}

/// Keeps a chunk's replicas from being collected until it is dropped.
struct UnderWay<'a>(&'a Creations, ChunkHandle);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.under_way.borrow_mut().remove(&self.1);
        self.0.office.reviews().add([self.1]);
    }
}

impl Creations {
    pub fn new(replicas: Rc<Replicas>, locks: Rc<ChunkLocks>, leases: Rc<Leases>) -> Self {
        Self {
            office: replicas.office().clone(),
            replicas,
            locks,
            leases,
            under_way: RefCell::default(),
        }
    }

    pub fn is_under_way(&self, handle: ChunkHandle) -> bool {
        self.under_way.borrow().contains(&handle)
    }

    /// Has the replicas made by `order`, logs the chunk by `entry`, and grants its lease.
    pub async fn create(
        &self,
        file: &FileGuard<'_>,
        new: NewChunk,
        order: impl FnOnce(Version) -> Operation,
        entry: impl FnOnce(AddChunk) -> Action,
    ) -> Result<ChunkHandle> {
        // The handle and the version share one number, so that consecutive chunks spread over all of a
        // chunkserver's shards.
        let number = self.office.fresh_number().await?;
        let (file, handle, version) = (file.id(), ChunkHandle(number), Version(number));
        let chunk = self.locks.lock(handle).await?;
        self.under_way.borrow_mut().insert(handle);
        let _under_way = UnderWay(self, handle);
        let members = self.create_replicas(file, handle, version, &order(version), &new).await?;
        let NewChunk { start, span, .. } = new;
        self.office
            .propose(entry(AddChunk { file, start, span, handle, version, members }))
            .await?;
        self.leases.grant(&chunk, Lease::default()).await?;
        Ok(handle)
    }

    async fn create_replicas(
        &self,
        file: FileId,
        handle: ChunkHandle,
        version: Version,
        order: &Operation,
        new: &NewChunk,
    ) -> Result<Vec<DiskId>> {
        let goal = self.office.state().file(file)?.goal;
        let (fleet, avoided) = (self.office.fleet(), self.disks_to_leave(file));
        let (mut members, mut failed, mut failure) = (Vec::new(), Vec::new(), None::<Error>);
        for round in 0..ROUNDS_MAX {
            let mut chosen = match round == 0 && !new.preferred.is_empty() {
                true => new.preferred.clone(),
                false => place_more(fleet, &members, &failed, &avoided, goal, new.span)
                    .map_err(|shortage| explained(shortage, failure.as_ref()))?,
            };
            fleet.servers().line_up(&mut chosen);
            fleet.note_writing(handle, &[&members[..], &chosen].concat());
            let send =
                |&disk| self.replicas.order_with(disk, handle, order.clone(), new.data.clone());
            for (&disk, outcome) in chosen.iter().zip(join_all(chosen.iter().map(send)).await) {
                match outcome {
                    Ok(answer) => {
                        let state = match answer {
                            Answer::State(state) => state,
                            _ => ReplicaState { version, ..Default::default() },
                        };
                        fleet.note_replica(disk, handle, &state);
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
    fn disks_to_leave(&self, file: FileId) -> Vec<DiskId> {
        let state = self.office.state();
        let is_due = state.node(file).is_some_and(|it| it.chunk_count.is_multiple_of(STAY_CHUNKS));
        let last = is_due.then(|| state.last_extent(file)).flatten();
        let holdings = last.map(|last| self.office.fleet().locations().of(last.handle).to_vec());
        holdings.into_iter().flatten().map(|holding| holding.disk).collect()
    }
}

/// Disks that bring `members` up to the goal, or as near as there are.
pub(super) fn place_more(
    fleet: &Fleet,
    members: &[DiskId],
    failed: &[DiskId],
    avoided: &[DiskId],
    goal: u8,
    bytes: u64,
) -> Result<Vec<DiskId>> {
    let mut all = members.to_vec();
    while all.len() < goal.into() {
        let servers = fleet.servers();
        // A disk that has just failed would hold up every new chunk, so it is only tried if
        // the chunk cannot do without.
        let optional = all.len() >= replicas_min(goal);
        let allowed = |id, disk: &Disk| !(failed.contains(&id) || (optional && disk.seems_down()));
        let want = Want { beside: &all, bytes, allowed: &allowed };
        let elsewhere = |id, disk: &Disk| {
            allowed(id, disk) && !avoided.contains(&id) && !servers.is_shunned(disk)
        };
        let first_try = (!avoided.is_empty() && all.is_empty()).then(|| {
            servers.choose(&Want { allowed: &elsewhere, ..want }, &mut gfs_host::random_below)
        });
        let chosen = match first_try
            .flatten()
            .or_else(|| servers.choose(&want, &mut gfs_host::random_below))
        {
            Some(disk) => disk,
            None if optional => break,
            None => return Err(servers.shortage(&want, replicas_min(goal))),
        };
        drop(servers);
        fleet.note_placed(&[chosen]);
        all.push(chosen);
    }
    Ok(all.split_off(members.len()))
}

/// A lack of disks, with the failure that ruled the last one out.
fn explained(shortage: Error, failure: Option<&Error>) -> Error {
    let Some(failure) = failure else { return shortage };
    let says_more = matches!(failure.code, ErrorCode::NoSpace | ErrorCode::Corrupt);
    let code = if says_more { failure.code } else { shortage.code };
    code.because(format!("{shortage} ({failure})"))
}
