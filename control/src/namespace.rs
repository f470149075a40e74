//! Namespace requests. A change is one log entry, and a look-up waits for the log to confirm that
//! this master still leads.

use gfs_schema::limits::LIST_ENTRIES_MAX;
use gfs_schema::log::{Action, Truncate};
use gfs_schema::master::{
    ChangeCall, ChangeReply, Entry, ListCall, ListReply, ListTrashCall, ListTrashReply, NodeInfo,
    NodeRef, RequestId, TruncateCall,
};
use gfs_schema::{ChunkHandle, Error, ErrorCode, FileId, Result};

use crate::leader::Leader;

/// Chunks that one truncation closes at once.
const CLOSES_AT_ONCE: usize = 32;

fn page<T>(items: impl Iterator<Item = T>, limit: u32) -> (Vec<T>, bool) {
    let limit = limit.clamp(1, LIST_ENTRIES_MAX) as usize;
    let mut items = items.peekable();
    (items.by_ref().take(limit).collect(), items.peek().is_some())
}

impl Leader {
    pub fn node_info(&self, id: FileId, with_tail: bool) -> Result<NodeInfo> {
        let state = self.log.state();
        let info =
            state.info(id).ok_or_else(|| ErrorCode::NotFound.because(format!("no file {id}")))?;
        let may_grow = with_tail && info.chunk_count > 0;
        let tail = may_grow.then(|| state.last_extent(id)).flatten();
        let tail = tail.filter(|tail| state.is_open(tail.handle));
        Ok(NodeInfo { open_tail: tail.map(|it| self.location_of(it)).transpose()?, ..info })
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
            .map(|(name, id)| Ok::<_, Error>(Entry { name, info: self.node_info(id, true)? }));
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
        self.check_namespace_writable().await?;
        let id = self.propose_once(Some(call.request), Action::Change(call.change)).await?.node;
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
        let last = state.last_extent(file).map(|last| last.handle);
        let concerned = |&handle: &ChunkHandle| {
            Some(handle) == last || state.chunk(handle).is_some_and(|it| it.start + it.span > size)
        };
        match state.file(file).is_ok() && state.replied(request).is_none() {
            true => state.writable_under(file).filter(concerned).collect(),
            false => Vec::new(),
        }
    }
}
