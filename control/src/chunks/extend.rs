//! Adds an empty chunk to a file: at its end for an append, or in a hole for a write.

use std::ops::Range;

use gfs_schema::bulk::{Create, Operation};
use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::Action;
use gfs_schema::{ChunkHandle, Error, ErrorCode, Result};

use super::creation::NewChunk;
use super::{Chunks, FileGuard, Mutation};

impl Chunks {
    /// For an append: a chunk that starts at the very byte where the file ends (§3.3).
    pub async fn add_last_chunk(
        &self,
        file: &FileGuard<'_>,
        mutation: Mutation,
    ) -> Result<ChunkHandle> {
        let last = self.office.state().last_extent(file.id());
        if let Some(last) = last {
            self.leases.close(&self.locks.lock(last.handle).await?).await?;
        }
        let start = self.office.state().size(file.id());
        if mutation.bytes() > FILE_BYTES_MAX - start {
            return Err(too_large());
        }
        self.add_chunk(file, start..FILE_BYTES_MAX, mutation).await
    }

    /// For a write into a hole, or beyond the last chunk. `truncations` is the count that its writer
    /// knew: even an empty chunk extends the file, which a call from before a truncation must not.
    pub async fn add_chunk_around(
        &self,
        file: &FileGuard<'_>,
        offset: u64,
        mutation: Mutation,
        truncations: u64,
    ) -> Result<ChunkHandle> {
        let (before, after) = {
            let state = self.office.state();
            (state.extent_before(file.id(), offset), state.extents_from(file.id(), offset).next())
        };
        if offset >= FILE_BYTES_MAX {
            return Err(too_large());
        }
        let hole = before.map_or(0, |before| before.end());
        let start = offset - (offset - hole) % self.office.log().chunk_bytes();
        let node = self.office.state().file(file.id())?;
        if start > node.size && !(node.last_truncation..=node.truncations).contains(&truncations) {
            tracing::debug!(event = "outdated_lease_call", file = %file.id());
            return Err(ErrorCode::LayoutChanged.because("the file was truncated meanwhile"));
        }
        if let Some(before) = before {
            self.stop_appends(before.handle).await?;
            // Its writer has most likely moved on.
            self.office.fleet().end_writing(before.handle);
        }
        self.add_chunk(file, start..after.map_or(FILE_BYTES_MAX, |after| after.start), mutation)
            .await
    }

    /// An open chunk is sealed by its primary, so that writes to it need not stop.
    async fn stop_appends(&self, handle: ChunkHandle) -> Result<()> {
        let chunk = self.locks.lock(handle).await?;
        let record = self.office.record(handle)?;
        if !record.open || record.sealed {
            return Ok(());
        }
        if let Some(&primary) = record.members.first() {
            match self.replicas.order(primary, handle, Operation::Seal(record.version)).await {
                Ok(_) => return Ok(()),
                Err(error) => tracing::debug!(%handle, %error, "the primary did not seal"),
            }
        }
        self.leases.close(&chunk).await
    }

    /// Makes an empty chunk at the start of `room`.
    async fn add_chunk(
        &self,
        file: &FileGuard<'_>,
        room: Range<u64>,
        mutation: Mutation,
    ) -> Result<ChunkHandle> {
        let (start, span_max) =
            (room.start, self.office.log().chunk_bytes().min(room.end - room.start));
        if span_max == 0 {
            return Err(too_large());
        }
        let span = self.office.state().span_allowed(
            file.id(),
            start,
            span_max,
            mutation.reach(start, 0),
        )?;
        let order = |version| Operation::Create(Create { version, span });
        self.creations
            .create(file, NewChunk { start, span, ..NewChunk::default() }, order, Action::AddChunk)
            .await
    }
}

fn too_large() -> Error {
    ErrorCode::TooLarge.because(format!("a file has at most {FILE_BYTES_MAX} bytes"))
}
