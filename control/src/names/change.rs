//! Changes to the namespace, and to the size or the chunks of a file. Each is one log entry.

use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::{Action, Truncate};
use gfs_schema::master::{
    Change, ChangeCall, ChangeReply, LockMode, NodeRef, RequestId, TruncateCall,
};
use gfs_schema::{Error, ErrorCode, FileId, Result, Retry};

use super::Names;
use super::path_locks::{Claim, claims};
use super::screen::{denial, screen};
use crate::chunks::Mutation;
use crate::state::{ChunkRecord, State, WRITE};
use crate::visitor::Visitor;

/// A refused chunk is garbage at once, unless its client may find that the path has a link in it, and
/// attach the chunk where that leads.
fn spends_ticket(refusal: &Error) -> bool {
    refusal.retry == Retry::Never
        && !matches!(refusal.code, ErrorCode::Exists | ErrorCode::NotDirectory)
}

impl Names {
    pub async fn change(&self, visitor: &Visitor, mut call: ChangeCall) -> Result<ChangeReply> {
        if let Change::Extend { file, .. } | Change::Punch { file, .. } = call.change {
            let reshaped = self.reshape(visitor, call.request, file, Action::Change(call.change));
            return Box::pin(reshaped).await.map(|id| self.reply_for(id));
        }
        if let Change::Share { file, source, range } = call.change {
            let shared = self.share_range(visitor, call.request, (source, file), range);
            return Box::pin(shared).await.map(|id| self.reply_for(id));
        }
        if self.office.state().level() < 2 {
            call.change.reduce_to_level_1();
        }
        let is_write = matches!(call.change, Change::WriteTiny { .. } | Change::WriteStaged { .. });
        let sets_attributes = matches!(call.change, Change::SetAttributes { .. });
        let ticket = match call.change.staged_mut() {
            Some(chunk) => Some(self.check_staged(visitor, chunk).await?),
            None => None,
        };
        let outcome = self.log_change(visitor, call).await;
        if let Some(ticket) = ticket.filter(|_| outcome.as_ref().err().is_none_or(spends_ticket)) {
            ticket.spend();
        }
        let id = outcome?;
        let (mut reply, state) = (self.reply_for(id), self.office.state());
        reply.room_bytes = if is_write { state.room_bytes(id) } else { 0 };
        reply.info.is_at_rest = sets_attributes
            && state.node(id).is_some()
            && state.has_path(id)
            && !state.is_being_written(id);
        Ok(reply)
    }

    async fn log_change(&self, visitor: &Visitor, call: ChangeCall) -> Result<FileId> {
        let user = visitor.user()?;
        self.office.check_namespace_writable().await?;
        let refusal = |state: &State| {
            denial(state, user, || Action::Change(call.change.clone()))
                .or_else(|| state.check_depth(&call.change).err())
        };
        if let Some(id) = screen(&self.office, call.request, refusal).await? {
            return Ok(id);
        }
        self.check_lockable(&call.change)?;
        self.chunks.times().settle_before(&call.change).await;
        let claims = claims(&call.change);
        let _paths = self.paths.lock(&claims).await;
        let _file = match call.change {
            Change::WriteTiny { file, .. } => Some(self.chunks.file_locks().shared(file).await),
            _ => None,
        };
        // It must not come between another writer's look at the file and that one's first chunk.
        let _chunks = match call.change {
            Change::WriteStaged { file, .. } => {
                Some(self.chunks.file_locks().exclusive(file).await)
            }
            _ => None,
        };
        let incoming = self.office.state().moved_by(&call.change, user.map_or(0, |it| it.id));
        for &node in &incoming {
            self.evictions.for_arrival(call.request, &claims, node).await?;
        }
        let changed = async || {
            self.office.propose_once(call.request, user, Action::Change(call.change.clone())).await
        };
        let id = self.quotas.making_room(&claims, &incoming, changed).await?.node;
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
        Ok(id)
    }

    fn reply_for(&self, id: FileId) -> ChangeReply {
        let (info, position) = self.changed_node(id);
        ChangeReply { info, position, room_bytes: 0 }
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
        self.reshape(visitor, request, file, Action::Truncate(Truncate { file, size }))
            .await
            .map(drop)
    }

    /// Truncates or extends a file or punches a hole in it, once the chunks concerned are closed.
    /// Returns the node of the reply, which is another if the request id was used before.
    async fn reshape(
        &self,
        visitor: &Visitor,
        request: RequestId,
        file: FileId,
        action: Action,
    ) -> Result<FileId> {
        let user = visitor.user()?;
        self.office.check_writable().await?;
        let refusal = |state: &State| denial(state, user, || action.clone());
        if let Some(id) = screen(&self.office, request, refusal).await? {
            return Ok(id);
        }
        if let Action::Change(Change::Extend { size: size @ 1..=FILE_BYTES_MAX, .. }) = action {
            self.evictions.for_write(file, Mutation::write(size - 1, 1)).await?;
        }
        let _file = self.paths.lock_file(file).await;
        // Its rights or its lock session may have ended while it waited.
        let is_allowed = self.office.state().check(user, &NodeRef::Id(file), WRITE).is_ok()
            && self.office.state().sessions().check(visitor.session()).is_ok();
        if is_allowed {
            // The chunks that are kept in part, and the one that decides the size, must have their true lengths.
            let edges = match &action {
                Action::Truncate(cut) => Vec::from_iter(cut.size.checked_sub(1)),
                Action::Change(Change::Punch { range, .. }) => {
                    vec![range.start, range.end.saturating_sub(1), u64::MAX]
                }
                _ => vec![u64::MAX],
            };
            for offset in edges {
                self.chunks.restored().roll_forward_at(file, offset).await?;
            }
            let open = {
                let state = self.office.state();
                let is_due = state.file(file).is_ok() && state.replied(request).is_none();
                if is_due { state.chunks_to_close(&action) } else { Vec::new() }
            };
            self.chunks.leases().close_all(open).await?;
        }
        let logged = async || self.office.propose_once(request, user, action.clone()).await;
        self.quotas.making_room(&[Claim::Node(file)], &[], logged).await.map(|done| done.node)
    }
}
