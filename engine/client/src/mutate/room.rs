//! Whether the queued mutations of a file fit into what its leases have reserved under its quotas.

use std::ops::Range;

use super::mutation::Kind;

/// Room to spare is at least this, and [`SPARE_GAPS`] times the most that others have appended between
/// two of this producer's records.
const SPARE_BYTES_MIN: u64 = 256 << 10;
const SPARE_GAPS: u64 = 4;
/// A wider gap counts as this, so that most of a chunk always has room to spare.
const GAP_BYTES_MAX: u64 = 2 << 20;

/// The numbers are offsets in the file, unless their names end in `bytes`.
#[derive(Debug, Default)]
pub struct Room {
    /// The span of the furthest chunk that was leased. What lies before it is within the file's size.
    leased: Range<u64>,
    /// How far writes that need no lease can count on room.
    unleased_end: u64,
    /// Where the furthest write ends.
    write_end: u64,
    /// Where the next record lands, unless others have appended since.
    append_start: u64,
    /// The size of the records that have not landed.
    append_bytes: u64,
    /// The most that others have appended between two of these records. It halves at each new chunk.
    widest_gap_bytes: u64,
}

impl Room {
    pub fn note_queued(&mut self, kind: &Kind, bytes: u64) {
        match kind {
            Kind::Write(offset) => self.write_end = self.write_end.max(offset + bytes),
            Kind::Append(_) => self.append_bytes += bytes,
        }
    }

    /// The chunk is known to hold `length` bytes.
    pub fn note_lease(&mut self, span: Range<u64>, length: u64) {
        self.unleased_end = 0;
        if span.start > self.leased.start {
            self.widest_gap_bytes /= 2;
        }
        if span.start >= self.leased.start {
            self.append_start = self.append_start.max(span.start + length);
            self.leased = span;
        }
    }

    /// The file is small, and its quotas have room for it to grow up to `end`.
    pub fn note_unleased(&mut self, end: u64) {
        self.unleased_end = end;
    }

    /// A write beyond `end` needs a lease from now on.
    pub fn limit_unleased(&mut self, end: u64) {
        self.unleased_end = self.unleased_end.min(end);
    }

    pub fn note_appended(&mut self, offset: u64, bytes: u64) {
        self.widest_gap_bytes = self.widest_gap_bytes.max(offset.saturating_sub(self.append_start));
        self.append_start = offset.saturating_add(bytes);
        self.append_bytes = self.append_bytes.saturating_sub(bytes);
    }

    /// A truncation ends the leases, and what was written before it needs no room any more.
    pub fn note_truncation(&mut self) {
        *self = Self { append_bytes: self.append_bytes, ..Self::default() };
    }

    pub fn suffices(&self) -> bool {
        let records_fit = self.append_bytes == 0
            || self.append_start.saturating_add(self.append_bytes) <= self.leased.end;
        records_fit && self.write_end <= self.leased.end.max(self.unleased_end)
    }

    /// Whether the queued records are likely to fit even if other producers' records land first.
    pub fn has_room_to_spare(&self) -> bool {
        let spare = SPARE_BYTES_MIN + SPARE_GAPS * self.widest_gap_bytes.min(GAP_BYTES_MAX);
        self.append_start.saturating_add(self.append_bytes + spare) <= self.leased.end
    }
}
