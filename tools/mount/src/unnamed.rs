//! Files that are opened with `O_TMPFILE`. Each is a draft, until it is linked or its last handle closes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::{Arc, Mutex};

use fuser::asynchronous::{EntryResponse, RequestContext, Result};
use fuser::{INodeNo, OpenFlags};
use gfs_client::{Attributes, Client, ErrorKind, FileId, SessionId};

use crate::clients::Caller;
use crate::convert::{errno, errno_of_level_2};
use crate::handle::Handle;
use crate::shared::{Shared, locked};

/// Each with the user who made it.
#[derive(Default)]
pub struct UnnamedFiles(Mutex<BTreeMap<FileId, Caller>>);

impl UnnamedFiles {
    pub fn contains(&self, id: FileId) -> bool {
        locked(&self.0).contains_key(&id)
    }
}

pub async fn open(
    shared: &Arc<Shared>,
    context: &RequestContext,
    parent: INodeNo,
    attributes: Attributes,
    flags: OpenFlags,
) -> Result<(EntryResponse, Arc<Handle>)> {
    let directory = shared.id(parent);
    let make = |_, client: Client| async move {
        client.make_draft(directory, attributes).await.map_err(errno_of_level_2)
    };
    let made = shared.change(context, None, make).await?;
    locked(&shared.unnamed.0).insert(made.id, Caller::of(context));
    let request = shared.change_request(context);
    let (reply, inode) = shared.entry_reply((parent, OsStr::new("")), &made, request);
    let handle = Handle::open(shared, context, inode, flags);
    if handle.is_err() {
        shared.inodes.forget(shared.ino(made.id), 1);
        discard(shared, made.id).await;
    }
    Ok((reply, handle?))
}

/// It first waits for the queued writes, so that whoever finds the name finds them too. Returns false
/// if the file is no draft any more, as after an earlier call that failed and took effect.
pub async fn name(shared: &Shared, client: &Client, id: FileId, path: &[u8]) -> Result<bool> {
    if let Some(file) = shared.handles.open_file(id) {
        file.wait_for_writes().await;
    }
    match client.publish_draft(id, path).await {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        published => published.map_err(errno)?,
    }
    locked(&shared.unnamed.0).remove(&id);
    Ok(true)
}

/// Does nothing to a file that has, or once had, a name.
pub async fn discard(shared: &Shared, id: FileId) {
    let Some(maker) = locked(&shared.unnamed.0).remove(&id) else { return };
    let discarded = async {
        shared.clients.get(&maker, SessionId::NONE).await?.discard_draft(id).await.map_err(errno)
    };
    if let Err(error) = discarded.await {
        tracing::warn!(event = "discard_failed", file = %id, ?error, "it stays until it expires");
    }
}
