//! `fallocate`, and seeking to data or to a hole.

use std::ops::Range;
use std::sync::Arc;

use fuser::asynchronous::{RequestContext, Result};
use fuser::{Errno, FallocateFlags, Whence};
use gfs_client::{File, SessionId};

use crate::cache::CACHE_TIME;
use crate::convert::errno_by_id;
use crate::handle::Handle;
use crate::interrupt::{killed, unless_killed};
use crate::kernel_view::Need;
use crate::pipeline::Pipeline;
use crate::shared::Shared;

/// The file's size is what a quota counts, so extending it reserves room there. No disk reserves any.
pub async fn allocate(
    shared: &Arc<Shared>,
    context: &RequestContext,
    handle: Arc<Handle>,
    range: Range<u64>,
    how: FallocateFlags,
) -> Result<()> {
    let zeroing = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_ZERO_RANGE;
    let (zeroes, keeps_size) =
        (how.intersects(zeroing), how.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE));
    if !(zeroing | FallocateFlags::FALLOC_FL_KEEP_SIZE).contains(how) {
        return Err(Errno::EOPNOTSUPP);
    }
    let (own, id) = (shared.clone(), handle.file().id());
    let session = shared.session_for(context.pid(), Some(id))?;
    let work = async move {
        let queue = async |pipeline: &Pipeline| {
            if !(zeroes && keeps_size) {
                pipeline.file().extend_to(if keeps_size { 0 } else { range.end }).await?;
            }
            if zeroes { pipeline.file().punch_hole(range).await } else { Ok(()) }
        };
        handle.file().mutate(&own, (handle.caller(), session), queue).await
    };
    let done = shared.abandoned.finish(killed(context), session != SessionId::NONE, work).await;
    // The kernel has checked the arguments, so it is the cluster's feature level that is too low.
    let pipeline = done.map_err(|it| if it == Errno::EINVAL { Errno::EOPNOTSUPP } else { it })?;
    if !keeps_size {
        // The kernel is about to raise its size, which would turn the padding of its last page into data.
        unless_killed(context, shared.stat(pipeline.client(), shared.ino(id), Need::Size)).await?;
    }
    Ok(())
}

pub async fn seek(
    shared: &Shared,
    thread: u32,
    handle: &Handle,
    offset: u64,
    whence: Whence,
) -> Result<u64> {
    let (file, id) = (handle.file(), handle.file().id());
    file.check_locks(shared)?;
    let session = shared.session_for(thread, Some(id))?;
    let (pipeline, generation) = (file.reader(shared, handle.caller()).await?, file.generation());
    if pipeline.is_behind(generation) || pipeline.age() >= CACHE_TIME {
        pipeline.refresh(generation).await?;
    }
    // A mapping may have filled a hole in pages that the kernel has not written yet.
    let may_have_dirty_pages =
        shared.inodes.get(shared.ino(id)).is_some_and(|it| it.view().has_pages())
            && shared.handles.of(id).iter().any(|it| it.is_writable());
    let found = find(pipeline.file(), offset, whence, may_have_dirty_pages).await;
    shared.confirm(session).await?;
    found.map_err(errno_by_id)?.ok_or(Errno::ENXIO)
}

async fn find(
    file: &File,
    mut at: u64,
    whence: Whence,
    is_all_data: bool,
) -> gfs_client::Result<Option<u64>> {
    let size = file.size().await?;
    Ok(match whence {
        _ if at >= size => None,
        Whence::Data if is_all_data => Some(at),
        Whence::Hole if is_all_data => Some(size),
        Whence::Data => file.next_data(at).await?.map(|data| data.start),
        Whence::Hole => {
            while let Some(data) = file.next_data(at).await?.filter(|data| data.start == at) {
                at = data.end;
            }
            Some(at)
        }
    })
}
