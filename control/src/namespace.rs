//! Namespace requests. A change is one log entry, and a look-up waits for the log to confirm that
//! this master still leads.

use gfs_schema::limits::LIST_ENTRIES_MAX;
use gfs_schema::log::{Action, Truncate};
use gfs_schema::master::{
    Change, ChangeCall, ChangeReply, Entry, ListCall, ListReply, ListTrashCall, ListTrashReply,
    NodeInfo, NodeRef, RequestId, TruncateCall,
};
use gfs_schema::{ChunkHandle, Error, ErrorCode, FileId, Result};

use crate::leader::Leader;
use crate::state::{Node, State};

/// Chunks that one truncation closes at once.
const CLOSES_AT_ONCE: usize = 32;

fn page<T>(items: impl Iterator<Item = T>, limit: u32) -> (Vec<T>, bool) {
    let limit = limit.clamp(1, LIST_ENTRIES_MAX) as usize;
    let mut items = items.peekable();
    (items.by_ref().take(limit).collect(), items.peek().is_some())
}

impl Leader {
    pub fn file_node<'a>(&self, state: &'a State, file: FileId) -> Result<&'a Node> {
        let node = state.node(state.resolve_ref(&NodeRef::Id(file))?);
        match node.expect("a node that resolves exists") {
            node if node.is_directory() => {
                Err(state.error_about(file, ErrorCode::IsDirectory, "is a directory"))
            }
            node => Ok(node),
        }
    }

    pub fn node_info(&self, id: FileId, with_tail: bool) -> Result<NodeInfo> {
        let state = self.log.state();
        let node =
            state.node(id).ok_or_else(|| ErrorCode::NotFound.because(format!("no file {id}")))?;
        let is_open = |handle: &ChunkHandle| state.chunk(*handle).is_some_and(|it| it.open);
        let tail =
            node.extents().last().map(|last| last.handle).filter(|it| with_tail && is_open(it));
        Ok(NodeInfo {
            id,
            kind: node.kind(),
            size: state.size(id),
            open_tail: tail.map(|handle| self.location(handle)).transpose()?,
            goal: node.goal(),
            chunk_count: node.extents().len() as u64,
            truncations: node.truncations(),
            created_ns: node.created_ns(),
            modified_ns: node.modified_ns(),
        })
    }

    pub async fn stat(&self, node: NodeRef) -> Result<NodeInfo> {
        self.log.confirm().await?;
        let id = self.log.state().resolve_ref(&node)?;
        self.node_info(id, true)
    }

    pub async fn list(&self, call: ListCall) -> Result<ListReply> {
        self.log.confirm().await?;
        let state = self.log.state();
        let directory = state.resolve(&call.path)?;
        if !state.node(directory).is_some_and(Node::is_directory) {
            return Err(state.error_about(
                directory,
                ErrorCode::NotDirectory,
                "is not a directory",
            ));
        }
        let (children, more) = page(state.children(directory, &call.after), call.limit);
        let entries = children.into_iter().map(|(name, id)| {
            Ok::<_, Error>(Entry { name: name.clone(), info: self.node_info(id, true)? })
        });
        Ok(ListReply { entries: entries.collect::<Result<_>>()?, more })
    }

    pub async fn list_trash(&self, call: ListTrashCall) -> Result<ListTrashReply> {
        self.log.confirm().await?;
        let state = self.log.state();
        let (entries, more) =
            page(state.trash_after(call.after, self.cluster_clock_ms()), call.limit);
        Ok(ListTrashReply { entries, more })
    }

    pub async fn change(&self, call: ChangeCall) -> Result<ChangeReply> {
        self.check_writable().await?;
        let sets_goal = matches!(call.change, Change::SetGoal { .. });
        let id = self.propose_once(Some(call.request), Action::Change(call.change)).await?.node;
        if sets_goal {
            // The goal is set, so the only honest error is one that invites a retry.
            self.close_thin_chunks(id).await.map_err(|why| ErrorCode::Unavailable.because(why))?;
        }
        // The change was made, even if the node has been reclaimed since.
        let info = self.node_info(id, false).unwrap_or(NodeInfo { id, ..NodeInfo::default() });
        Ok(ChangeReply { info, position: self.log.state().position() })
    }

    pub async fn truncate(&self, call: TruncateCall) -> Result<()> {
        let TruncateCall { request, file, size } = call;
        self.check_writable().await?;
        let _file = self.file_locks.exclusive(file).await;
        for handles in self.open_from(file, size, request).chunks(CLOSES_AT_ONCE) {
            let closes = handles.iter().map(|&handle| async move {
                let _chunk = self.chunk_locks.exclusive(handle).await;
                self.close(handle).await
            });
            futures::future::join_all(closes).await.into_iter().collect::<Result<()>>()?;
        }
        self.propose_once(Some(request), Action::Truncate(Truncate { file, size })).await.map(drop)
    }

    /// The chunks that a truncation must close first. A repeated request needs none.
    fn open_from(&self, file: FileId, size: u64, request: RequestId) -> Vec<ChunkHandle> {
        let state = self.log.state();
        let Some(node) = state.node(file).filter(|_| state.replied(request).is_none()) else {
            return Vec::new();
        };
        let concerned = node.extents_from(size).iter().chain(node.extents().last());
        let mut open: Vec<ChunkHandle> = concerned.map(|extent| extent.handle).collect();
        open.dedup();
        open.retain(|&handle| state.chunk(handle).is_some_and(|record| record.open));
        open
    }
}
