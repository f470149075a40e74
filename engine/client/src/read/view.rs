//! A file's layout as of one moment: the location cache.
//!
//! The size and the open last chunk are fixed when the view is made. Other locations are fetched
//! later, in batches, and belong to the view only if no truncation came between. Zeros are given
//! only where the master or a replica has said that there is nothing.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use gfs_host::Instant;
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::master::{LocateReply, Location, NodeInfo, NodeRef, StatCall};
use gfs_schema::{Error, ErrorCode, FileId, Result};
use tokio::sync::{Mutex, OnceCell};

use super::layout::{Layout, Placed};
use super::replicas::{Fetch, chunk_length};
use super::{cut, locate, split};
use crate::session::Session;

const BATCH_CHUNKS: u32 = 64;
const BATCHES_MAX: usize = 16;

static ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];

/// All the chunks within a range of the file.
#[derive(Debug)]
struct Batch {
    range: Range<u64>,
    chunks: Vec<Arc<Location>>,
}

enum Extent {
    Chunk(Arc<Location>),
    Hole { end: u64 },
}

impl Batch {
    fn new(offset: u64, chunks: Vec<Location>, more: bool) -> Self {
        let start = chunks.first().map_or(offset, |first| first.start.min(offset));
        let end = chunks.last().filter(|_| more).map_or(u64::MAX, |last| last.start + last.span);
        Self { range: start..end, chunks: chunks.into_iter().map(Arc::new).collect() }
    }

    fn extent_at(&self, offset: u64) -> Option<Extent> {
        let next = self.chunks.partition_point(|chunk| chunk.start + chunk.span <= offset);
        self.range.contains(&offset).then(|| match self.chunks.get(next) {
            Some(chunk) if chunk.start <= offset => Extent::Chunk(chunk.clone()),
            Some(chunk) => Extent::Hole { end: chunk.start },
            None => Extent::Hole { end: self.range.end },
        })
    }
}

/// The master's one answer from which a view starts.
#[derive(Debug)]
pub struct Snapshot {
    info: NodeInfo,
    batch: Batch,
    tiny: Bytes,
}

impl Snapshot {
    pub async fn open(session: &Session, path: Bytes) -> crate::Result<Self> {
        Ok(Self::take(session, NodeRef::Path(path), 0, session.deadline()).await?)
    }

    pub async fn take(
        session: &Session,
        node: NodeRef,
        at: u64,
        deadline: Instant,
    ) -> Result<Self> {
        let LocateReply { info, chunks, more, tiny } =
            locate(session, node, at, BATCH_CHUNKS, deadline).await?;
        Ok(Self { info, batch: Batch::new(at, chunks, more), tiny })
    }

    pub fn id(&self) -> FileId {
        self.info.id
    }

    pub fn is_tiny(&self) -> bool {
        self.info.tiny
    }
}

pub struct View {
    info: NodeInfo,
    /// All that a tiny file holds. The rest of its size is a hole.
    tiny: Bytes,
    /// Never replaced by a later location, whose length could be older than `tail_length`.
    tail: Option<Arc<Location>>,
    tail_length: OnceCell<u64>,
    /// The batches of locations that are cached, with the newest last.
    batches: RefCell<VecDeque<Batch>>,
    locating: Mutex<()>,
}

pub fn truncated() -> Error {
    ErrorCode::LayoutChanged.because("the file's chunks changed meanwhile")
}

pub fn size_with_tail(info: &NodeInfo, tail_length: u64) -> u64 {
    let tail_end = info.open_tail.as_ref().map_or(0, |tail| tail.start.saturating_add(tail_length));
    info.size.max(tail_end)
}

fn zeros(range: Range<u64>) -> impl Iterator<Item = Bytes> {
    split(range, BLOCK_BYTES)
        .map(|part| Bytes::from_static(&ZEROS[..(part.end - part.start) as usize]))
}

impl View {
    pub fn new(Snapshot { info, batch, tiny }: Snapshot) -> Self {
        Self {
            tail: info.open_tail.clone().map(Arc::new),
            tail_length: OnceCell::new(),
            batches: RefCell::new([batch].into()),
            locating: Mutex::new(()),
            info,
            tiny,
        }
    }

    pub fn truncations(&self) -> u64 {
        self.info.truncations
    }

    /// The size as far as it is known without asking anyone.
    pub fn size_floor(&self) -> u64 {
        self.tail_length.get().map_or(self.info.size, |&length| size_with_tail(&self.info, length))
    }

    pub async fn size(&self, session: &Session, deadline: Instant) -> Result<u64> {
        if let Some(tail) = &self.tail {
            self.tail_length.get_or_try_init(|| chunk_length(session, tail, deadline)).await?;
        }
        Ok(self.size_floor())
    }

    /// The size, and the chunks that lie within it and in `range`.
    pub async fn layout(
        &self,
        session: &Session,
        range: Range<u64>,
        deadline: Instant,
    ) -> Result<Layout> {
        let size = self.size(session, deadline).await?;
        let (mut chunks, mut at) = (Vec::new(), range.start);
        while !self.info.tiny && at < range.end.min(size) {
            at = match self.extent_at(session, at, session.deadline()).await? {
                Extent::Hole { end } => end,
                Extent::Chunk(chunk) => {
                    chunks.push(Placed::new(&chunk));
                    chunk.start + chunk.span
                }
            };
        }
        let tiny = self.info.tiny.then(|| self.tiny.clone());
        Ok(Layout {
            size,
            truncations: self.truncations(),
            resize_mark: self.info.resize_mark,
            tiny,
            chunks,
        })
    }

    /// The first range from `at` on that a chunk or the master holds.
    pub async fn next_data(
        &self,
        session: &Session,
        mut at: u64,
        deadline: Instant,
    ) -> Result<Option<Range<u64>>> {
        if self.info.tiny {
            return Ok(Some(at..self.tiny.len() as u64).filter(|it| !it.is_empty()));
        }
        let size = self.size(session, deadline).await?;
        while at < size {
            at = match self.extent_at(session, at, session.deadline()).await? {
                Extent::Hole { end } => end,
                Extent::Chunk(it) => {
                    // The master does not know how far an open chunk has been written.
                    let end = it.start + if it.chunk.closed { it.length } else { it.span };
                    if at < end {
                        return Ok(Some(at..end.min(size)));
                    }
                    it.start + it.span
                }
            };
        }
        Ok(None)
    }

    /// Where a request from `offset` best ends: at a multiple of `step` within its chunk.
    pub fn segment_end(&self, offset: u64, step: u64) -> u64 {
        let (start, end) = match self.cached(offset) {
            Some(Extent::Chunk(chunk)) => (chunk.start, chunk.start + chunk.span),
            _ => (0, u64::MAX),
        };
        end.min(offset.saturating_add(step - (offset - start) % step))
    }

    /// All of `range`, which is at most a segment and lies within the size.
    pub async fn read(
        &self,
        session: &Session,
        range: Range<u64>,
        deadline: Instant,
    ) -> Result<Vec<Bytes>> {
        if self.info.tiny {
            let hole = zeros(range.start.max(self.tiny.len() as u64)..range.end);
            return Ok(cut([self.tiny.clone()], 0, &range).into_iter().chain(hole).collect());
        }
        let (mut parts, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let end;
            match self.extent_at(session, at, deadline).await? {
                Extent::Hole { end: hole_end } => {
                    end = range.end.min(hole_end);
                    parts.extend(zeros(at..end));
                }
                Extent::Chunk(chunk) => {
                    end = range.end.min(chunk.start + chunk.span);
                    let wanted = at - chunk.start..end - chunk.start;
                    parts.extend(self.read_chunk(session, &chunk, wanted, deadline).await?);
                }
            }
            at = end;
        }
        Ok(parts)
    }

    /// `wanted` counts from the chunk's start.
    async fn read_chunk(
        &self,
        session: &Session,
        location: &Arc<Location>,
        wanted: Range<u64>,
        deadline: Instant,
    ) -> Result<Vec<Bytes>> {
        let is_tail = self.tail.as_ref().is_some_and(|tail| Arc::ptr_eq(tail, location));
        let floor = *self.tail_length.get().filter(|_| is_tail).unwrap_or(&location.length);
        // Reaching past what is known to be there would make an open chunk's replica ask its primary.
        let reach = if location.chunk.closed { floor } else { floor.max(wanted.end) };
        if wanted.start >= reach {
            return Ok(zeros(wanted).collect());
        }
        let start = wanted.start - wanted.start % BLOCK_BYTES;
        let end = reach.min(wanted.end.next_multiple_of(BLOCK_BYTES));
        let payload = Fetch { session, location, floor, deadline }.bytes(start..end).await?;
        let data_end = start + payload.len();
        if data_end < wanted.end && !location.chunk.closed {
            self.confirm_hole(session, deadline).await?;
        }
        let mut parts =
            cut(payload.into_pieces().into_iter().map(|piece| piece.bytes), start, &wanted);
        parts.extend(zeros(data_end.max(wanted.start)..wanted.end));
        Ok(parts)
    }

    /// An open chunk that ends early has a hole there, unless a truncation cut it.
    async fn confirm_hole(&self, session: &Session, deadline: Instant) -> Result<()> {
        let stat = StatCall { node: NodeRef::Id(self.info.id) };
        self.check_same_layout(&session.master.call(&stat, deadline).await?.info)
    }

    fn check_same_layout(&self, now: &NodeInfo) -> Result<()> {
        if now.truncations != self.info.truncations {
            tracing::debug!(event = "read_saw_truncation", file = %now.id);
            return Err(truncated());
        }
        Ok(())
    }

    fn cached(&self, offset: u64) -> Option<Extent> {
        let holds = |tail: &&Arc<Location>| (tail.start..tail.start + tail.span).contains(&offset);
        match self.tail.as_ref().filter(holds) {
            Some(tail) => Some(Extent::Chunk(tail.clone())),
            None => self.batches.borrow().iter().rev().find_map(|batch| batch.extent_at(offset)),
        }
    }

    async fn extent_at(&self, session: &Session, offset: u64, deadline: Instant) -> Result<Extent> {
        if let Some(extent) = self.cached(offset) {
            return Ok(extent);
        }
        let _turn = self.locating.lock().await;
        if self.cached(offset).is_none() {
            let later =
                Snapshot::take(session, NodeRef::Id(self.info.id), offset, deadline).await?;
            self.check_same_layout(&later.info)?;
            let mut batches = self.batches.borrow_mut();
            if batches.len() == BATCHES_MAX {
                batches.pop_front();
            }
            batches.push_back(later.batch);
        }
        self.cached(offset).ok_or_else(|| ErrorCode::Invalid.because("beyond the largest file"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_calls_nothing_a_hole_that_the_master_did_not_cover() {
        let chunk = |start| Location { start, span: 10, ..Default::default() };
        let describe = |batch: &Batch, offset| match batch.extent_at(offset) {
            None => "unknown".to_owned(),
            Some(Extent::Chunk(chunk)) => format!("chunk {}", chunk.start),
            Some(Extent::Hole { end }) => format!("hole to {end}"),
        };
        let batch = Batch::new(15, vec![chunk(10), chunk(30)], true);
        let seen = [9, 10, 20, 39, 40].map(|offset| describe(&batch, offset));
        assert_eq!(seen, ["unknown", "chunk 10", "hole to 30", "chunk 30", "unknown"]);
        let last = Batch::new(5, vec![chunk(10)], false);
        let seen = [4, 5, 20].map(|offset| describe(&last, offset));
        assert_eq!(seen, ["unknown", "hole to 10", &format!("hole to {}", u64::MAX)]);
    }
}
