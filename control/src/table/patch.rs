//! The changes from one saved table to a later one, in bytes of their own: the puts, laid out as a
//! base is, then the gaps and a trailer. It fits the earlier table however that is stored.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use fastbloom::BloomFilter;

use super::base::CHECKSUM_BYTES;
use super::delta::ENTRY_BYTES;
use super::gaps::Gaps;
use super::overlay::Overlay;
use super::varint::{put_length, take_length};
use super::{Base, Damage, Entry, Frozen, Key, Layers, Merge, Stored};

const MAGIC: &[u8; 8] = b"GFSPATCH";
/// Its length, that of its puts, the keys that it hides, the magic and a checksum.
const TRAILER_BYTES: usize = 8 + 8 + 8 + MAGIC.len() + CHECKSUM_BYTES;
/// About what an entry takes in a file.
pub const STORED_ENTRY_BYTES: u64 = 24;
/// Far more keys than any table has, and few enough to be summed.
const HIDDEN_MAX: u64 = 1 << 40;
/// With three hashes, this lets about one absent key in sixty pass.
const FILTER_BITS_PER_KEY: usize = 10;

#[derive(Clone)]
pub struct Patch {
    bytes: Bytes,
    follows: Key,
    puts: Arc<Base>,
    gaps: Arc<Gaps>,
    /// A filter of the puts' keys, so that most look-ups read no block here.
    filter: Arc<BloomFilter>,
}

/// Keys that collide only cost a search.
pub fn key_hash(key: &[u8]) -> u64 {
    u64::from(crc32c::crc32c(key)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn take_key(bytes: &mut &[u8]) -> Option<Key> {
    let length = take_length(bytes)?;
    bytes.split_off(..length).map(Key::from_slice)
}

fn put_key(bytes: &mut Vec<u8>, key: &[u8]) {
    put_length(bytes, key.len());
    bytes.extend_from_slice(key);
}

fn trailer(bytes: &[u8]) -> Option<(usize, usize, u64)> {
    let mut trailer = &bytes.last_chunk::<TRAILER_BYTES>()?[..];
    let mut length = || usize::try_from(trailer.get_u64_le()).ok();
    let fields = (length()?, length()?, trailer.get_u64_le());
    trailer.starts_with(MAGIC).then_some(fields)
}

/// The length of the puts, and what follows them.
fn read_end(bytes: &[u8]) -> Option<(usize, Key, Gaps)> {
    let (_, puts_bytes, hidden) = trailer(bytes).filter(|it| it.2 <= HIDDEN_MAX)?;
    let (checked, checksum) = bytes.get(puts_bytes..)?.split_last_chunk()?;
    (crc32c::crc32c(checked) == u32::from_le_bytes(*checksum)).then_some(())?;
    let mut rest = bytes.get(puts_bytes..bytes.len() - TRAILER_BYTES)?;
    let follows = take_key(&mut rest)?;
    let range = |rest: &mut &[u8]| take_key(rest).zip(take_key(rest));
    let ranges = std::iter::from_fn(|| (!rest.is_empty()).then(|| range(&mut rest)));
    Some((puts_bytes, follows, Gaps { ranges: ranges.collect::<Option<_>>()?, hidden }))
}

impl Patch {
    /// Checks every byte.
    pub fn open(bytes: Bytes) -> Result<Self, Damage> {
        let (puts_bytes, follows, gaps) = read_end(&bytes).ok_or(Damage::End)?;
        let puts = Arc::new(Base::open(bytes.slice(..puts_bytes))?);
        let bits = (puts_bytes / STORED_ENTRY_BYTES as usize + 1) * FILTER_BITS_PER_KEY;
        let mut filter = BloomFilter::with_num_bits(bits).hashes(3);
        for (key, _) in Layers::from(&*puts, &[]) {
            filter.insert_hash(key_hash(&key));
        }
        Ok(Self { bytes, follows, puts, gaps: Arc::new(gaps), filter: Arc::new(filter) })
    }

    /// Where the last patch in `bytes` begins, if they end as a patch does.
    pub(super) fn start_of_last(bytes: &[u8]) -> Option<usize> {
        bytes.len().checked_sub(trailer(bytes)?.0)
    }

    /// The pieces of one that takes the place of the changes in memory, and of all but `kept`
    /// patches. End to end, they are what [`Self::open`] takes.
    pub fn merge(
        Frozen { stored, delta }: Frozen,
        kept: usize,
        salt: u32,
        note: Vec<u8>,
    ) -> impl Iterator<Item = Vec<u8>> {
        let upper = puts_alone(&stored.patches[kept..]);
        let mut puts = Merge::new(Frozen { stored: upper, delta: delta.clone() }, salt, note);
        let mut puts_bytes = Some(0);
        std::iter::from_fn(move || {
            if let Some(piece) = puts.next() {
                *puts_bytes.as_mut()? += piece.len();
                return Some(piece);
            }
            let (puts_bytes, lower, mut end) = (puts_bytes.take()?, stored.lowest(kept), vec![]);
            let merged = stored.patches[kept..].iter().map(|patch| &*patch.gaps);
            let merged: Vec<_> = merged.chain([&delta.gaps]).collect();
            let Gaps { ranges, hidden } = Gaps::fitted(&merged, lower.layers());
            put_key(&mut end, lower.note());
            ranges.iter().flat_map(<[_; 2]>::from).for_each(|key| put_key(&mut end, key));
            let length = puts_bytes + end.len() + TRAILER_BYTES;
            end.extend([length as u64, puts_bytes as u64, hidden].map(u64::to_le_bytes).concat());
            end.extend(MAGIC);
            end.extend(crc32c::crc32c(&end).to_le_bytes());
            Some(end)
        })
    }

    /// The note of the table that it changes.
    pub fn follows(&self) -> &[u8] {
        &self.follows
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn note(&self) -> &[u8] {
        self.puts.note()
    }

    /// The patch's own memory, plus what it has deleted from the layers below.
    pub(super) fn weight_bytes(&self) -> u64 {
        let own = self.bytes.len() + self.gaps.ranges.len() * ENTRY_BYTES;
        own as u64 + self.gaps.hidden * STORED_ENTRY_BYTES
    }

    pub(super) fn get_hashed(&self, key: &[u8], hash: u64) -> Option<&[u8]> {
        self.filter.contains_hash(hash).then(|| self.puts.get(key))?
    }

    pub(super) fn hides(&self, key: &[u8]) -> bool {
        self.gaps.around(key).is_some()
    }

    pub(super) fn overlay<L>(&self, lower: L) -> Overlay<'_, &Self, L> {
        Overlay { puts: self, gaps: &self.gaps, lower }
    }
}

/// What `patches` add up to above an empty table.
fn puts_alone(patches: &[Arc<Patch>]) -> Stored {
    let Some((lowest, others)) = patches.split_first() else { return Stored::default() };
    let mut stored = Stored { base: lowest.puts.clone(), patches: Vec::new() };
    for patch in others {
        let gaps = Arc::new(Gaps::fitted(&[&patch.gaps], stored.layers()));
        stored.patches.push(Arc::new(Patch { gaps, ..Patch::clone(patch) }));
    }
    stored
}

/// As a layer, a patch shows only its puts, and not what it has deleted.
impl<'a> Layers<'a> for &'a Patch {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        self.get_hashed(key, key_hash(key))
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        Layers::from(&*self.puts, key)
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        self.puts.before(key)
    }
}
