//! Which lines belong together. Chunkservers know no paths, so the master's replies make the link.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;
use gfs_wire::requests::{Hex, Line};

use super::Source;

/// The requests by which a chunk gets a version and a primary.
const OPENING: [&str; 5] = ["lease", "createReplica", "fence", "adopt", "grant"];

pub enum Thread {
    Everything,
    File {
        path: Option<String>,
        files: BTreeSet<u64>,
        chunks: BTreeSet<Hex>,
    },
    /// The lines that name the operation.
    Operation(Vec<Line<'static>>),
}

fn extent(line: &Line) -> Range<u64> {
    line.offset.map_or(0..0, |offset| offset..offset.saturating_add(line.bytes))
}

fn is_part_of(line: &Line, attempt: &Line) -> bool {
    let (own, theirs) = (extent(line), extent(attempt));
    let commits_it = line.op == "apply" && own.start < theirs.end && theirs.start < own.end;
    let is_same_lease =
        line.chunk.0 != 0 && (line.chunk, line.version) == (attempt.chunk, attempt.version);
    (line.client, line.sequence) == (attempt.client, attempt.sequence)
        || (line.push.0 != 0 && line.push == attempt.push)
        || (is_same_lease && (commits_it || OPENING.contains(&&*line.op)))
}

impl Thread {
    pub fn of_chunk(chunk: Hex) -> Self {
        Self::File { path: None, files: BTreeSet::new(), chunks: [chunk].into() }
    }

    pub(super) fn of_path(path: String, source: &Source) -> Result<Self> {
        let (mut files, mut chunks) = (BTreeSet::new(), BTreeSet::new());
        source.scan(&mut |line| {
            files.extend((line.path == path || line.to == path).then_some(line.file))
        })?;
        files.remove(&0);
        source.scan(&mut |line| chunks.extend(files.contains(&line.file).then_some(line.chunk)))?;
        chunks.remove(&Hex(0));
        Ok(Self::File { path: Some(path), files, chunks })
    }

    pub(super) fn of_operation(operation: (Hex, u64), source: &Source) -> Result<Self> {
        let mut attempts = Vec::new();
        source.scan(&mut |line| {
            attempts.extend(((line.client, line.sequence) == operation).then_some(line))
        })?;
        Ok(Self::Operation(attempts))
    }

    pub fn holds(&self, line: &Line) -> bool {
        match self {
            Self::Everything => true,
            Self::File { path, files, chunks } => {
                path.as_deref().is_some_and(|path| line.path == path || line.to == path)
                    || files.contains(&line.file)
                    || chunks.contains(&line.chunk)
            }
            Self::Operation(attempts) => attempts.iter().any(|attempt| is_part_of(line, attempt)),
        }
    }
}
