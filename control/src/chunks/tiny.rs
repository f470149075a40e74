//! Moves a tiny file's bytes from the metadata into its first chunk.
//!
//! The replicas hold the bytes durably before the log lets go of them. A tiny write holds the file's
//! lock shared, so each such write is either among the bytes that move, or is refused and goes to the chunk.

use bytes::Bytes;
use gfs_schema::bulk::{Create, Operation};
use gfs_schema::log::{Action, MoveTiny};
use gfs_schema::{Payload, Result, Serial};

use super::creation::NewChunk;
use super::{Chunks, FileGuard, Mutation};

impl Chunks {
    /// Does nothing if the master keeps none of the file's bytes.
    pub async fn move_tiny(&self, file: &FileGuard<'_>, mutation: Mutation) -> Result<()> {
        let data = Bytes::copy_from_slice(self.office.state().tiny_bytes(file.id()));
        if data.is_empty() {
            return Ok(());
        }
        let (length, chunk_bytes) = (data.len() as u64, self.office.log().chunk_bytes());
        let needed = mutation.reach(0, length).max(length);
        let span = self.office.state().span_allowed(file.id(), 0, chunk_bytes, needed)?;
        let new = NewChunk { span, data: Payload::new(data.clone()), ..NewChunk::default() };
        let order = |version| Operation::Create(Create { version, span });
        let entry = |chunk| Action::MoveTiny(MoveTiny { data, chunk, serial: Serial::NONE });
        self.creations.create(file, new, order, entry).await?;
        tracing::debug!(event = "tiny_file_moved", file = %file.id());
        Ok(())
    }
}
