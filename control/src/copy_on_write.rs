//! The first write to a shared chunk (§3.4): each of its chunkservers copies it to a new handle,
//! which takes its place in that one file. The caller holds the file's lock exclusively.

use gfs_schema::bulk::{Adopt, Copy, Operation, Point};
use gfs_schema::log::{Action, AddChunk, ReplaceChunk};
use gfs_schema::master::Location;
use gfs_schema::{ErrorCode, FileId, Result};

use crate::leader::Leader;
use crate::new_chunk::Birth;
use crate::quota::Waiting;
use crate::state::Extent;

impl Leader {
    pub async fn copy_on_write(
        &self,
        file: FileId,
        extent: Extent,
        waiting: Waiting,
    ) -> Result<Location> {
        let Location { chunk: old, length, replicas: sources, .. } = self.location(extent)?;
        if sources.is_empty() {
            let cause = format!("chunk {}: no current replica can be reached", old.handle);
            return Err(ErrorCode::Unavailable.because(cause));
        }
        let span = self.span_to_reopen(file, extent, length, waiting)?;
        let goal = self.log.state().file(file)?.goal;
        let holders: Vec<_> = sources.iter().map(|replica| replica.disk).collect();
        let preferred = self.servers.borrow().keepers(&holders, goal.into());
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
        let birth = Birth { file, start: extent.start, span, preferred, ..Birth::default() };
        let copied = self.make_chunk(birth, order, entry).await;
        match &copied {
            Ok(new) => {
                tracing::debug!(event = "copied_on_write", old = %old.handle, new = %new.chunk.handle)
            }
            Err(error) => {
                tracing::debug!(event = "copy_on_write_failed", old = %old.handle, %error)
            }
        }
        copied
    }
}
