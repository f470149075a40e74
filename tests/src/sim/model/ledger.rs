//! The checker of a file of appended records (P1, P2, P3 and P5).

use std::collections::BTreeMap;

use super::Tick;
use crate::sim::dice::pattern;
use crate::sim::promise::Promise::{Durable, ExactlyOnce, OnlyRecords, TrueReads};
use crate::sim::promise::{Verdict, Violation, demand};

/// A record starts with its number, so that the file can be parsed.
pub const RECORD_BYTES_MIN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Told {
    /// Nothing yet, or that the outcome is unknown.
    Nothing,
    Offset(u64, Tick),
    /// An error that promises no effect.
    Refused,
}

struct Record {
    /// The open file that it went through.
    producer: u64,
    bytes: Vec<u8>,
    /// The record before it in its pipeline, without which it must not land.
    follows: Option<usize>,
    /// Absent if it was sent while the file was being emptied.
    sent_in: Option<u64>,
    told: Told,
    /// The generation and the offset at which a reader has found it.
    found: Option<(u64, u64)>,
}

/// What a read gave, until it can be compared with the whole file.
struct Glimpse {
    offset: usize,
    length: usize,
    checksum: u32,
    /// The reader was told that the file ends after these bytes.
    at_end: bool,
}

#[derive(Default)]
pub struct Ledger {
    records: Vec<Record>,
    glimpses: Vec<Glimpse>,
    /// Any reader that starts now must see this much.
    size_min: u64,
    /// How often the file has been emptied.
    generation: u64,
    emptying: bool,
}

impl Ledger {
    pub fn size_min(&self) -> u64 {
        self.size_min
    }

    /// Whether an order to empty the file may still take effect. Nothing can be said then.
    pub fn is_emptying(&self) -> bool {
        self.emptying
    }

    pub fn begin_emptying(&mut self) {
        self.emptying = true;
    }

    pub fn end_emptying(&mut self, emptied: bool) {
        self.emptying = false;
        self.generation += u64::from(emptied);
        self.glimpses.clear();
    }

    /// Makes a record that is about to be sent, and gives its number.
    pub fn issue(
        &mut self,
        producer: u64,
        follows: Option<usize>,
        length: usize,
    ) -> (usize, Vec<u8>) {
        let number = self.records.len();
        let mut bytes = pattern(producer << 32 | number as u64, length);
        // Inverted, so that zeros are no record.
        bytes[..RECORD_BYTES_MIN].copy_from_slice(&(!(number as u32)).to_le_bytes());
        let sent_in = (!self.emptying).then_some(self.generation);
        let (told, found) = (Told::Nothing, None);
        self.records.push(Record { producer, bytes: bytes.clone(), follows, sent_in, told, found });
        (number, bytes)
    }

    pub fn acknowledge(&mut self, number: usize, offset: u64, now: Tick) -> Verdict {
        let record = &mut self.records[number];
        record.told = Told::Offset(offset, now);
        self.size_min = self.size_min.max(offset + record.bytes.len() as u64);
        record.agrees_with_readers(number)
    }

    pub fn refuse(&mut self, number: usize) -> Verdict {
        self.records[number].told = Told::Refused;
        self.records[number].agrees_with_readers(number)
    }

    /// A reader that began when [`Self::size_min`] was `size_min` was told the size. Only for a
    /// file that is never emptied.
    pub fn saw_size(&mut self, size: u64, size_min: u64) -> Verdict {
        demand!(size >= size_min, TrueReads, "the size is {size}, after {size_min} was committed");
        self.size_min = self.size_min.max(size);
        self.glimpses.push(Glimpse { offset: size as usize, length: 0, checksum: 0, at_end: true });
        Ok(())
    }

    /// As [`Self::saw_size`], for a read of `wanted` bytes.
    pub fn saw_bytes(
        &mut self,
        offset: u64,
        wanted: usize,
        bytes: &[u8],
        size_min: u64,
    ) -> Verdict {
        let (end, at_end) = (offset + bytes.len() as u64, bytes.len() < wanted);
        demand!(!at_end || end >= size_min, TrueReads, "a read ends at {end}, before {size_min}");
        if !bytes.is_empty() {
            let (offset, checksum) = (offset as usize, crc32c::crc32c(bytes));
            self.glimpses.push(Glimpse { offset, length: bytes.len(), checksum, at_end });
        }
        Ok(())
    }

    /// A reader that opened the file at `opened` read all of it, and it was not emptied meanwhile.
    pub fn saw_all(&mut self, content: &[u8], opened: Tick) -> Verdict {
        let offsets = self.parse(content)?;
        for (number, record) in self.records.iter().enumerate() {
            if let Told::Offset(offset, when) = record.told
                && when < opened
                && record.sent_in == Some(self.generation)
            {
                let present = offsets.contains_key(&number);
                demand!(present, Durable, "record {number}, acknowledged at {offset}, is gone");
            }
        }
        Ok(())
    }

    /// Compares all earlier reads with the whole file, which nobody else is reading now.
    pub fn audit(&mut self, content: &[u8], opened: Tick) -> Verdict {
        self.saw_all(content, opened)?;
        let offsets = self.parse(content)?;
        for Glimpse { offset, length, checksum, at_end } in self.glimpses.drain(..) {
            let end = offset + length;
            let same = content.get(offset..end).is_some_and(|now| crc32c::crc32c(now) == checksum);
            demand!(same, TrueReads, "a reader was shown {offset}..{end}, which is not the file's");
            let whole = end == content.len() || offsets.values().any(|&start| start == end);
            demand!(!at_end || whole, OnlyRecords, "a reader saw it end at {end}, inside a record");
        }
        Ok(())
    }

    /// The offset of each record in `content`.
    fn parse(&mut self, content: &[u8]) -> Result<BTreeMap<usize, usize>, Violation> {
        let mut offsets = BTreeMap::new();
        let mut last_by_producer = BTreeMap::new();
        let mut offset = 0;
        while offset < content.len() {
            let number = self.record_at(&content[offset..]).ok_or_else(|| {
                OnlyRecords.broken(format_args!("the bytes at {offset} are not a whole record"))
            })?;
            let record = &mut self.records[number];
            let place = (self.generation, offset as u64);
            let first = *record.found.get_or_insert(place);
            demand!(first == place, ExactlyOnce, "record {number} is at {first:?} and {place:?}");
            record.agrees_with_readers(number)?;
            let before = last_by_producer.insert(record.producer, number);
            demand!(before < Some(number), ExactlyOnce, "record {number} comes after {before:?}");
            offsets.insert(number, offset);
            offset += record.bytes.len();
            if let Some(earlier) = record.follows {
                let due = self.records[earlier].sent_in == Some(self.generation);
                let gap = due && before != Some(earlier);
                demand!(!gap, ExactlyOnce, "record {number} landed without record {earlier}");
            }
        }
        Ok(offsets)
    }

    fn record_at(&self, bytes: &[u8]) -> Option<usize> {
        let number = !u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        bytes.starts_with(&self.records.get(number)?.bytes).then_some(number)
    }
}

impl Record {
    fn agrees_with_readers(&self, number: usize) -> Verdict {
        let Some((_, found)) = self.found else { return Ok(()) };
        let agrees = match self.told {
            Told::Nothing => true,
            Told::Offset(offset, _) => offset == found,
            Told::Refused => false,
        };
        demand!(agrees, ExactlyOnce, "record {number} is at {found}, against {:?}", self.told);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::promise::Promise;

    /// The promise broken by a file of these records, of which 0 was acknowledged, 1 and 2 are
    /// unknown and 3 was refused.
    fn judge(file: impl Fn(&[Vec<u8>]) -> Vec<u8>) -> Option<Promise> {
        let mut ledger = Ledger::default();
        let issue = |number: usize| ledger.issue(1, number.checked_sub(1), 10).1;
        let records: Vec<_> = (0..4).map(issue).collect();
        ledger.acknowledge(0, 0, 1).unwrap();
        ledger.refuse(3).unwrap();
        ledger.audit(&file(&records), 2).err().map(|violation| violation.promise)
    }

    fn judge_order(numbers: &[usize]) -> Option<Promise> {
        judge(|records| numbers.iter().flat_map(|&number| records[number].clone()).collect())
    }

    #[test]
    fn unknown_records_may_land_or_not() {
        assert_eq!([&[0][..], &[0, 1], &[0, 1, 2]].map(judge_order), [None; 3]);
    }

    #[test]
    fn lost_repeated_reordered_and_refused_records_are_caught() {
        assert_eq!(judge_order(&[]), Some(Durable));
        for wrong in [&[0, 0][..], &[0, 1, 1], &[0, 2], &[0, 2, 1], &[0, 1, 2, 3]] {
            assert_eq!(judge_order(wrong), Some(ExactlyOnce), "{wrong:?}");
        }
    }

    #[test]
    fn padding_and_fragments_are_caught() {
        assert_eq!(judge(|records| [&records[0], &[0; 8][..]].concat()), Some(OnlyRecords));
        assert_eq!(judge(|records| [&records[0], &records[1][..9]].concat()), Some(OnlyRecords));
    }

    #[test]
    fn a_read_of_a_record_that_was_never_committed_is_caught() {
        let mut ledger = Ledger::default();
        let (_, record) = ledger.issue(1, None, 10);
        ledger.saw_bytes(0, 10, &record, 0).unwrap();
        assert_eq!(ledger.audit(&[], 1).unwrap_err().promise, TrueReads);
    }
}
