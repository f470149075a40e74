//! All changes since a base was written, in bytes of their own. Saving the table mostly rewrites only
//! these. They are the puts, laid out as a base is, then the gaps and a trailer.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use fastbloom::BloomFilter;

use super::base::{CHECKSUM_BYTES, Identity};
use super::delta::ENTRY_BYTES;
use super::gaps::Gaps;
use super::over::Over;
use super::varint::{put_length, take_length};
use super::{Base, Damage, Entry, Frozen, Key, Layers, Merge, Stored};

const MAGIC: &[u8; 8] = b"GFSPATCH";
/// Where the gaps start, the keys that they hide, the base, the magic and a checksum.
const TRAILER_BYTES: usize = 8 + 8 + 16 + MAGIC.len() + CHECKSUM_BYTES;
/// About what an entry takes in a file.
const STORED_ENTRY_BYTES: u64 = 24;
/// With two hashes, this lets at most one absent key in twelve pass. A new filter has twice as many.
const FILTER_BITS_PER_KEY: usize = 6;

#[derive(Default)]
pub struct Patch {
    bytes: Bytes,
    base: Identity,
    puts: Arc<Base>,
    gaps: Gaps,
    /// Of the puts' keys, so that most look-ups read no block here.
    filter: Option<BloomFilter>,
}

fn take_key(bytes: &mut &[u8]) -> Option<Key> {
    let length = take_length(bytes)?;
    bytes.split_off(..length).map(Key::from_slice)
}

fn fill<'a>(mut filter: BloomFilter, puts: impl Layers<'a>) -> BloomFilter {
    for (key, _) in puts.from(&[]) {
        filter.insert(&key[..]);
    }
    filter
}

fn trailer(bytes: &[u8]) -> Option<(usize, u64, Identity)> {
    let mut trailer = &bytes.last_chunk::<TRAILER_BYTES>()?[..];
    let (gaps_start, hidden) = (usize::try_from(trailer.get_u64_le()).ok()?, trailer.get_u64_le());
    let base = Identity { length: trailer.get_u64_le(), seal: trailer.get_u64_le() };
    trailer.starts_with(MAGIC).then_some((gaps_start, hidden, base))
}

impl Patch {
    /// Checks every byte.
    pub fn open(bytes: Bytes) -> Result<Self, Damage> {
        Self::without_filter(bytes).map(Self::with_new_filter)
    }

    /// As [`Self::open`], but quicker, for bytes that were merged from `frozen`.
    pub fn open_merged(bytes: Bytes, frozen: &Frozen) -> Result<Self, Damage> {
        let patch = Self::without_filter(bytes)?;
        let has_room = |filter: &&BloomFilter| filter.num_bits() >= patch.filter_bits_min();
        Ok(match frozen.stored.patch.filter.as_ref().filter(has_room) {
            Some(old) => Self { filter: Some(fill(old.clone(), &*frozen.delta)), ..patch },
            None => patch.with_new_filter(),
        })
    }

    fn filter_bits_min(&self) -> usize {
        (self.puts.bytes().len() / STORED_ENTRY_BYTES as usize + 1) * FILTER_BITS_PER_KEY
    }

    fn with_new_filter(self) -> Self {
        let empty = BloomFilter::with_num_bits(2 * self.filter_bits_min()).hashes(2);
        Self { filter: Some(fill(empty, &*self.puts)), ..self }
    }

    fn without_filter(bytes: Bytes) -> Result<Self, Damage> {
        let (gaps_start, hidden, base) = trailer(&bytes).ok_or(Damage::End)?;
        let ranges = || {
            let (checked, checksum) = bytes.get(gaps_start..)?.split_last_chunk()?;
            (crc32c::crc32c(checked) == u32::from_le_bytes(*checksum)).then_some(())?;
            let mut rest = bytes.get(gaps_start..bytes.len() - TRAILER_BYTES)?;
            let range = |rest: &mut &[u8]| take_key(rest).zip(take_key(rest));
            std::iter::from_fn(|| (!rest.is_empty()).then(|| range(&mut rest))).collect()
        };
        let gaps = Gaps { ranges: Option::ok_or(ranges(), Damage::End)?, hidden };
        let puts = Arc::new(Base::open(bytes.slice(..gaps_start))?);
        Ok(Self { bytes, base, puts, gaps, filter: None })
    }

    /// If `bytes` end as a patch does, the length of its base.
    pub(super) fn base_length(bytes: &[u8]) -> Option<u64> {
        trailer(bytes).map(|(_, _, base)| base.length)
    }

    /// The pieces of the next one. End to end, they are what [`Self::open`] takes.
    pub fn merge(frozen: Frozen, salt: u32, note: Vec<u8>) -> impl Iterator<Item = Vec<u8>> {
        let Frozen { stored: Stored { base, patch }, delta } = frozen;
        let stored = Stored { base: patch.puts.clone(), patch: Arc::default() };
        let mut puts = Merge::new(Frozen { stored, delta: delta.clone() }, salt, note);
        let mut gaps_start = Some(0);
        std::iter::from_fn(move || {
            if let Some(piece) = puts.next() {
                *gaps_start.as_mut()? += piece.len() as u64;
                return Some(piece);
            }
            let (gaps_start, mut end) = (gaps_start.take()?, Vec::new());
            let Gaps { ranges, hidden } = Gaps::fitted(&[&patch.gaps, &delta.gaps], &*base);
            for key in ranges.iter().flat_map(<[_; 2]>::from) {
                put_length(&mut end, key.len());
                end.extend_from_slice(key);
            }
            let base = base.identity();
            end.extend([gaps_start, hidden, base.length, base.seal].map(u64::to_le_bytes).concat());
            end.extend(MAGIC);
            end.extend(crc32c::crc32c(&end).to_le_bytes());
            Some(end)
        })
    }

    pub fn fits(&self, base: &Base) -> bool {
        self.base == base.identity()
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn note(&self) -> &[u8] {
        self.puts.note()
    }

    /// Its own memory, and what it has deleted from the base.
    pub(super) fn weight_bytes(&self) -> u64 {
        let own = self.bytes.len() + self.gaps.ranges.len() * ENTRY_BYTES;
        own as u64 + self.gaps.hidden * STORED_ENTRY_BYTES
    }

    pub(super) fn over<L>(&self, lower: L) -> Over<'_, &Self, L> {
        Over { puts: self, gaps: &self.gaps, lower }
    }
}

/// Its puts alone.
impl<'a> Layers<'a> for &'a Patch {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        self.filter.as_ref()?.contains(key).then(|| self.puts.get(key))?
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        Layers::from(&*self.puts, key)
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        self.puts.before(key)
    }
}
