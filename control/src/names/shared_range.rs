//! A request to extend a file by the chunks of another.

use gfs_schema::log::Action;
use gfs_schema::master::ChangeCall;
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
        call: ChangeCall,
        (source, file): (FileId, FileId),
    ) -> Result<FileId> {
        let (user, request, action) = (visitor.user()?, call.request, Action::Change(call.change));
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
        let logged = async || self.office.propose_once(request, user, action.clone()).await;
        self.quotas.making_room(&[Claim::Node(file)], &[], logged).await.map(|done| done.node)
    }
}
