//! The bytes of a record in a file.
//!
//! A frame is `F5 67 72 01`, then a body in which every `F5 67 72` is followed by an extra `00`. So
//! the marker occurs nowhere else, whatever the data. The body is a CRC32C of the rest (u32), the
//! data's length (u32), the producer (u64), the sequence number (u64) and the data, little-endian.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes};
use gfs_schema::limits::MUTATION_BYTES_MAX;
use memchr::{memchr, memmem};

use super::Record;

/// Its first byte occurs in it once, so a match can never start inside another.
const PREFIX: [u8; 3] = [0xF5, 0x67, 0x72];
const START: u8 = 1;
const STUFFING: u8 = 0;
const MARKER_BYTES: u64 = 4;
const HEADER_BYTES: usize = 24;

/// Replaces the contents of `frame`. `data` is at most a mutation long.
pub fn encode(producer: u64, sequence: u64, data: &[u8], frame: &mut Vec<u8>) {
    frame.clear();
    frame.put_slice(&PREFIX);
    frame.put_u8(START);
    let body = frame.len();
    frame.put_u32_le(0);
    frame.put_u32_le(data.len() as u32);
    frame.put_u64_le(producer);
    frame.put_u64_le(sequence);
    frame.put_slice(data);
    let checksum = crc32c::crc32c(&frame[body + 4..]);
    frame[body..body + 4].copy_from_slice(&checksum.to_le_bytes());
    if memmem::find(&frame[body..], &PREFIX).is_some() {
        let (plain, mut copied) = (frame.split_off(body), 0);
        for found in memmem::find_iter(&plain, &PREFIX) {
            frame.put_slice(&plain[copied..found + PREFIX.len()]);
            frame.put_u8(STUFFING);
            copied = found + PREFIX.len();
        }
        frame.put_slice(&plain[copied..]);
    }
}

/// Finds the intact frames in a stream of bytes that may start anywhere and be cut anywhere.
#[derive(Debug)]
pub struct Decoder {
    /// The offset of the next byte.
    position: u64,
    /// How much of the prefix the last bytes were.
    matched: usize,
    /// The frame under way: its offset, and its body without the stuffing.
    frame: Option<(u64, Vec<u8>)>,
    last_end: u64,
    skipped_bytes: u64,
}

/// The size of the body, once its header is there, and until then of the header.
fn body_bytes(body: &[u8]) -> u64 {
    let length = body.get(4..HEADER_BYTES).map_or(0, |mut header| header.get_u32_le());
    HEADER_BYTES as u64 + u64::from(length)
}

#[allow(missing_docs)]
impl Decoder {
    pub fn new(position: u64) -> Self {
        Self { position, matched: 0, frame: None, last_end: position, skipped_bytes: 0 }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn skipped_bytes(&self) -> u64 {
        self.skipped_bytes
    }

    pub fn feed(&mut self, mut input: &[u8], records: &mut VecDeque<Record>) {
        while let Some(&byte) = input.first() {
            let count =
                if self.matched == PREFIX.len() { self.escape(byte) } else { self.run(input) };
            input = &input[count..];
            self.position += count as u64;
            self.finish_frame(records);
        }
    }

    /// Takes the byte after a prefix, unless it means nothing there.
    fn escape(&mut self, byte: u8) -> usize {
        self.matched = 0;
        match byte {
            STUFFING => {}
            START => self.frame = Some((self.position + 1 - MARKER_BYTES, Vec::new())),
            _ => {
                self.frame = None;
                return 0;
            }
        }
        1
    }

    /// Takes ordinary bytes, up to the end of a header or body, or one byte that may be a prefix's.
    fn run(&mut self, input: &[u8]) -> usize {
        let missing = |(_, body): &(u64, Vec<u8>)| body_bytes(body) as usize - body.len();
        let input = &input[..self.frame.as_ref().map_or(usize::MAX, missing).min(input.len())];
        self.matched = match input[0] {
            byte if byte == PREFIX[self.matched] => self.matched + 1,
            byte => usize::from(byte == PREFIX[0]),
        };
        let count = match self.matched {
            0 => memchr(PREFIX[0], input).unwrap_or(input.len()),
            _ => 1,
        };
        if let Some((_, body)) = &mut self.frame {
            body.extend_from_slice(&input[..count]);
        }
        count
    }

    fn finish_frame(&mut self, records: &mut VecDeque<Record>) {
        self.frame.take_if(|(_, body)| body_bytes(body) > HEADER_BYTES as u64 + MUTATION_BYTES_MAX);
        // A body that ends in the frame prefix is not whole until its stuffing byte has come.
        let is_whole = |(_, body): &mut (u64, Vec<u8>)| {
            body.len() as u64 == body_bytes(body) && self.matched < PREFIX.len()
        };
        let Some((offset, body)) = self.frame.take_if(is_whole) else { return };
        let mut body = Bytes::from(body);
        if body.get_u32_le() == crc32c::crc32c(&body) {
            body.advance(4);
            let (producer, sequence, end) = (body.get_u64_le(), body.get_u64_le(), self.position);
            self.skipped_bytes += offset.saturating_sub(self.last_end);
            self.last_end = end;
            records.push_back(Record { offset, end, producer, sequence, data: body });
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// Mostly the bytes that framing cares about, and sometimes a whole valid frame.
    fn awkward(dice: &mut Rng) -> Vec<u8> {
        let mut bytes = Vec::new();
        if dice.u8(..8) == 0 {
            encode(666, 666, &awkward(dice), &mut bytes);
        }
        for _ in 0..dice.usize(..12) {
            match dice.u8(..4) {
                0 => bytes.extend(&PREFIX[..dice.usize(1..=3)]),
                1 => bytes.push(dice.u8(..2)),
                2 => bytes.extend(PREFIX),
                _ => bytes.push(dice.u8(..)),
            }
        }
        bytes
    }

    fn log(dice: &mut Rng) -> (Vec<u8>, Vec<Record>) {
        let (mut file, mut records, mut frame) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..dice.usize(1..10) {
            // The second sequence number ends in a prefix, which the data may turn into a marker.
            let sequence = dice.choice([5, 0x7267_F500_0000_0000, 0x0172_67F5]).unwrap();
            let (offset, producer, data) = (file.len() as u64, dice.u64(..), awkward(dice));
            encode(producer, sequence, &data, &mut frame);
            file.extend(&frame);
            let (end, data) = (file.len() as u64, data.into());
            records.push(Record { offset, end, producer, sequence, data });
        }
        (file, records)
    }

    fn decode(dice: &mut Rng, file: &[u8], from: usize) -> Vec<Record> {
        let (mut decoder, mut records) = (Decoder::new(from as u64), VecDeque::new());
        let mut rest = &file[from..];
        while !rest.is_empty() {
            let (now, later) = rest.split_at(dice.usize(1..50).min(rest.len()));
            decoder.feed(now, &mut records);
            rest = later;
        }
        records.into()
    }

    #[test]
    fn a_reader_from_any_offset_gets_exactly_the_records_from_there_on() {
        for seed in 0..200 {
            let mut dice = Rng::with_seed(seed);
            let (file, mut records) = log(&mut dice);
            for from in 0..=file.len() {
                records.retain(|record| record.offset >= from as u64);
                assert_eq!(decode(&mut dice, &file, from), records, "seed {seed} from {from}");
            }
        }
    }

    #[test]
    fn a_changed_byte_costs_its_own_record_and_no_other() {
        for seed in 0..2000 {
            let mut dice = Rng::with_seed(seed);
            let (mut file, mut records) = log(&mut dice);
            let at = dice.usize(..file.len());
            // Stuffing that turned into a start would uncover a frame inside the data.
            file[at] ^= dice.u8(2..);
            records.retain(|record| !(record.offset..record.end).contains(&(at as u64)));
            assert_eq!(decode(&mut dice, &file, 0), records, "seed {seed}");
        }
    }

    #[test]
    fn a_fragment_does_not_hide_the_record_after_it() {
        let (mut dice, mut first, mut second) = (Rng::with_seed(3), Vec::new(), Vec::new());
        encode(1, 1, b"interrupted", &mut first);
        encode(2, 2, b"whole", &mut second);
        for kept in 0..first.len() {
            let found = decode(&mut dice, &[&first[..kept], &second].concat(), 0);
            let found: Vec<_> =
                found.iter().map(|record| (record.producer, record.offset)).collect();
            assert_eq!(found, [(2, kept as u64)]);
        }
    }

    #[test]
    fn the_layout_is_the_documented_one() {
        let mut frame = Vec::new();
        encode(2, 3, &PREFIX, &mut frame);
        let fields = [&3u32.to_le_bytes()[..], &2u64.to_le_bytes(), &3u64.to_le_bytes(), &PREFIX];
        let checksum = crc32c::crc32c(&fields.concat()).to_le_bytes();
        assert_eq!(frame, [&[0xF5, 0x67, 0x72, 1][..], &checksum, &fields.concat(), &[0]].concat());
    }
}
