//! Carries out one repair: a copy, or the dropping of copies.

use std::rc::Rc;

use futures::future::try_join_all;
use gfs_schema::bulk::{Adopt, Copy, Operation, Point};
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, Result};

use super::assess::{Chunk, Need};
use super::queue::{Place, Running};
use crate::leader::Leader;
use crate::state::ChunkRecord;
use crate::version::Aim;

/// The pause after a failure doubles up to this many heartbeats.
const PAUSE_HEARTBEATS_MAX: u32 = 32;

pub enum Job {
    Copy {
        sources: Vec<DiskId>,
        destination: DiskId,
        salvage: bool,
        /// The copy that the new one replaces, in a move.
        instead_of: Option<DiskId>,
    },
    Trim,
}

fn overtaken() -> Error {
    ErrorCode::Busy.because("the chunk changed meanwhile")
}

impl Leader {
    pub(super) fn start(self: &Rc<Self>, handle: ChunkHandle, job: Job) {
        let running = match &job {
            Job::Copy { sources, destination, .. } => {
                let ends = self.replicas([sources[0], *destination]).into_iter();
                let mut servers: Vec<String> = ends.map(|replica| replica.address).collect();
                servers.dedup();
                Running { servers, destination: *destination }
            }
            Job::Trim => Running { servers: Vec::new(), destination: DiskId::NONE },
        };
        let mut queue = self.repairs.queue.borrow_mut();
        queue.running.insert(handle, running);
        queue.put(handle, Place::Nowhere);
        let leader = self.clone();
        self.spawn(async move {
            let outcome = leader.run(handle, job).await;
            leader.finish(handle, outcome);
        });
    }

    fn finish(&self, handle: ChunkHandle, outcome: Result<()>) {
        let mut queue = self.repairs.queue.borrow_mut();
        let job = queue.running.remove(&handle);
        let trouble = queue.troubles.entry(handle).or_default();
        match outcome {
            Ok(()) => {
                // Only a report can tell that a damaged copy has been replaced.
                let holding =
                    job.and_then(|job| self.locations.borrow().find(handle, job.destination));
                if holding.is_some_and(|holding| holding.damaged) {
                    trouble.paused_until = self.clock() + self.timers.report_lag();
                }
                trouble.failures = 0;
            }
            Err(error) => {
                tracing::info!(event = "repair_failed", %handle, %error, "a repair failed");
                let pause = 2u32.saturating_pow(trouble.failures).min(PAUSE_HEARTBEATS_MAX);
                trouble.paused_until = self.clock() + self.timers.heartbeat * pause;
                trouble.failures += 1;
                trouble.reason = match error.code {
                    ErrorCode::Corrupt => {
                        "a block is corrupt in every copy; `gfs fsck --deep` names it"
                    }
                    ErrorCode::NoSpace => "a disk had no space for the copy",
                    _ => "the last attempt failed, and it will be tried again",
                };
            }
        }
        self.repairs.review([handle]);
        self.repairs.wake.notify_one();
    }

    async fn run(&self, handle: ChunkHandle, job: Job) -> Result<()> {
        let Job::Copy { sources, destination, salvage, instead_of } = job else {
            return self.trim(handle, None).await;
        };
        let mut lock = Some(self.chunk_locks.exclusive(handle).await);
        let was_open = self.record(handle)?.open;
        self.close(handle).await?;
        let leftover = self.locations.borrow().find(handle, destination);
        if leftover
            .is_some_and(|it| self.record(handle).is_ok_and(|record| it.version > record.version))
        {
            // An abandoned change left it a version that a copy would not be allowed to lower.
            self.change_version(handle, Aim::Close, DiskId::NONE).await?;
        }
        // Writers are held if they would otherwise change the chunk under every copy.
        let trouble =
            self.repairs.queue.borrow().troubles.get(&handle).cloned().unwrap_or_default();
        let urgent = was_open || trouble.boosted || trouble.overtaken;
        let record = self.record(handle)?;
        lock.take_if(|_| !urgent);
        let rate = if urgent { 0 } else { self.log.state().clone_limits().bytes_per_second };
        // The greatest rate stands for none, since 0 would not give way to clients.
        let copy =
            Copy { bytes_per_second: if rate == 0 && !urgent { u64::MAX } else { rate }, salvage };
        let copied = self.copy(handle, &record, &sources, destination, copy).await;
        drop(lock);
        if self.record(handle)?.version != record.version {
            self.repairs.queue.borrow_mut().troubles.entry(handle).or_default().overtaken = true;
            return Err(overtaken());
        }
        copied?;
        match instead_of {
            Some(old) => self.trim(handle, Some(old)).await,
            None => Ok(()),
        }
    }

    async fn copy(
        &self,
        handle: ChunkHandle,
        record: &ChunkRecord,
        sources: &[DiskId],
        destination: DiskId,
        copy: Copy,
    ) -> Result<()> {
        let (version, serial) = (record.version, record.serial);
        let sources = self.replicas(sources.iter().copied());
        let target = Point { version, serial };
        let adopt = Adopt { version, target, sources, span: 0, seal: false, copy: Some(copy) };
        self.order_for_state(destination, handle, Operation::Adopt(adopt)).await?;
        tracing::debug!(event = "clone_done", %handle, %destination);
        self.repairs.clones_done.update(|done| done + 1);
        Ok(())
    }

    /// The copies to keep, if the chunk has more than it needs.
    fn to_keep(&self, handle: ChunkHandle, leaving: Option<DiskId>) -> Option<Vec<DiskId>> {
        let Need::Trim { keep } = self.assess(handle).need else { return None };
        let without = self.inspect(handle, |chunk| {
            let others = chunk.holdings.iter().filter(|it| Some(it.disk) != leaving).copied();
            let holdings = &others.collect::<Vec<_>>();
            let rest = Chunk { holdings, ..*chunk };
            let settled = matches!(rest.assess().need, Need::Nothing | Need::Collect { .. });
            settled.then(|| rest.sources())
        });
        Some(without.flatten().unwrap_or(keep))
    }

    /// Makes surplus copies stale, once those that stay have proved every block.
    async fn trim(&self, handle: ChunkHandle, leaving: Option<DiskId>) -> Result<()> {
        let mut lock = Some(self.chunk_locks.exclusive(handle).await);
        let was_open = self.record(handle)?.open;
        self.close(handle).await?;
        let Some(keep) = self.to_keep(handle, leaving) else { return Ok(()) };
        let record = self.record(handle)?;
        lock.take_if(|_| !was_open);
        try_join_all(
            keep.iter().map(|&disk| self.order_for_state(disk, handle, Operation::Verify)),
        )
        .await
        .map_err(|error| ErrorCode::Unavailable.because(error))?;
        let _lock = match lock {
            Some(lock) => lock,
            None => self.chunk_locks.exclusive(handle).await,
        };
        let still_enough = self.goal_and_span(handle)?.0 as usize <= keep.len();
        if self.record(handle)?.version != record.version || !still_enough {
            return Err(overtaken());
        }
        tracing::debug!(event = "surplus_trimmed", %handle);
        self.change_version(handle, Aim::Keep(keep), DiskId::NONE).await
    }
}
