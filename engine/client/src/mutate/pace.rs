//! How many appends to push ahead.
//!
//! What is pushed to a chunk that turns out to be full must be pushed again to the next. So a
//! producer estimates its share of the file's growth, and keeps no more on its way than its share
//! of the room that is left.

use gfs_schema::ChunkHandle;

/// The estimate is of about this many of the producer's own last bytes.
const MEMORY_BYTES: u64 = 32 << 20;

#[derive(Default)]
pub struct Pace {
    chunk: ChunkHandle,
    /// The chunk is at least this long.
    length: u64,
    /// Whether `length` is the end of our own last append.
    anchored: bool,
    own_bytes: u64,
    grown_bytes: u64,
    samples: usize,
}

impl Pace {
    pub fn enter(&mut self, chunk: ChunkHandle, length: u64) {
        if self.chunk != chunk {
            (self.chunk, self.length, self.anchored) = (chunk, length, false);
        }
    }

    pub fn placed(&mut self, offset: u64, bytes: u64) {
        let end = offset.saturating_add(bytes);
        if self.anchored {
            self.own_bytes += bytes;
            self.grown_bytes += end.saturating_sub(self.length).max(bytes);
            self.samples = self.samples.saturating_add(1);
        }
        if self.own_bytes > MEMORY_BYTES {
            (self.own_bytes, self.grown_bytes) = (self.own_bytes / 2, self.grown_bytes / 2);
        }
        (self.length, self.anchored) = (self.length.max(end), true);
    }

    /// Whether `count` appends of `bytes` in all should be on their way. One always may, since only
    /// an append can find that the chunk is full.
    pub fn allows(&self, count: usize, bytes: u64, span: u64) -> bool {
        let crowd = self.grown_bytes.div_ceil(self.own_bytes.max(1)).max(1);
        let fits = bytes.saturating_mul(crowd) <= span.saturating_sub(self.length);
        count <= 1 || (count - 2 <= self.samples && fits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pace after ten appends of 10 bytes, each followed by `others` bytes from elsewhere.
    fn after_ten(others: u64) -> Pace {
        let mut pace = Pace::default();
        pace.enter(ChunkHandle(1), 0);
        (0..10).for_each(|index| pace.placed(index * (10 + others), 10));
        pace
    }

    #[test]
    fn a_lone_producer_may_fill_the_room_that_is_left() {
        assert!(after_ten(0).allows(8, 80, 180));
        assert!(!after_ten(0).allows(9, 90, 180));
    }

    #[test]
    fn one_of_four_producers_takes_a_quarter_of_the_room() {
        assert!(after_ten(30).allows(2, 20, 370 + 80));
        assert!(!after_ten(30).allows(3, 30, 370 + 80));
        assert!(after_ten(30).allows(1, 10, 370));
    }

    #[test]
    fn a_new_producer_starts_with_two() {
        assert!(Pace::default().allows(2, 20, 1000));
        assert!(!Pace::default().allows(3, 30, 1000));
    }
}
