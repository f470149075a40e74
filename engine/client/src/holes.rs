//! Finding the holes of a file, and making them.

use std::ops::Range;

use gfs_schema::limits::PUNCH_CHUNKS_MAX;

use crate::mutate::Reshape;
use crate::read::{SEGMENT_BYTES, split};
use crate::{File, Result};

impl File {
    /// The first range at or after `offset` that is no hole, as of the same moment as [`Self::size`]. It lies
    /// within one chunk, so another may follow at once. All of a chunk up to its last written byte counts.
    pub async fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        self.with_reader(
            move |session, reader| async move { reader.next_data(&session, offset).await },
        )
        .await
    }

    /// Makes `range` read as zeros, durably and after all that is queued, and keeps the size. The chunks that lie
    /// within it are freed, and the rest is overwritten. It needs feature level 2, and the right to read.
    ///
    /// Like a write, it is not atomic. If another client cuts the file meanwhile, those zeros can extend it again.
    pub async fn punch_hole(&self, mut range: Range<u64>) -> Result<()> {
        self.refresh().await?;
        loop {
            let part = range.start..self.end_of_one_punch(range.clone()).await?;
            self.reshape(Reshape::Punch(part.clone())).await?;
            self.overwrite_with_zeros(part.clone()).await?;
            range.start = part.end;
            if range.is_empty() {
                return self.flush().await;
            }
        }
    }

    async fn data_within(&self, range: Range<u64>) -> Result<Option<Range<u64>>> {
        let data = self.next_data(range.start).await?;
        Ok(data.map(|it| it.start..it.end.min(range.end)).filter(|it| !it.is_empty()))
    }

    /// The end of the first part of `range` whose chunks the master can take out in one step.
    async fn end_of_one_punch(&self, Range { mut start, end }: Range<u64>) -> Result<u64> {
        for _ in 0..PUNCH_CHUNKS_MAX {
            let Some(data) = self.data_within(start..end).await? else { return Ok(end) };
            start = data.end;
        }
        Ok(self.data_within(start..end).await?.map_or(end, |next| next.start))
    }

    /// What reads as zeros already is left alone, since it may take no space.
    async fn overwrite_with_zeros(&self, Range { mut start, end }: Range<u64>) -> Result<()> {
        while let Some(data) = self.data_within(start..end).await? {
            start = data.end;
            for segment in split(data, SEGMENT_BYTES) {
                let length = (segment.end - segment.start) as usize;
                let mut bytes = self.read_bytes_at(segment.start, length).await?.concat();
                if bytes.iter().any(|byte| *byte != 0) {
                    bytes.fill(0);
                    self.write_bytes_at(segment.start, bytes.into()).await?;
                }
            }
        }
        Ok(())
    }
}
