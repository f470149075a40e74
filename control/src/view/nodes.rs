//! Reads of single nodes, of directories and of the trash.

use gfs_schema::limits::{LIST_ENTRIES_MAX, LOCATE_CHUNKS_MAX};
use gfs_schema::master::{
    Acls, Entry, Extended, ListCall, ListReply, ListTrashCall, ListTrashReply, LocateCall,
    LocateReply, NodeInfo, NodeKind, NodeRef,
};
use gfs_schema::{Error, ErrorCode, FileId, Result};
use gfs_wire::token::Access;

use super::View;
use crate::state::{Node, READ, SEARCH};
use crate::visitor::Visitor;

fn page<T>(items: impl Iterator<Item = T>, limit: u32) -> (Vec<T>, bool) {
    let limit = limit.clamp(1, LIST_ENTRIES_MAX) as usize;
    let mut items = items.peekable();
    (items.by_ref().take(limit).collect(), items.peek().is_some())
}

impl View {
    pub(super) fn node_info(&self, visitor: &Visitor, id: FileId) -> Result<NodeInfo> {
        let node = self.log.state().node(id);
        let node = node.ok_or_else(|| ErrorCode::NotFound.because(format!("no file {id}")))?;
        Ok(self.tokens.sign_tail(visitor, Access::Length, self.info_with_tail(id, &node)?))
    }

    fn info_with_tail(&self, id: FileId, node: &Node) -> Result<NodeInfo> {
        let tail = self.log.state().open_tail(id, node);
        let open_tail = tail.map(|extent| self.location(extent)).transpose()?;
        Ok(NodeInfo { open_tail, ..node.info(id) })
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
        Ok(self.tokens.sign_tail(visitor, Access::Length, info))
    }

    pub async fn locate(&self, visitor: &Visitor, call: LocateCall) -> Result<LocateReply> {
        self.grace.await_reports().await;
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &call.node, READ)?;
        let (file, node) = state.look_up(&call.node)?;
        state.check_file(file, &node)?;
        let mut extents = state.extents_of(file, &node, call.offset);
        let page = extents.by_ref().take(call.limit.clamp(1, LOCATE_CHUNKS_MAX) as usize);
        let chunks = page
            .map(|extent| Ok(self.tokens.sign(visitor, Access::Read, self.location(extent)?)))
            .collect::<Result<_>>()?;
        let tiny = if node.tiny { state.tiny_bytes(file) } else { &[] }.to_vec().into();
        let info = self.tokens.sign_tail(visitor, Access::Read, self.info_with_tail(file, &node)?);
        Ok(LocateReply { info, chunks, more: extents.next().is_some(), tiny })
    }

    pub async fn extended(&self, visitor: &Visitor, node: NodeRef) -> Result<Vec<Extended>> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check_any_kind(visitor.user()?, &node, READ)?;
        Ok(state.extended(state.resolve_ref(&node)?))
    }

    pub async fn acls(&self, visitor: &Visitor, node: NodeRef) -> Result<Acls> {
        self.log.confirm_for_read().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &node, 0)?;
        Ok(state.acls(&state.look_up(&node)?.1))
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
}
