//! Makes the bytes of the next base from a frozen table, a piece at a time.
//!
//! A block that no change concerns is copied whole, so most of a large merge is a memory copy.

use super::base::{MAGIC, block_checksum};
use super::block::{BLOCK_BYTES, Builder, shared_bytes};
use super::gaps::Gaps;
use super::overlay::Overlay;
use super::varint::put_length;
use super::{Delta, Frozen, Key, Layers, StoredLayers};

const PIECE_BYTES: usize = 1 << 20;

/// The pieces, end to end, are what [`super::Base::open`] takes.
pub struct Merge {
    input: Input,
    /// The old block that comes next, and the key within it. All below that key is merged.
    block: usize,
    resume: Option<Key>,
    next_change: Option<Key>,
    output: Output,
    /// Taken when the last piece is made.
    note: Option<Vec<u8>>,
}

struct Input {
    frozen: Frozen,
    /// In place of the delta's own, which may have been made above more layers than are merged.
    gaps: Gaps,
}

impl Input {
    fn layers(&self) -> Overlay<'_, &Delta, StoredLayers<'_>> {
        Overlay { gaps: &self.gaps, ..self.frozen.layers() }
    }

    /// The least key from `key` on at which it may differ from its base.
    fn first_change(&self, key: &[u8]) -> Option<Key> {
        let layers = self.layers();
        layers.first_change(key).into_iter().chain(layers.lower.first_change(key)).min()
    }
}

impl Merge {
    /// `salt` should differ from one file to the next.
    pub fn new(frozen: Frozen, salt: u32, note: Vec<u8>) -> Self {
        let gaps = Gaps::fitted(&[&frozen.delta.gaps], frozen.stored.layers());
        let input = Input { frozen, gaps };
        let next_change = input.first_change(&[]);
        let output = Output { salt, ..Output::default() };
        Self { input, block: 0, resume: None, next_change, output, note: Some(note) }
    }

    /// Merges the keys of one old block, or as many as fill the piece.
    fn step(&mut self) {
        let (base, output) = (&self.input.frozen.stored.base, &mut self.output);
        let floor = base.floor(self.block).filter(|_| self.block > 0).unwrap_or_default();
        let ceiling = base.floor(self.block + 1);
        let is_within = |key: &[u8]| ceiling.is_none_or(|ceiling| key < ceiling);
        let is_changed = self.next_change.as_deref().is_some_and(is_within);
        if !is_changed && self.resume.is_none() && self.block < base.block_count() {
            let block = base.block_bytes(self.block);
            // An unchanged block is copied whole, unless it fits into the block that is being
            // built.
            if output.builder.bytes() == 0 || output.builder.bytes() + block.len() > BLOCK_BYTES {
                output.copy(floor, block);
                self.block += 1;
                return;
            }
        }
        let start = self.resume.take().unwrap_or_else(|| Key::from_slice(floor));
        if output.builder.bytes() == 0 {
            output.floor = start.clone();
        }
        for (key, value) in self.input.layers().from(&start).take_while(|(key, _)| is_within(key)) {
            if output.piece.len() >= PIECE_BYTES {
                self.resume = Some(key);
                return;
            }
            output.push(key, value);
        }
        self.next_change = ceiling.and_then(|ceiling| self.input.first_change(ceiling));
        self.block += 1;
    }
}

impl Iterator for Merge {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        self.note.as_ref()?;
        self.output.piece.reserve(PIECE_BYTES + 8 * BLOCK_BYTES);
        while self.output.piece.len() < PIECE_BYTES {
            // An empty base has no block, but the changes still need their one step.
            if self.block == self.input.frozen.stored.base.block_count().max(1) {
                self.output.finish(&self.note.take()?);
                break;
            }
            self.step();
        }
        self.output.piece_start += self.output.piece.len();
        Some(std::mem::take(&mut self.output.piece))
    }
}

#[derive(Default)]
struct Output {
    salt: u32,
    piece: Vec<u8>,
    piece_start: usize,
    index: Vec<u8>,
    builder: Builder,
    /// The lowest key that the block being built may hold.
    floor: Key,
}

impl Output {
    fn push(&mut self, key: Key, value: &[u8]) {
        if self.builder.bytes() >= BLOCK_BYTES {
            let floor = Key::from_slice(&key[..=shared_bytes(self.builder.last_key(), &key)]);
            self.end_block();
            self.floor = floor;
        }
        self.builder.push(key, value);
    }

    fn copy(&mut self, floor: &[u8], block: &[u8]) {
        self.end_block();
        let start = self.piece.len();
        self.piece.extend_from_slice(block);
        self.floor = Key::from_slice(floor);
        self.seal(start);
    }

    fn end_block(&mut self) {
        if self.builder.bytes() > 0 {
            let start = self.piece.len();
            self.builder.finish(&mut self.piece);
            self.seal(start);
        }
    }

    /// Indexes and checksums the block that runs from `start` to the end of the piece.
    fn seal(&mut self, start: usize) {
        put_length(&mut self.index, self.piece.len() - start);
        put_length(&mut self.index, self.floor.len());
        self.index.extend_from_slice(&self.floor);
        let checksum = block_checksum(self.salt, self.piece_start + start, &self.piece[start..]);
        self.piece.extend(checksum);
    }

    fn finish(&mut self, note: &[u8]) {
        self.end_block();
        let start = self.piece.len();
        let index_start = (self.piece_start + start) as u64;
        let note_start = index_start + self.index.len() as u64;
        self.piece.append(&mut self.index);
        self.piece.extend_from_slice(note);
        self.piece.extend(index_start.to_le_bytes());
        self.piece.extend(note_start.to_le_bytes());
        self.piece.extend(self.salt.to_le_bytes());
        self.piece.extend(MAGIC);
        let checksum = crc32c::crc32c(&self.piece[start..]);
        self.piece.extend(checksum.to_le_bytes());
    }
}
