//! Checking a file's replicas, for `gfs fsck`.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use gfs_schema::common::Replica;
use gfs_schema::limits::BLOCK_BYTES;
use gfs_schema::master::{Location, NodeRef};
use gfs_schema::{ErrorCode, FileId, Payload};

use crate::nearness::is_known_unsound;
use crate::read::{self, SEGMENT_BYTES};
use crate::session::Session;
use crate::{Metadata, Result};

/// How often a chunk that changes under a deep check is read again.
const PASSES_MAX: usize = 4;
/// A large file takes longer to read than its tokens last.
const TOKEN_AGE_MAX: Duration = Duration::from_secs(1);

/// What [`crate::Client::check`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FileCheck {
    /// The file's path.
    pub path: Bytes,
    /// The file, as in a listing.
    pub metadata: Metadata,
    /// Its chunks, in order.
    pub chunks: Vec<ChunkCheck>,
}

/// The state of one chunk. All ranges are offsets in the file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ChunkCheck {
    /// What the master knows.
    pub location: Location,
    /// The copies that it should have.
    pub goal: u8,
    /// The current replicas with no known fault.
    pub sound_replicas: usize,
    /// What a deep check could not read from a replica.
    pub faults: Vec<ReplicaFault>,
    /// The bytes that no replica can give.
    pub unreadable: Vec<Range<u64>>,
    /// The blocks in which a deep check found replicas that differ.
    pub diverged: Vec<Range<u64>>,
}

/// Bytes that one replica failed to give.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplicaFault {
    /// The replica that has the fault.
    pub replica: Replica,
    /// Offsets in the file.
    pub range: Range<u64>,
    /// What is wrong, in words for people.
    pub problem: String,
}

impl FileCheck {
    /// Whether every chunk is healthy.
    pub fn is_healthy(&self) -> bool {
        self.chunks.iter().all(ChunkCheck::is_healthy)
    }
}

impl ChunkCheck {
    /// Whether it has its goal of sound replicas, and nothing was found wrong with any.
    pub fn is_healthy(&self) -> bool {
        self.sound_replicas >= usize::from(self.goal)
            && self.faults.is_empty()
            && self.unreadable.is_empty()
            && self.diverged.is_empty()
    }

    fn shallow(location: Location, goal: u8) -> Self {
        let mut unreadable = Vec::new();
        if location.replicas.is_empty() {
            let length = if location.chunk.closed { location.length } else { location.span };
            unreadable.extend((length > 0).then(|| location.start..location.start + length));
        }
        let (faults, diverged) = (Vec::new(), Vec::new());
        let mut check = Self { location, goal, sound_replicas: 0, faults, unreadable, diverged };
        check.count_sound_replicas();
        check
    }

    fn count_sound_replicas(&mut self) {
        let is_sound = |replica: &&Replica| {
            !is_known_unsound(&self.location, replica)
                && !self.faults.iter().any(|fault| fault.replica.disk == replica.disk)
        };
        self.sound_replicas = self.location.replicas.iter().filter(is_sound).count();
    }

    /// Notes what each replica gave for `range` of the chunk.
    fn compare(&mut self, range: Range<u64>, copies: &[gfs_schema::Result<Payload>]) {
        let range = self.location.start + range.start..self.location.start + range.end;
        for (replica, copy) in self.location.replicas.iter().zip(copies) {
            let Err(error) = copy else { continue };
            let last = self.faults.iter_mut().rfind(|fault| fault.replica.disk == replica.disk);
            match last.filter(|fault| fault.range.end == range.start) {
                Some(fault) => fault.range.end = range.end,
                None => self.faults.push(ReplicaFault {
                    replica: replica.clone(),
                    range: range.clone(),
                    problem: error.to_string(),
                }),
            }
        }
        if copies.iter().all(|copy| copy.is_err()) {
            extend(&mut self.unreadable, range);
        } else if !agree(copies) {
            extend(&mut self.diverged, range);
        }
    }
}

fn extend(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ => ranges.push(range),
    }
}

fn agree(copies: &[gfs_schema::Result<Payload>]) -> bool {
    let mut read = copies.iter().flatten();
    let first = read.next();
    // Equal bytes may have been cut into different pieces.
    first.is_none_or(|first| read.all(|other| other == first || other.to_vec() == first.to_vec()))
}

pub(crate) async fn file(session: &Session, path: Bytes, deep: bool) -> Result<FileCheck> {
    let (info, locations) = read::locate_all(session, NodeRef::Path(path.clone())).await?;
    let mut chunks = Vec::with_capacity(locations.len());
    let located = gfs_host::now();
    for mut location in locations {
        if deep {
            if located.elapsed() > TOKEN_AGE_MAX {
                let Some(fresh) = locate_again(session, info.id, &location).await? else {
                    continue;
                };
                location = fresh;
            }
            chunks.extend(settled_check(session, info.id, location, info.goal).await?);
        } else {
            chunks.push(ChunkCheck::shallow(location, info.goal));
        }
    }
    Ok(FileCheck { path, metadata: Metadata::new(&info), chunks })
}

/// Writers and repairs can make sound replicas look bad, so a finding counts once it was made on a
/// closed chunk that did not change meanwhile. Gives nothing if the chunk has left the file.
async fn settled_check(
    session: &Session,
    file: FileId,
    mut location: Location,
    goal: u8,
) -> Result<Option<ChunkCheck>> {
    let mut passes = 0;
    loop {
        let check = read_every_replica(session, location.clone(), goal).await;
        passes += 1;
        if (check.faults.is_empty() && check.diverged.is_empty()) || passes == PASSES_MAX {
            return Ok(Some(check));
        }
        if !location.chunk.closed {
            session.release(location.chunk.handle, location.chunk.version).await;
        }
        let Some(now) = locate_again(session, file, &location).await? else { return Ok(None) };
        if now.chunk == location.chunk && now.span == location.span {
            return Ok(Some(check));
        }
        location = now;
    }
}

async fn locate_again(session: &Session, file: FileId, old: &Location) -> Result<Option<Location>> {
    let page = read::locate(session, NodeRef::Id(file), old.start, 1, session.deadline()).await?;
    Ok(page.chunks.into_iter().find(|now| now.chunk.handle == old.chunk.handle))
}

async fn read_every_replica(session: &Session, location: Location, goal: u8) -> ChunkCheck {
    let mut check = ChunkCheck::shallow(location.clone(), goal);
    if location.replicas.is_empty() {
        return check;
    }
    let mut length = location.length;
    if !location.chunk.closed {
        match read::chunk_length(session, &location, session.deadline()).await {
            Ok(committed) => length = committed,
            Err(error) => {
                let failures = vec![Err(error); location.replicas.len()];
                check.compare(0..location.span, &failures);
                length = 0;
            }
        }
    }
    let mut sources: Vec<_> =
        location.replicas.iter().map(|replica| Source { replica, gone: None }).collect();
    for segment in read::split(0..length, SEGMENT_BYTES) {
        let bytes = (segment.end - segment.start) * sources.len() as u64;
        let _charge = session.read_budget.charge(bytes).await;
        let copies = read_all(session, &location, &mut sources, &segment).await;
        let mut errors = copies.iter().filter_map(|copy| copy.as_ref().err());
        if agree(&copies) && errors.all(|error| error.code != ErrorCode::Corrupt) {
            check.compare(segment, &copies);
            continue;
        }
        for block in read::split(segment, BLOCK_BYTES) {
            let copies = read_all(session, &location, &mut sources, &block).await;
            check.compare(block, &copies);
        }
    }
    check.count_sound_replicas();
    check
}

struct Source<'a> {
    replica: &'a Replica,
    /// Why it is not asked any more.
    gone: Option<gfs_schema::Error>,
}

async fn read_all(
    session: &Session,
    location: &Location,
    sources: &mut [Source<'_>],
    range: &Range<u64>,
) -> Vec<gfs_schema::Result<Payload>> {
    join_all(sources.iter_mut().map(async |source| {
        if let Some(error) = &source.gone {
            return Err(error.clone());
        }
        let copy = read::whole_from(session, source.replica, location, range.clone()).await;
        source.gone = copy.as_ref().err().filter(|error| error.code != ErrorCode::Corrupt).cloned();
        copy
    }))
    .await
}

#[cfg(test)]
mod tests {
    use gfs_schema::DiskId;

    use super::*;

    #[test]
    fn findings_are_merged_into_ranges_of_the_file() {
        let replicas = [1, 2].map(|disk| Replica { disk: DiskId(disk), ..Default::default() });
        let location = Location { start: 100, replicas: replicas.into(), ..Default::default() };
        let mut check = ChunkCheck::shallow(location, 2);
        assert!(check.is_healthy());
        let good = |text: &'static str| Ok(Payload::new(text.into()));
        let bad = || Err(ErrorCode::Corrupt.because("bad block"));
        check.compare(0..1, &[good("a"), good("a")]);
        check.compare(1..2, &[bad(), good("a")]);
        check.compare(2..3, &[bad(), bad()]);
        check.compare(3..4, &[good("a"), good("b")]);
        check.count_sound_replicas();
        let faults: Vec<_> = check.faults.iter().map(|fault| fault.range.clone()).collect();
        assert_eq!(faults, [101..103, 102..103]);
        assert_eq!(
            [check.unreadable.clone(), check.diverged.clone()].concat(),
            [102..103, 103..104]
        );
        assert_eq!(check.sound_replicas, 0);
    }
}
