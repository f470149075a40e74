//! Carries out one repair: a copy, or the dropping of copies.

use std::rc::Rc;

use futures::future::try_join_all;
use gfs_schema::bulk::{Adopt, Copy, Operation, Point};
use gfs_schema::{ChunkHandle, DiskId, Error, ErrorCode, Result};

use super::Repairs;
use super::assess::{Chunk, Need};
use super::queue::{Place, Running};
use crate::chunks::{Purpose, change_version};
use crate::jobs::Progress;
use crate::state::ChunkRecord;

/// The pause after a failure doubles up to this many heartbeats.
const PAUSE_HEARTBEATS_MAX: u32 = 32;

pub enum Work {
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

impl Repairs {
    pub(super) fn start(self: &Rc<Self>, handle: ChunkHandle, work: Work, progress: &Rc<Progress>) {
        let running = match &work {
            Work::Copy { sources, destination, .. } => {
                let ends = self.fleet.replicas([sources[0], *destination]).into_iter();
                let mut servers: Vec<String> = ends.map(|replica| replica.address).collect();
                servers.dedup();
                Running { servers, destination: *destination }
            }
            Work::Trim => Running { servers: Vec::new(), destination: DiskId::NONE },
        };
        let mut queue = self.queue.borrow_mut();
        queue.running.insert(handle, running);
        queue.put(handle, Place::Nowhere);
        let (repairs, progress) = (self.clone(), progress.clone());
        self.office.spawn(async move {
            let outcome = repairs.run(handle, work).await;
            progress.record(&outcome);
            repairs.finish(handle, outcome);
        });
    }

    fn finish(&self, handle: ChunkHandle, outcome: Result<()>) {
        let mut queue = self.queue.borrow_mut();
        let work = queue.running.remove(&handle);
        let trouble = queue.troubles.entry(handle).or_default();
        match outcome {
            Ok(()) => {
                // Only a report can tell that a damaged copy has been replaced.
                let holding =
                    work.and_then(|work| self.fleet.locations().find(handle, work.destination));
                if holding.is_some_and(|holding| holding.damaged) {
                    trouble.paused_until = self.office.clock() + self.office.timers().report_lag();
                }
                trouble.failures = 0;
            }
            Err(error) => {
                tracing::info!(event = "repair_failed", %handle, %error, "a repair failed");
                let pause = 2u32.saturating_pow(trouble.failures).min(PAUSE_HEARTBEATS_MAX);
                trouble.paused_until = self.office.clock() + self.office.timers().heartbeat * pause;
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
        self.office.reviews().add([handle]);
        self.office.reviews().hasten();
    }

    async fn run(&self, handle: ChunkHandle, work: Work) -> Result<()> {
        let Work::Copy { sources, destination, salvage, instead_of } = work else {
            return self.trim(handle, None).await;
        };
        let chunk = self.chunks.locks().lock(handle).await?;
        let was_open = self.office.record(handle)?.open;
        self.chunks.leases().close(&chunk).await?;
        let leftover = self.fleet.locations().find(handle, destination);
        if leftover.is_some_and(|it| {
            self.office.record(handle).is_ok_and(|record| it.version > record.version)
        }) {
            // An abandoned change left it a version that a copy would not be allowed to lower.
            change_version(self.chunks.replicas(), &chunk, Purpose::Close, DiskId::NONE).await?;
        }
        self.take_requests();
        // Writers are held if they would otherwise change the chunk under every copy.
        let trouble = self.queue.borrow().troubles.get(&handle).cloned().unwrap_or_default();
        let urgent = was_open || trouble.boosted || trouble.overtaken;
        let record = self.office.record(handle)?;
        let held = urgent.then_some(chunk);
        let rate = if urgent { 0 } else { self.office.state().clone_limits().bytes_per_second };
        // An unlimited background copy is sent as `u64::MAX`, because 0 means an urgent copy that does
        // not yield to clients.
        let bytes_per_second = if rate == 0 && !urgent { u64::MAX } else { rate };
        let copy = Copy { bytes_per_second, salvage, ..Copy::default() };
        let copied = self.copy(handle, &record, &sources, destination, copy).await;
        drop(held);
        if self.office.record(handle)?.version != record.version {
            self.queue.borrow_mut().troubles.entry(handle).or_default().overtaken = true;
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
        let sources = self.fleet.replicas(sources.iter().copied());
        let target = Point { version, serial };
        let adopt = Adopt { version, target, sources, span: 0, seal: false, copy: Some(copy) };
        self.chunks
            .replicas()
            .order_for_state(destination, handle, Operation::Adopt(adopt))
            .await?;
        tracing::debug!(event = "clone_done", %handle, %destination);
        self.clones_done.update(|done| done + 1);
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
        let chunk = self.chunks.locks().lock(handle).await?;
        let was_open = self.office.record(handle)?.open;
        self.chunks.leases().close(&chunk).await?;
        let Some(keep) = self.to_keep(handle, leaving) else { return Ok(()) };
        let record = self.office.record(handle)?;
        let held = was_open.then_some(chunk);
        try_join_all(
            keep.iter().map(|&disk| {
                self.chunks.replicas().order_for_state(disk, handle, Operation::Verify)
            }),
        )
        .await
        .map_err(|error| ErrorCode::Unavailable.because(error))?;
        let chunk = match held {
            Some(chunk) => chunk,
            None => self.chunks.locks().lock(handle).await?,
        };
        let still_enough = self.office.record(handle)?.goal() as usize <= keep.len();
        if self.office.record(handle)?.version != record.version || !still_enough {
            return Err(overtaken());
        }
        tracing::debug!(event = "surplus_trimmed", %handle);
        change_version(self.chunks.replicas(), &chunk, Purpose::Keep(keep), DiskId::NONE).await
    }
}
