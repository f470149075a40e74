//! Looking a name up. The kernel does so for each name in a path, at each use.

use std::time::Instant;

use fuser::Errno;
use fuser::asynchronous::{EntryResponse, RequestContext, Result};
use gfs_client::{Client, Metadata};

use crate::convert::errno;
use crate::inodes::Entry;
use crate::kernel_view::{LookupPlan, Moment, Need};
use crate::shared::Shared;

pub async fn look_up(
    shared: &Shared,
    context: &RequestContext,
    entry: Entry<'_>,
) -> Result<EntryResponse> {
    let (path, request, began) = (shared.path(entry)?, shared.request(context), Instant::now());
    let (found, asked) = fetch(shared, &shared.client(context).await?, &path).await?;
    let file = found.is_file().then_some(found.id);
    let may_repeat = shared.repeats.note_lookup(request.thread, file);
    if let Some(inode) = shared.inodes.find(entry, &found)
        && shared.observe(&inode, &found, asked).await?
    {
        let plan = inode.view().plan_lookup(request.thread, may_repeat);
        match plan {
            LookupPlan::Reply(need) => shared.update_kernel(inode, need).await?,
            LookupPlan::Repeat => {
                shared.update_kernel(inode, Need::Attributes).await?;
                shared.repeats.note_refusal(request.thread);
                return Err(Errno::ESTALE);
            }
        }
    }
    let (reply, inode) = shared.entry_reply(entry, &found, request);
    // If the kernel keeps no attributes from this reply, it asks for them at once.
    let asks_again =
        inode.has_spare_number() || inode.view().was_invalidated_since(request.arrived);
    shared.directories.keep(&found, began, context.uid().filter(|_| asks_again));
    Ok(reply)
}

/// As [`Shared::fetch`], by path. Only the answer tells which file's writes to wait for, so it asks a
/// second time if that file may have had any under way.
async fn fetch(shared: &Shared, client: &Client, path: &[u8]) -> Result<(Metadata, Moment)> {
    let (closed_writers, asked) = (shared.handles.closed_writers(), shared.inodes.now());
    let found = client.stat(path).await.map_err(errno)?;
    let file = shared.handles.open_file(found.id).inspect(|it| it.note_attributes(&found));
    let may_be_old = file.is_some_and(|it| it.was_written())
        || shared.handles.closed_writers() != closed_writers;
    if found.is_file() && may_be_old {
        shared.fetch(client, found.id).await
    } else {
        Ok((found, asked))
    }
}
