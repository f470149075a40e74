//! Changes to the namespace, and truncations. Each is one log entry.

use gfs_schema::log::{Action, Truncate};
use gfs_schema::master::{
    Change, ChangeCall, ChangeReply, LockMode, NodeRef, RequestId, TruncateCall,
};
use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result};

use super::Names;
use super::path_locks::{Claim, claims};
use super::screen::{denial, screen};
use crate::state::{ChunkRecord, State, WRITE};
use crate::visitor::Visitor;

impl Names {
    pub async fn change(&self, visitor: &Visitor, call: ChangeCall) -> Result<ChangeReply> {
        let user = visitor.user()?;
        self.office.check_namespace_writable().await?;
        let refusal = |state: &State| {
            denial(state, user, || Action::Change(call.change.clone()))
                .or_else(|| state.check_depth(&call.change).err())
        };
        if let Some(id) = screen(&self.office, call.request, refusal).await? {
            return Ok(self.reply_for(id));
        }
        self.check_lockable(&call.change)?;
        self.chunks.times().settle_before(&call.change).await;
        let claims = claims(&call.change);
        let _paths = self.paths.lock(&claims).await;
        let _file = match call.change {
            Change::WriteTiny { file, .. } => Some(self.chunks.file_locks().shared(file).await),
            _ => None,
        };
        let incoming = self.office.state().moved_by(&call.change, user.map_or(0, |it| it.id));
        if incoming != FileId::NONE {
            self.evictions.for_arrival(call.request, &claims, incoming).await?;
        }
        let changed = async || {
            self.office.propose_once(call.request, user, Action::Change(call.change.clone())).await
        };
        let id = self.quotas.making_room(&claims, incoming, changed).await?.node;
        match &call.change {
            Change::Purge { .. } => self.garbage.hasten(),
            Change::Lock { file, lock } => {
                self.lock_waiters.note_change(*file, visitor.session(), lock)
            }
            _ => {}
        }
        if matches!(call.change, Change::SetGoal { .. }) {
            // The goal has been changed already, so a failure here must ask for a retry and must not
            // look like a refusal.
            Box::pin(self.close_thin_chunks(id))
                .await
                .map_err(|why| ErrorCode::Unavailable.because(why))?;
        }
        Ok(self.reply_for(id))
    }

    fn reply_for(&self, id: FileId) -> ChangeReply {
        let (info, position) = self.changed_node(id);
        ChangeReply { info, position }
    }

    /// After a restore, any lock may have a holder that the backup does not know.
    fn check_lockable(&self, change: &Change) -> Result<()> {
        let takes_lock = matches!(change, Change::Lock { lock, .. } if lock.mode != LockMode::None);
        if takes_lock && self.chunks.holders().awaits_restore_fence() {
            return Err(ErrorCode::Unavailable.because(
                "the masters were restored, and grant no lock until every disk has reported or is \
                 lost, and the earlier holders of locks are fenced",
            ));
        }
        Ok(())
    }

    /// Ends the file's leases that have fewer members than its goal now demands.
    async fn close_thin_chunks(&self, file: FileId) -> Result<()> {
        let _file = self.chunks.file_locks().exclusive(file).await;
        let thin = {
            let state = self.office.state();
            if state.file(file).is_err() {
                return Ok(());
            }
            let is_thin = |it: ChunkRecord| it.members.len() < state.copies_to_write(&it);
            state.writable_under(file).filter(|&it| state.chunk(it).is_some_and(is_thin)).collect()
        };
        self.chunks.leases().close_all(thin).await
    }

    pub async fn truncate(&self, visitor: &Visitor, call: TruncateCall) -> Result<()> {
        let TruncateCall { request, file, size } = call;
        let user = visitor.user()?;
        self.office.check_writable().await?;
        let refusal =
            |state: &State| denial(state, user, || Action::Truncate(Truncate { file, size }));
        if screen(&self.office, request, refusal).await?.is_some() {
            return Ok(());
        }
        let _file = self.paths.lock_file(file).await;
        // Its rights or its lock session may have ended while it waited.
        let is_allowed = self.office.state().check(user, &NodeRef::Id(file), WRITE).is_ok()
            && self.office.state().sessions().check(visitor.session()).is_ok();
        if is_allowed {
            if let Some(last) = size.checked_sub(1) {
                self.chunks.restored().roll_forward_at(file, last).await?;
            }
            self.chunks.leases().close_all(self.open_from(file, size, request)).await?;
        }
        let cut = async || {
            self.office.propose_once(request, user, Action::Truncate(Truncate { file, size })).await
        };
        self.quotas.making_room(&[Claim::Node(file)], FileId::NONE, cut).await.map(drop)
    }

    /// The chunks that a truncation must close first. A repeated request needs none.
    fn open_from(&self, file: FileId, size: u64, request: RequestId) -> Vec<ChunkHandle> {
        let state = self.office.state();
        if state.file(file).is_err() || state.replied(request).is_some() {
            return Vec::new();
        }
        let last = state.last_extent(file).map(|last| last.handle);
        let reaches = |handle| state.chunk(handle).is_some_and(|it| it.start + it.span > size);
        state.writable_under(file).filter(|&it| Some(it) == last || reaches(it)).collect()
    }
}
