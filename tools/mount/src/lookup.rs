//! Looking a name up. The kernel does so for each name in a path, at each use unless
//! the option `ttl` lets it cache them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::asynchronous::{EntryResponse, RequestContext, Result};
use fuser::{Errno, Generation, INodeNo};
use gfs_client::{Client, Metadata};

use crate::convert::errno;
use crate::inodes::{Entry, Inode};
use crate::kernel_view::{LookupPlan, Moment, Need};
use crate::shared::Shared;

pub async fn look_up(
    shared: &Shared,
    context: &RequestContext,
    entry: Entry<'_>,
) -> Result<EntryResponse> {
    let answered = answer(shared, context, entry).await;
    // A name that was refused with `ESTALE` is back at once. Until then other threads look it up as a new
    // one, and their replies can be crossed just as well, so it still counts as cached.
    if answered.as_ref().is_err_and(|error| *error != Errno::ESTALE) {
        shared.inodes.note_dropped(entry);
    }
    answered
}

async fn answer(
    shared: &Shared,
    context: &RequestContext,
    entry: Entry<'_>,
) -> Result<EntryResponse> {
    let cached = shared.inodes.file_at(entry);
    let (path, request, began) = (shared.path(entry)?, shared.request(context), Instant::now());
    let (mut found, asked) =
        match fetch(shared, &shared.client(context).await?, &path, cached).await {
            Err(refusal) if refusal == Errno::ENOENT && shared.caches_names() => {
                shared.inodes.note_dropped(entry);
                // The inode number 0 tells the kernel that it may cache the absence.
                let (none, time) =
                    (shared.file_attr(INodeNo(0), &shared.root), shared.name_time(entry.1));
                return Ok(EntryResponse::new(Duration::ZERO, time, none, Generation(0)));
            }
            fetched => fetched?,
        };
    let file = found.is_file().then_some(found.id);
    let may_repeat = shared.repeats.note_lookup(request.thread, file);
    if let Some(inode) = shared.inodes.find(entry, &found)
        && shared.observe(&inode, &found, asked).await?
    {
        let plan = inode.view().plan_lookup(request.thread, may_repeat && cached.is_some());
        match plan {
            LookupPlan::Reply(need) => shared.update_kernel(inode.clone(), need).await?,
            LookupPlan::Repeat => {
                shared.update_kernel(inode, Need::Attributes).await?;
                shared.repeats.note_refusal(request.thread);
                return Err(Errno::ESTALE);
            }
        }
        inode.view().catch_up(&mut found, asked);
    }
    let (reply, inode) = shared.entry_reply(entry, &found, request);
    // If the kernel keeps no attributes from this reply, it asks for them at once.
    let asks_again = found.has_acl
        || inode.has_spare_number()
        || inode.view().was_invalidated_since(request.arrived);
    shared.directories.keep(&found, began, context.uid().filter(|_| asks_again));
    Ok(reply)
}

/// Stands in for the look-up before an opening, where the kernel has cached the name. If that leads
/// elsewhere now, `ESTALE` makes the kernel look the whole path up again.
pub async fn confirm_name(
    shared: &Shared,
    context: &RequestContext,
    inode: Arc<Inode>,
) -> Result<()> {
    let (client, ino) = (shared.client(context).await?, inode.number());
    let (parent, name) = shared.inodes.entry_of(ino).ok_or(Errno::ESTALE)?;
    match fetch(shared, &client, &shared.path((parent, &name))?, Some(ino)).await {
        Ok((found, asked)) if found.id == shared.id(ino) => {
            shared.observe(&inode, &found, asked).await?;
            shared.update_kernel(inode, Need::Size).await
        }
        Err(failure) if failure == Errno::EIO => Err(failure),
        _ if shared.inodes.must_warn(ino, context.pid()) => Err(Errno::ESTALE),
        _ => shared.stat(&client, ino, Need::Size).await.map(drop),
    }
}

/// As [`Shared::fetch`], by path. Only the answer tells which file's writes to wait for, so it asks a
/// second time, unless it finds the `expected` file or can tell otherwise that none were under way.
async fn fetch(
    shared: &Shared,
    client: &Client,
    path: &[u8],
    expected: Option<INodeNo>,
) -> Result<(Metadata, Moment)> {
    let (closed_writers, asked) = (shared.handles.closed_writers(), shared.inodes.now());
    let at_rest = expected
        .map(|ino| shared.id(ino))
        .filter(|id| shared.handles.open_file(*id).is_none_or(|file| !file.has_queued_writes()));
    let found = client.stat(path).await.map_err(errno)?;
    let file = shared.handles.open_file(found.id).inspect(|it| it.note_attributes(&found));
    let may_be_old = file.is_some_and(|it| it.was_written())
        || shared.handles.closed_writers() != closed_writers;
    if found.is_file() && may_be_old && at_rest != Some(found.id) {
        shared.fetch(client, found.id).await
    } else {
        Ok((found, asked))
    }
}
