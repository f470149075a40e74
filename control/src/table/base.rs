//! The bytes of a checkpoint, read as they lie. docs/master-format.md gives the layout: blocks that
//! each end in a checksum, their index, a note of the log's, and a footer.

use std::ops::Range;

use bytes::{Buf, Bytes};
use gfs_host::prefetch;

use super::block::{Block, Entries};
use super::varint::take_length;
use super::{Entry, Layers};

pub const MAGIC: &[u8; 8] = b"GFSTABLE";
pub const CHECKSUM_BYTES: usize = 4;
const RUN_BLOCKS: usize = 32;
/// Where the index and the note start, the salt, the magic and a checksum.
const FOOTER_BYTES: usize = 8 + 8 + 4 + MAGIC.len() + CHECKSUM_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("its end is damaged or missing")]
    End,
    #[error("it is damaged in the block at byte {0}")]
    Block(usize),
}

/// Ties a block to its file and its place, so that a misplaced or outdated one does not pass.
pub fn block_checksum(salt: u32, offset: usize, block: &[u8]) -> [u8; CHECKSUM_BYTES] {
    crc32c::crc32c_append(salt ^ offset as u32, block).to_le_bytes()
}

/// Mapped bytes can change under us, as when another program writes to the file. So the index is
/// copied out once it is checked, and a block is checked each time that it is used.
#[derive(Default)]
pub struct Base {
    bytes: Bytes,
    salt: u32,
    note: Vec<u8>,
    blocks: Vec<Indexed>,
    /// The [`head`] of each block's floor, and of the first in each run of them. A search of these
    /// touches little memory.
    heads: Vec<u128>,
    run_heads: Vec<u128>,
    floors: Vec<u8>,
}

struct Indexed {
    end: usize,
    /// Where in `floors` the key is that no key of this block is below, and all earlier ones are.
    floor: Range<u32>,
}

/// A key's first bytes, as a number that does not fall as keys rise.
fn head(key: &[u8]) -> u128 {
    let (mut bytes, length) = ([0; 16], key.len().min(16));
    bytes[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(bytes)
}

impl Base {
    /// Checks every byte.
    pub fn open(bytes: Bytes) -> Result<Self, Damage> {
        let base = Self::read_end(bytes).ok_or(Damage::End)?;
        (0..base.block_count()).try_for_each(|number| base.try_block(number).map(drop))?;
        Ok(base)
    }

    fn read_end(bytes: Bytes) -> Option<Self> {
        let footer_start = bytes.len().checked_sub(FOOTER_BYTES)?;
        let mut footer = &bytes[footer_start..];
        let index_start = usize::try_from(footer.get_u64_le()).ok()?;
        let note_start = usize::try_from(footer.get_u64_le()).ok()?;
        let salt = footer.get_u32_le();
        let checked = bytes.get(index_start..bytes.len() - CHECKSUM_BYTES)?;
        let checksum = crc32c::crc32c(checked);
        if footer.strip_prefix(MAGIC)? != checksum.to_le_bytes() {
            return None;
        }
        let mut index = bytes.get(index_start..note_start)?;
        let (mut blocks, mut heads, mut floors, mut end) = (Vec::new(), Vec::new(), Vec::new(), 0);
        while !index.is_empty() {
            end = take_length(&mut index)?.checked_add(CHECKSUM_BYTES)?.checked_add(end)?;
            let (floor_start, floor_bytes) = (floors.len() as u32, take_length(&mut index)?);
            floors.extend_from_slice(index.split_off(..floor_bytes)?);
            heads.push(head(&floors[floor_start as usize..]));
            blocks.push(Indexed { end, floor: floor_start..floors.len().try_into().ok()? });
        }
        blocks.shrink_to_fit();
        heads.shrink_to_fit();
        floors.shrink_to_fit();
        let run_heads = heads.iter().step_by(RUN_BLOCKS).copied().collect();
        let note = bytes.get(note_start..footer_start)?.to_vec();
        (end == index_start).then_some(Self { bytes, salt, note, blocks, heads, run_heads, floors })
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// What the merge that made it was given to keep.
    pub fn note(&self) -> &[u8] {
        &self.note
    }

    /// The whole file, and the index that is copied out of it.
    #[cfg(test)]
    pub fn memory_bytes(&self) -> usize {
        let index_bytes = self.blocks.capacity() * size_of::<Indexed>()
            + size_of_val(&*self.heads)
            + size_of_val(&*self.run_heads);
        self.bytes.len() + index_bytes + self.floors.capacity()
    }

    pub(super) fn block_count(&self) -> usize {
        self.blocks.len()
    }

    fn floor_of(&self, block: &Indexed) -> &[u8] {
        &self.floors[block.floor.start as usize..block.floor.end as usize]
    }

    pub(super) fn floor(&self, number: usize) -> Option<&[u8]> {
        self.blocks.get(number).map(|block| self.floor_of(block))
    }

    fn place(&self, number: usize) -> Range<usize> {
        number.checked_sub(1).map_or(0, |previous| self.blocks[previous].end)
            ..self.blocks[number].end
    }

    /// Starts to fetch the block that may hold `key`. The result finishes the look-up.
    pub(super) fn begin_get<'a>(&'a self, key: &[u8]) -> impl FnOnce() -> Option<&'a [u8]> {
        let number = self.blocks_through(key).checked_sub(1);
        number.inspect(|number| prefetch(&self.bytes[self.place(*number)]));
        move || self.block(number?).get(key)
    }

    fn try_block(&self, number: usize) -> Result<&[u8], Damage> {
        let Range { start, end } = self.place(number);
        match self.bytes[start..end].split_last_chunk() {
            Some((block, sum)) if *sum == block_checksum(self.salt, start, block) => Ok(block),
            _ => Err(Damage::Block(start)),
        }
    }

    /// A master whose state has decayed can neither answer nor apply anything, so it ends.
    pub(super) fn block_bytes(&self, number: usize) -> &[u8] {
        self.try_block(number).unwrap_or_else(|damage| {
            panic!("a file of the master's checkpoint has changed since it was opened: {damage}")
        })
    }

    fn block(&self, number: usize) -> Block<'_> {
        Block::new(self.block_bytes(number))
    }

    /// How many blocks may hold `key` or something below it.
    fn blocks_through(&self, key: &[u8]) -> usize {
        let own = head(key);
        let start =
            self.run_heads.partition_point(|head| *head <= own).saturating_sub(1) * RUN_BLOCKS;
        let run = start..self.heads.len().min(start + RUN_BLOCKS);
        prefetch(&self.heads[run.clone()]);
        prefetch(&self.blocks[run.clone()]);
        let end = start + self.heads[run].iter().filter(|head| **head <= own).count();
        if !self.heads[..end].ends_with(&[own]) {
            return end;
        }
        let ties = self.heads[..end].partition_point(|head| *head < own);
        ties + self.blocks[ties..end].partition_point(|block| self.floor_of(block) <= key)
    }
}

impl<'a> Layers<'a> for &'a Base {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        self.begin_get(key)()
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let mut next = self.blocks_through(key);
        let mut entries =
            next.checked_sub(1).map_or_else(Entries::default, |first| self.block(first).from(key));
        std::iter::from_fn(move || {
            entries.next().or_else(|| {
                entries = (next < self.block_count()).then(|| self.block(next))?.entries();
                next += 1;
                entries.next()
            })
        })
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        (0..self.blocks_through(key)).rev().find_map(|number| self.block(number).before(key))
    }
}
