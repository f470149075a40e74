//! `copy_file_range`, which shares whole chunks where it can. After `EOPNOTSUPP` the kernel copies the bytes.

use std::ops::Range;
use std::sync::Arc;

use fuser::Errno;
use fuser::asynchronous::{RequestContext, Result};
use gfs_client::SessionId;

use crate::handle::Handle;
use crate::interrupt::killed;
use crate::pipeline::Pipeline;
use crate::shared::Shared;

/// Copies the first part of `range` to the same offset in the target, and returns its length.
pub async fn share(
    shared: &Arc<Shared>,
    context: &RequestContext,
    (source, target): (Arc<Handle>, Arc<Handle>),
    range: Range<u64>,
) -> Result<u64> {
    let ids = [source.file().id(), target.file().id()];
    let has_chunks = shared.inodes.get(shared.ino(ids[0])).is_some_and(|it| it.view().has_chunks());
    if ids[0] == ids[1] || !has_chunks {
        return Err(Errno::EOPNOTSUPP);
    }
    source.file().check_locks(shared)?;
    let session = match shared.session_for(context.pid(), Some(ids[1]))? {
        SessionId::NONE => shared.session_for(context.pid(), Some(ids[0]))?,
        session => session,
    };
    let (own, start) = (shared.clone(), range.start);
    let work = async move {
        source.file().wait_for_writes().await;
        let mut length = 0;
        let queue = async |pipeline: &Pipeline| {
            let source = pipeline.client().open_id(ids[0]);
            // Copying the bytes reports a source that cannot be read, and reads as its own opener.
            if source.size().await.is_ok() {
                length = pipeline.file().share_from(&source, range).await?;
            }
            Ok(())
        };
        target.file().mutate(&own, (target.caller(), session), queue).await?;
        Ok(length)
    };
    match shared.abandoned.finish(killed(context), session != SessionId::NONE, work).await? {
        0 => Err(Errno::EOPNOTSUPP),
        length => {
            shared
                .inodes
                .get(shared.ino(ids[1]))
                .inspect(|it| it.view().note_write(start + length));
            Ok(length)
        }
    }
}
