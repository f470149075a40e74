//! Copying a file's bytes by sharing its chunks.

use std::ops::Range;

use gfs_schema::limits::SHARE_CHUNKS_MAX;

use crate::mutate::Reshape;
use crate::{File, Result};

impl File {
    /// Extends this file, which must end at the start of `range`, by the first part of what `source` has
    /// in that range, and copies no data. It returns the length of that part, which is made of whole
    /// chunks and holes. If that is 0, the caller must copy the bytes itself.
    ///
    /// It needs feature level 2, and the source must be the caller's own. Like a snapshot, it makes the
    /// next write to such a chunk in either file wait for a copy.
    pub async fn share_from(&self, source: &File, range: Range<u64>) -> Result<u64> {
        let range = range.start..source.end_of_whole_chunks(range).await?;
        if range.is_empty() {
            return Ok(0);
        }
        self.reshape(Reshape::Share(source.id(), range)).await
    }

    /// The end of the first part of `range` whose chunks the master can share in one step.
    async fn end_of_whole_chunks(&self, range: Range<u64>) -> Result<u64> {
        let (mut at, end) = (range.start, range.end.min(self.size().await?));
        for count in 0.. {
            match self.next_data(at).await?.filter(|data| data.start < end) {
                Some(data) if data.end > end || count == SHARE_CHUNKS_MAX => return Ok(data.start),
                Some(data) => at = data.end,
                None => break,
            }
        }
        Ok(end)
    }
}
