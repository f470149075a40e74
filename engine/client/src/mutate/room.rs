//! Whether the queued mutations of a file fit into what its leases have reserved under its quotas.

use std::ops::Range;

use super::mutation::Kind;

/// All numbers are offsets in the file, but for `append_bytes`.
#[derive(Debug, Default)]
pub struct Room {
    /// The span of the furthest chunk that was leased. What lies before it is within the file's size.
    leased: Range<u64>,
    /// Where the furthest write ends.
    write_end: u64,
    /// Where the next record lands, unless others have appended since.
    append_start: u64,
    /// The size of the records that have not landed.
    append_bytes: u64,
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
        if span.start >= self.leased.start {
            self.append_start = self.append_start.max(span.start + length);
            self.leased = span;
        }
    }

    pub fn note_appended(&mut self, offset: u64, bytes: u64) {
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
        records_fit && self.write_end <= self.leased.end
    }
}
