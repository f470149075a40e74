//! The first write to a shared chunk (§3.4): each of its chunkservers copies it to a new handle,
//! which takes its place in that one file.

use gfs_schema::bulk::{Adopt, Copy, Operation, Point};
use gfs_schema::log::{Action, AddChunk, ReplaceChunk};
use gfs_schema::master::Location;
use gfs_schema::{ChunkHandle, ErrorCode, Result};

use super::creation::NewChunk;
use super::{Chunks, FileGuard, Mutation};
use crate::state::Extent;

impl Chunks {
    /// Returns the copy, which is open.
    pub async fn copy_on_write(
        &self,
        file: &FileGuard<'_>,
        extent: Extent,
        mutation: Mutation,
    ) -> Result<ChunkHandle> {
        let Location { chunk: old, length, replicas: sources, .. } = self.location(extent)?;
        if sources.is_empty() {
            let cause = format!("chunk {}: no current replica can be reached", old.handle);
            return Err(ErrorCode::Unavailable.because(cause));
        }
        let span = mutation.span_to_reopen(&self.office.state(), file.id(), extent, length)?;
        let goal = self.office.state().file(file.id())?.goal;
        let holders: Vec<_> = sources.iter().map(|replica| replica.disk).collect();
        let preferred = self.office.fleet().servers().keepers(&holders, goal.into());
        let order = |version| {
            Operation::Adopt(Adopt {
                version,
                target: Point { version: old.version, serial: old.serial },
                sources,
                span,
                seal: true,
                copy: Some(Copy { original: old.handle, ..Copy::default() }),
            })
        };
        let entry = |chunk: AddChunk| {
            Action::ReplaceChunk(ReplaceChunk { old: old.handle, chunk, serial: old.serial })
        };
        let new = NewChunk { start: extent.start, span, preferred, ..NewChunk::default() };
        let copied = self.creations.create(file, new, order, entry).await;
        match &copied {
            Ok(new) => {
                tracing::debug!(event = "copied_on_write", old = %old.handle, %new)
            }
            Err(error) => {
                tracing::debug!(event = "copy_on_write_failed", old = %old.handle, %error)
            }
        }
        copied
    }
}
