//! Changing a chunk's version (§4.5): fence, decide, adopt, commit. This file makes the calls, and `plan`
//! decides. docs/replication.md gives the steps and why they are safe.

mod plan;
mod witness;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use gfs_host::timeout;
use gfs_schema::bulk::{Adopt, Copy, Operation, Point};
use gfs_schema::log::{Action, SetChunk};
use gfs_schema::{ChunkHandle, DiskId, Result, Version};

use super::locks::ChunkGuard;
use super::replicas::Replicas;
use super::restore::check_no_later_copy;
pub use plan::Purpose;
use plan::{Fenced, Planner};

/// Each round that fails rules out a disk.
const ROUNDS_MAX: usize = 6;

/// `suspect` is a disk that is probably silent, so it is not waited for if the others suffice.
pub async fn change_version(
    replicas: &Replicas,
    chunk: &ChunkGuard<'_>,
    purpose: Purpose,
    suspect: DiskId,
) -> Result<()> {
    let (office, handle) = (replicas.office(), chunk.handle());
    let record = office.record(handle)?;
    let copies_to_write = office.state().copies_to_write(&record);
    let planner = Planner::new(handle, record, purpose, copies_to_write, suspect);
    let mut change = Change { replicas, handle, planner };
    for _ in 0..ROUNDS_MAX {
        if change.round().await? {
            tracing::debug!(event = "version_changed", %handle, purpose = ?change.planner.purpose());
            return Ok(());
        }
        tracing::debug!(event = "version_change_restarted", %handle);
    }
    Err(change.planner.stuck("its replicas keep failing"))
}

struct Change<'a> {
    replicas: &'a Replicas,
    handle: ChunkHandle,
    planner: Planner,
}

impl Change<'_> {
    /// False if it must be done again.
    async fn round(&mut self) -> Result<bool> {
        let (office, handle) = (self.replicas.office(), self.handle);
        let (fleet, version) = (office.fleet(), Version(office.fresh_number().await?));
        check_no_later_copy(office, handle)?;
        let fenced = self.fence(version).await;
        let holdings = fleet.locations().of(handle);
        let plan =
            self.planner.plan(&fenced, &holdings, &fleet.servers(), &mut gfs_host::random_below)?;
        fleet.note_placed(&plan.newcomers);
        let prior = self.planner.record().version;
        let order = Adopt {
            version,
            target: Point { version: prior, serial: plan.serial },
            sources: fleet.replicas(plan.sources.iter().copied()),
            span: office.record(handle)?.span,
            seal: self.planner.record().sealed,
            copy: None,
        };
        // The sources go first, so that none is cut while another copies from it.
        let Some(mut adopted) = self.adopt(&order, &plan.ready, &[]).await else {
            return Ok(false);
        };
        let Some(more) = self.adopt(&order, &plan.behind, &plan.newcomers).await else {
            self.planner.note_failed_catch_up(&plan);
            return Ok(false);
        };
        adopted.extend(more);
        let (serial, state) = (plan.serial, &adopted[0].1);
        let members = self.planner.members(&adopted, &mut gfs_host::random_below);
        let (length, sealed) = (state.length, state.sealed);
        let set = SetChunk { handle, prior, version, serial, length, sealed, members };
        office.propose(Action::SetChunk(set)).await?;
        Ok(true)
    }

    async fn fence(&mut self, version: Version) -> Fenced {
        let (replicas, handle) = (self.replicas, self.handle);
        let fleet = replicas.office().fleet();
        let mut waiting = self.planner.begin_fence(&fleet.locations().of(handle));
        waiting.retain(|&disk| fleet.is_up(disk));
        let ask = |&disk: &DiskId| async move {
            (disk, replicas.order_for_state(disk, handle, Operation::Fence(version)).await)
        };
        let mut answers: FuturesUnordered<_> = waiting.iter().map(ask).collect();
        let mut fenced = Fenced::new();
        loop {
            let next = match self.planner.can_do_without(&waiting, &fenced) {
                true => timeout(fleet.timers().peer_timeout / 4, answers.next())
                    .await
                    .unwrap_or_default(),
                false => answers.next().await,
            };
            let Some((disk, answer)) = next else { return fenced };
            waiting.retain(|other| *other != disk);
            match answer {
                Ok(state) => fenced.push((disk, state)),
                Err(error) => self.planner.note_failed_fence(disk, error),
            }
        }
    }

    /// `None` unless all of them confirm.
    async fn adopt(
        &mut self,
        order: &Adopt,
        members: &[DiskId],
        newcomers: &[DiskId],
    ) -> Option<Fenced> {
        let (replicas, handle) = (self.replicas, self.handle);
        let adoptions = members.iter().chain(newcomers).map(|&disk| async move {
            let copy = newcomers.contains(&disk).then_some(Copy::default());
            let order = Operation::Adopt(Adopt { copy, ..order.clone() });
            (disk, replicas.order_for_state(disk, handle, order).await)
        });
        let (mut adopted, mut all_confirmed) = (Fenced::new(), true);
        for (disk, answer) in join_all(adoptions).await {
            match answer {
                Ok(state) => adopted.push((disk, state)),
                Err(error) => {
                    self.planner.rule_out(disk, error);
                    all_confirmed = false;
                }
            }
        }
        all_confirmed.then_some(adopted)
    }
}
