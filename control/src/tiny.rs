//! Moves a tiny file's bytes from the metadata into its first chunk.
//!
//! The replicas hold the bytes durably before the log lets go of them. The caller holds the file's
//! lock exclusively, and a tiny write holds it shared, so each such write is either among the bytes
//! that move, or is refused and goes to the chunk.

use bytes::Bytes;
use gfs_schema::bulk::{Create, Operation};
use gfs_schema::log::{Action, MoveTiny};
use gfs_schema::{FileId, Payload, Result, Serial};

use crate::leader::Leader;
use crate::new_chunk::Birth;
use crate::quota::Waiting;

impl Leader {
    /// Does nothing if the master keeps none of the file's bytes.
    pub async fn move_tiny(&self, file: FileId, waiting: Waiting) -> Result<()> {
        let data = Bytes::copy_from_slice(self.log.state().tiny_bytes(file));
        if data.is_empty() {
            return Ok(());
        }
        let (length, chunk_bytes) = (data.len() as u64, self.log.chunk_bytes());
        let needed = waiting.reach(0, length).max(length);
        let span = self.log.state().span_allowed(file, 0, chunk_bytes, needed)?;
        let birth = Birth { file, span, data: Payload::new(data.clone()), ..Birth::default() };
        let order = |version| Operation::Create(Create { version, span });
        let entry = |chunk| Action::MoveTiny(MoveTiny { data, chunk, serial: Serial::NONE });
        self.make_chunk(birth, order, entry).await?;
        tracing::debug!(event = "tiny_file_moved", %file);
        Ok(())
    }
}
