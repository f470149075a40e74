//! Reads: verified, committed bytes or an error.
//!
//! A `reader` holds a `view` of its file's layout, gets bytes from `replicas`, and runs `ahead` of
//! a sequential caller. Whatever goes wrong, the cure is a new view. A `scan` reads from end to end
//! and a `follow`er as the file grows. Both compare `layout`s to notice what others have changed.

mod ahead;
mod follow;
mod layout;
mod reader;
mod replicas;
mod retry;
mod scan;
mod view;

use std::ops::Range;

use bytes::Bytes;
use gfs_host::Instant;
use gfs_schema::ErrorCode;
use gfs_schema::limits::LOCATE_CHUNKS_MAX;
use gfs_schema::master::{
    LocateCall, LocateReply, Location, NodeInfo, NodeKind, NodeRef, StatCall,
};

use crate::session::Session;
use crate::{Metadata, Result};
pub use follow::{Followed, Follower};
pub use layout::Layout;
pub use reader::{Piece, Reader};
pub use replicas::{chunk_length, whole_from};
use retry::Retries;
pub use scan::{Scan, changed};
pub use view::Snapshot;

/// The most that one request asks of a replica.
pub const SEGMENT_BYTES: u64 = 1 << 20;

/// Cuts `range` at the multiples of `step`.
pub fn split(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let mut start = range.start;
    std::iter::from_fn(move || {
        let end = range.end.min((start / step + 1) * step);
        (start < end).then(|| std::mem::replace(&mut start, end)..end)
    })
}

/// The bytes of `wanted`, out of parts that begin at `start`.
fn cut(parts: impl IntoIterator<Item = Bytes>, mut start: u64, wanted: &Range<u64>) -> Vec<Bytes> {
    let inside = |part: Bytes| {
        let end = start + part.len() as u64;
        let start = std::mem::replace(&mut start, end);
        let (from, to) = (wanted.start.max(start), wanted.end.min(end));
        (from < to).then(|| part.slice((from - start) as usize..(to - start) as usize))
    };
    parts.into_iter().filter_map(inside).collect()
}

/// Locates chunks, and checks what later arithmetic relies on.
pub async fn locate(
    session: &Session,
    node: NodeRef,
    offset: u64,
    limit: u32,
    deadline: Instant,
) -> gfs_schema::Result<LocateReply> {
    let reply = session.master.call(&LocateCall { node, offset, limit }, deadline).await?;
    if reply.info.kind != NodeKind::File {
        let is_directory = reply.info.kind == NodeKind::Directory;
        let why =
            if is_directory { "is a directory" } else { "is a symbolic link or a special file" };
        return Err(ErrorCode::IsDirectory.because(why));
    }
    let is_sound = |chunk: &Location| {
        chunk.length <= chunk.span && chunk.start.checked_add(chunk.span).is_some()
    };
    let is_valid = reply.chunks.iter().chain(&reply.info.open_tail).all(is_sound)
        && reply.chunks.is_sorted_by(|a, b| a.start + a.span <= b.start)
        && reply.chunks.first().map_or(!reply.more, |first| first.start + first.span > offset);
    if !is_valid {
        return Err(ErrorCode::Invalid.because("the master sent an impossible layout"));
    }
    Ok(reply)
}

/// All chunks of a file, with no truncation between the first and the last.
pub async fn locate_all(session: &Session, node: NodeRef) -> Result<(NodeInfo, Vec<Location>)> {
    let mut retries = Retries::new(session);
    'afresh: loop {
        let mut all = locate(session, node.clone(), 0, LOCATE_CHUNKS_MAX, retries.deadline).await?;
        while let Some(last) = all.chunks.last().filter(|_| all.more) {
            let (file, offset) = (NodeRef::Id(all.info.id), last.start + last.span);
            let page = locate(session, file, offset, LOCATE_CHUNKS_MAX, session.deadline()).await?;
            if page.info.truncations != all.info.truncations {
                retries.after(view::truncated()).await?;
                continue 'afresh;
            }
            all.chunks.extend(page.chunks);
            all.more = page.more;
        }
        return Ok((all.info, all.chunks));
    }
}

/// The master's facts, with the length of an open last chunk from its replicas.
pub async fn stat(session: &Session, node: NodeRef) -> Result<Metadata> {
    let (call, mut retries) = (StatCall { node }, Retries::new(session));
    loop {
        let deadline = retries.deadline;
        let attempt = async {
            let info = session.master.call(&call, deadline).await?.info;
            let mut metadata = Metadata { size_is_exact: true, ..Metadata::new(&info) };
            if let Some(tail) = &info.open_tail {
                let length = chunk_length(session, tail, deadline).await?;
                metadata.size = view::size_with_tail(&info, length);
            }
            Ok(metadata)
        };
        match attempt.await {
            Ok(metadata) => return Ok(metadata),
            Err(error) => retries.after(error).await?,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splitting_and_cutting_give_exactly_the_bytes_wanted() {
        let (mut dice, bytes) = (fastrand::Rng::with_seed(2), Bytes::from_iter(0..=255));
        for _ in 0..2000 {
            let (start, step) = (dice.u64(0..256), dice.u64(1..40));
            let from = dice.u64(start..256);
            let wanted = from..dice.u64(from..=256);
            let parts = split(start..256, step).map(|part| {
                assert_eq!(part.start / step, (part.end - 1) / step);
                bytes.slice(part.start as usize..part.end as usize)
            });
            let got = cut(parts, start, &wanted);
            assert!(got.iter().all(|part| !part.is_empty()));
            assert_eq!(got.concat(), bytes[wanted.start as usize..wanted.end as usize]);
        }
    }
}
