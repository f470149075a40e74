//! Lets a file that has not changed keep its cached pages from one opening to the next.

use fuser::asynchronous::Result;

use crate::convert::errno_by_id;
use crate::handle::Handle;
use crate::inodes::Inode;
use crate::shared::Shared;

/// Whether the kernel may keep the pages that it has, for a reader that has just opened the file. Old ones are
/// dropped here, since a second opening could overtake the reply to this one.
pub async fn may_keep(shared: &Shared, handle: &Handle, inode: &Inode) -> Result<bool> {
    let (file, ino) = (handle.file(), inode.number());
    let (pipeline, generation) = (file.reader(shared, handle.caller()).await?, file.generation());
    pipeline.refresh(generation).await?;
    let Some(mark) = pipeline.file().content_mark().await.map_err(errno_by_id)? else {
        return Ok(false);
    };
    let _guard = inode.lock_notifications().await;
    if inode.view().has_pages_of(mark) {
        return Ok(true);
    }
    shared.kernel()?.send_blocking(move |kernel| kernel.drop_pages(ino, 0)).await?;
    // A write that fails leaves its bytes in the pages, and does not change the file.
    let has_writer = shared.handles.of(file.id()).iter().any(|it| it.is_writable());
    inode.view().mark_pages((!has_writer).then_some(mark));
    Ok(!has_writer)
}
