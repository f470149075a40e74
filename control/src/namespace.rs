//! Namespace requests. A change is one log entry, and a look-up waits for the log to confirm that
//! this master still leads.

use gfs_host::locks::Mode;
use gfs_schema::common::User;
use gfs_schema::limits::LIST_ENTRIES_MAX;
use gfs_schema::log::{Action, Truncate};
use gfs_schema::master::{
    Change, ChangeCall, ChangeReply, Entry, Extended, ListCall, ListReply, ListTrashCall,
    ListTrashReply, NodeInfo, NodeKind, NodeRef, RequestId, TruncateCall,
};
use gfs_schema::{ChunkHandle, Error, ErrorCode, FileId, Result};
use gfs_wire::token::Access;

use crate::leader::Leader;
use crate::path_locks::{Claim, claims};
use crate::state::{Node, READ, SEARCH, WRITE};
use crate::visitor::Visitor;

fn page<T>(items: impl Iterator<Item = T>, limit: u32) -> (Vec<T>, bool) {
    let limit = limit.clamp(1, LIST_ENTRIES_MAX) as usize;
    let mut items = items.peekable();
    (items.by_ref().take(limit).collect(), items.peek().is_some())
}

impl Leader {
    pub fn node_info(&self, visitor: &Visitor, id: FileId) -> Result<NodeInfo> {
        let node = self.log.state().node(id);
        let node = node.ok_or_else(|| ErrorCode::NotFound.because(format!("no file {id}")))?;
        Ok(self.with_tail_token(visitor, Access::Length, self.info_with_tail(id, &node)?))
    }

    pub fn info_with_tail(&self, id: FileId, node: &Node) -> Result<NodeInfo> {
        let tail = self.log.state().open_tail(id, node);
        let open_tail = tail.map(|extent| self.location(extent)).transpose()?;
        Ok(NodeInfo { open_tail, ..node.info(id) })
    }

    /// The change was made, even if the node has been reclaimed since.
    pub fn changed_node(&self, id: FileId) -> NodeInfo {
        self.log.state().info(id).unwrap_or(NodeInfo { id, ..NodeInfo::default() })
    }

    pub async fn stat(&self, visitor: &Visitor, node: NodeRef) -> Result<NodeInfo> {
        self.log.confirm_for_read().await?;
        self.log.state().check(visitor.user()?, &node, 0)?;
        let is_by_id = matches!(node, NodeRef::Id(_));
        let (id, node) = self.log.state().look_up(&node)?;
        let mut info = self.info_with_tail(id, &node)?;
        if is_by_id && !self.log.state().has_path(id) {
            info.links = 0;
        }
        self.update_times([&mut info]).await;
        if node.kind == NodeKind::Symlink {
            info.target = self.log.state().tiny_bytes(id).to_vec().into();
        }
        Ok(self.with_tail_token(visitor, Access::Length, info))
    }

    pub async fn extended(&self, visitor: &Visitor, node: NodeRef) -> Result<Vec<Extended>> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check_any_kind(visitor.user()?, &node, READ)?;
        Ok(state.extended(state.resolve_ref(&node)?))
    }

    pub async fn list(&self, visitor: &Visitor, call: ListCall) -> Result<ListReply> {
        self.log.confirm_for_read().await?;
        let mut reply = self.list_now(visitor, call)?;
        self.update_times(reply.entries.iter_mut().map(|it| &mut it.info)).await;
        Ok(reply)
    }

    fn list_now(&self, visitor: &Visitor, call: ListCall) -> Result<ListReply> {
        let state = self.log.state();
        state.check(visitor.user()?, &NodeRef::Path(call.path.clone()), READ | SEARCH)?;
        let directory = state.resolve(&call.path)?;
        if !state.node(directory).is_some_and(|node| node.is_directory()) {
            return Err(state.error_about(
                directory,
                ErrorCode::NotDirectory,
                "is not a directory",
            ));
        }
        let (children, more) = page(state.children(directory, &call.after), call.limit);
        let entries = children
            .into_iter()
            .map(|(name, id)| Ok::<_, Error>(Entry { name, info: self.node_info(visitor, id)? }));
        Ok(ListReply { entries: entries.collect::<Result<_>>()?, more })
    }

    pub async fn list_trash(
        &self,
        visitor: &Visitor,
        call: ListTrashCall,
    ) -> Result<ListTrashReply> {
        self.log.confirm_for_read().await?;
        let (user, mut after) = (visitor.user()?, call.after);
        loop {
            let reply = {
                let state = self.log.state();
                let (mut entries, more) = match call.drafts {
                    true => page(state.drafts_after(after, self.cluster_clock_ms()), call.limit),
                    false => page(state.trash_after(after, self.cluster_clock_ms()), call.limit),
                };
                after = entries.last().map_or(after, |last| last.id);
                entries.retain(|entry| user.is_none_or(|user| state.may_purge(user, entry.id)));
                ListTrashReply { entries, more }
            };
            // The caller could not go on from an empty page.
            if !reply.more || !reply.entries.is_empty() {
                return Ok(reply);
            }
            gfs_host::yield_now().await;
        }
    }

    /// Answers a request that the user's rights forbid, so that it takes no lock and delays nobody. If
    /// an earlier attempt was allowed, this gives its node.
    pub async fn screen(
        &self,
        user: Option<&User>,
        request: RequestId,
        action: impl Fn() -> Action,
    ) -> Result<Option<FileId>> {
        let denial = || {
            let refusal = self.log.state().vet(user?, &action()).err();
            refusal.filter(|it| it.code == ErrorCode::Denied)
        };
        if denial().is_none() {
            return Ok(None);
        }
        self.log.confirm().await?;
        let Some(denial) = denial() else { return Ok(None) };
        self.log.state().replied(request).unwrap_or(Err(denial)).map(|done| Some(done.node))
    }

    pub async fn change(&self, visitor: &Visitor, call: ChangeCall) -> Result<ChangeReply> {
        let user = visitor.user()?;
        self.check_namespace_writable().await?;
        if let Some(id) =
            self.screen(user, call.request, || Action::Change(call.change.clone())).await?
        {
            return Ok(ChangeReply {
                info: self.changed_node(id),
                position: self.log.state().position(),
            });
        }
        self.check_lockable(&call.change)?;
        self.settle_time_before(&call.change).await;
        let claims = claims(&call.change);
        let _paths = self.lock_paths(&claims).await;
        let _file = match call.change {
            Change::WriteTiny { file, .. } => Some(self.file_locks.take(file, Mode::Shared).await),
            _ => None,
        };
        let incoming = self.log.state().moved_by(&call.change, user.map_or(0, |it| it.id));
        if incoming != FileId::NONE {
            self.evict_for_arrival(call.request, &claims, incoming).await?;
        }
        let changed = async || {
            self.propose_once(Some(call.request), user, Action::Change(call.change.clone())).await
        };
        let id = self.making_room(&claims, incoming, changed).await?.node;
        if matches!(call.change, Change::Purge { .. }) {
            self.reclaiming.hasten();
        }
        if matches!(call.change, Change::SetGoal { .. }) {
            // The goal is set, so the only honest error is one that invites a retry.
            Box::pin(self.close_thin_chunks(id))
                .await
                .map_err(|why| ErrorCode::Unavailable.because(why))?;
        }
        Ok(ChangeReply { info: self.changed_node(id), position: self.log.state().position() })
    }

    pub async fn truncate(&self, visitor: &Visitor, call: TruncateCall) -> Result<()> {
        let TruncateCall { request, file, size } = call;
        let user = visitor.user()?;
        self.check_writable().await?;
        if self.screen(user, request, || Action::Truncate(Truncate { file, size })).await?.is_some()
        {
            return Ok(());
        }
        let _file = self.lock_file(file, Mode::Exclusive).await;
        // Its rights or its lock session may have ended while it waited.
        let is_allowed = self.log.state().check(user, &NodeRef::Id(file), WRITE).is_ok()
            && self.log.state().sessions().check(visitor.session()).is_ok();
        if is_allowed {
            if let Some(last) = size.checked_sub(1) {
                self.roll_forward_at(file, last).await?;
            }
            self.close_all(self.open_from(file, size, request)).await?;
        }
        let cut = async || {
            self.propose_once(Some(request), user, Action::Truncate(Truncate { file, size })).await
        };
        self.making_room(&[Claim::Node(file)], FileId::NONE, cut).await.map(drop)
    }

    /// The chunks that a truncation must close first. A repeated request needs none.
    fn open_from(&self, file: FileId, size: u64, request: RequestId) -> Vec<ChunkHandle> {
        let state = self.log.state();
        if state.file(file).is_err() || state.replied(request).is_some() {
            return Vec::new();
        }
        let last = state.last_extent(file).map(|last| last.handle);
        let reaches = |handle| state.chunk(handle).is_some_and(|it| it.start + it.span > size);
        state.writable_under(file).filter(|&it| Some(it) == last || reaches(it)).collect()
    }
}
