//! Snapshots (§3.4): close the open chunks, copy the metadata in slices, publish the copy by one
//! log entry. The chunks are shared until `copy_on_write` parts them.

use gfs_host::locks::Mode;
use gfs_schema::common::User;
use gfs_schema::log::{Action, BeginSnapshot, ContinueSnapshot};
use gfs_schema::master::{RequestId, SnapshotCall, SnapshotReply};
use gfs_schema::{ErrorCode, FileId, Result};

use super::Names;
use super::path_locks::Claim;
use super::screen::{denial, screen};
use crate::state::{Applied, State};
use crate::visitor::Visitor;

/// How often an entry is proposed again after `Busy`, before the client is told to try later.
const RETRIES_MAX: usize = 3;

impl Names {
    pub async fn snapshot(&self, visitor: &Visitor, call: SnapshotCall) -> Result<SnapshotReply> {
        let user = visitor.user()?;
        self.office.check_writable().await?;
        let replied = self.office.state().replied(call.request);
        let copy = match replied {
            Some(reply) => reply?.node,
            None => self.take_snapshot(user, &call).await?,
        };
        let (info, position) = self.changed_node(copy);
        Ok(SnapshotReply { info, position })
    }

    async fn take_snapshot(&self, user: Option<&User>, call: &SnapshotCall) -> Result<FileId> {
        let refusal = |state: &State| {
            denial(state, user, || self.beginning(call))
                .or_else(|| state.check_depth_of_copy(&call.from, &call.to).err())
        };
        if let Some(copy) = screen(&self.office, call.request, refusal).await? {
            return Ok(copy);
        }
        let _under_way = self.chunks.locks().begin_snapshot();
        let destination = Claim::Path(&call.to, Mode::Shared);
        let _paths =
            self.paths.lock(&[Claim::Path(&call.from, Mode::Exclusive), destination]).await;
        self.evictions.for_arrival(call.request, &[destination], FileId::NONE).await?;
        let begun = self.begin_snapshot(user, call, destination).await?;
        tracing::debug!(event = "snapshot_begun", copy = %begun.node);
        if begun.pending
            && let Err(error) =
                self.finish_snapshot(user, call.request, begun.node, destination).await
        {
            tracing::debug!(event = "snapshot_abandoned", copy = %begun.node, %error);
            if let Err(error) = self.office.propose(Action::AbandonSnapshot(begun.node)).await {
                tracing::warn!(event = "snapshot_left_unfinished", %error, "the next leader removes the partial copy");
            }
            return Err(error);
        }
        tracing::debug!(event = "snapshot_published", copy = %begun.node);
        Ok(begun.node)
    }

    fn beginning(&self, call: &SnapshotCall) -> Action {
        let (from, to) = (call.from.clone(), call.to.clone());
        Action::BeginSnapshot(BeginSnapshot { from, to, steps: self.snapshot_steps })
    }

    /// A change that was in the log before the locks were taken can still bring in an open chunk.
    async fn begin_snapshot(
        &self,
        user: Option<&User>,
        call: &SnapshotCall,
        destination: Claim<'_>,
    ) -> Result<Applied> {
        let begin = self.beginning(call);
        let mut retries = 0;
        loop {
            let source = {
                let state = self.office.state();
                // No writer is disturbed for a request that has its answer, or is about to fail.
                let is_moot = state.replied(call.request).is_some()
                    || user.is_some_and(|user| state.vet(user, &begin).is_err())
                    || (retries == 0 && state.resolve(&call.to).is_ok());
                state.resolve(&call.from).ok().filter(|_| !is_moot)
            };
            if let Some(source) = source {
                self.chunks.restored().roll_tree_forward(source).await?;
                self.stop_writers(source).await?;
            }
            let begun = async || self.office.propose_once(call.request, user, begin.clone()).await;
            match self.quotas.making_room(&[destination], &[], begun).await {
                Err(error) if error.code == ErrorCode::Busy && retries < RETRIES_MAX => {
                    retries += 1
                }
                outcome => return outcome,
            }
        }
    }

    /// Waits for the leases that are being granted under `source`, and takes them all away.
    async fn stop_writers(&self, source: FileId) -> Result<()> {
        for file in self.chunks.file_locks().taken() {
            let is_inside = self.office.state().ancestry(file).any(|node| node == source);
            if is_inside {
                drop(self.chunks.file_locks().exclusive(file).await);
            }
        }
        let open = self.office.state().writable_under(source).collect();
        self.chunks.leases().close_all(open).await
    }

    async fn finish_snapshot(
        &self,
        user: Option<&User>,
        request: RequestId,
        copy: FileId,
        destination: Claim<'_>,
    ) -> Result<()> {
        let mut retries = 0;
        loop {
            tracing::debug!(event = "snapshot_continued", %copy);
            self.office.log().pace_long_work().await?;
            let step =
                Action::ContinueSnapshot(ContinueSnapshot { copy, steps: self.snapshot_steps });
            let continued = async || self.office.propose_once(request, user, step.clone()).await;
            match self.quotas.making_room(&[destination], &[], continued).await {
                Ok(Applied { pending: false, .. }) => return Ok(()),
                Ok(_) => retries = 0,
                Err(error) if error.code == ErrorCode::Busy && retries < RETRIES_MAX => {
                    retries += 1
                }
                Err(error) => return Err(error),
            }
        }
    }
}
