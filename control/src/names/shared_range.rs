//! A request to extend a file by the chunks of another.

use gfs_schema::common::Range;
use gfs_schema::limits::{SHARE_CHUNKS_MAX, replicas_min};
use gfs_schema::log::Action;
use gfs_schema::master::{Change, RequestId};
use gfs_schema::{FileId, Result};

use super::Names;
use super::path_locks::Claim;
use super::screen::{denial, screen};
use crate::state::State;
use crate::visitor::Visitor;

impl Names {
    /// No lease on either file is granted between the closing of their chunks and the log entry.
    pub(super) async fn share_range(
        &self,
        visitor: &Visitor,
        request: RequestId,
        (source, file): (FileId, FileId),
        range: Range,
    ) -> Result<FileId> {
        let share = |range| Action::Change(Change::Share { file, source, range });
        let (user, action) = (visitor.user()?, share(range));
        self.office.check_writable().await?;
        let refusal = |state: &State| denial(state, user, || action.clone());
        if let Some(id) = screen(&self.office, request, refusal).await? {
            return Ok(id);
        }
        let _files = self.paths.lock_files([source, file]).await;
        let open = {
            let state = self.office.state();
            let is_due = state.replied(request).is_none()
                && state.level() >= action.level()
                && state.sessions().check(visitor.session()).is_ok()
                && user.is_none_or(|user| state.vet(user, &action).is_ok())
                && [source, file].iter().all(|it| state.file(*it).is_ok());
            if is_due { state.chunks_to_close(&action) } else { Vec::new() }
        };
        self.chunks.leases().close_all(open).await?;
        // An empty range is refused, and that refusal is logged like any other.
        let action = if self.has_copies_for((source, file), range) {
            action
        } else {
            share(Range::default())
        };
        let logged = async || self.office.propose_once(request, user, action.clone()).await;
        self.quotas.making_room(&[Claim::Node(file)], &[], logged).await.map(|done| done.node)
    }

    /// Whether each chunk has as many sound copies in reach as a write to `file` would get.
    fn has_copies_for(&self, (source, file): (FileId, FileId), range: Range) -> bool {
        let state = self.office.state();
        let needed = state.node(file).map_or(0, |node| replicas_min(node.goal));
        let extents = state.extents_from(source, range.start).take_while(|it| it.start < range.end);
        extents
            .take(SHARE_CHUNKS_MAX)
            .all(|extent| self.chunks.location(extent).is_ok_and(|it| it.replicas.len() >= needed))
    }
}
