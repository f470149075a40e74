//! A map from chunk handles to a few bytes each, for what the master knows of every chunk. An entry
//! costs about four bytes beyond its value, and no operation touches more than two small pages.

use std::collections::BTreeMap;
use std::ops::Range;

use gfs_schema::ChunkHandle;
use smallvec::SmallVec;

use crate::table::varint;

const PAGE_BYTES_MAX: usize = 512;
/// A page below this is joined to the one before, if that has room.
const PAGE_BYTES_MIN: usize = PAGE_BYTES_MAX / 4;
/// Pages grow by this much, since doubling would waste a third of the memory.
const GROWTH_BYTES: usize = 48;

#[derive(Default)]
pub struct Packed {
    /// Each page is keyed by a lower bound of its handles, which is above every handle of the earlier
    /// pages. An entry is two varints, the handle less that number and the value's length, and then the
    /// value.
    pages: BTreeMap<u64, Vec<u8>>,
    len: usize,
}

fn take_entry<'a>(floor: u64, bytes: &mut &'a [u8]) -> Option<(u64, &'a [u8])> {
    let (above, length) = (varint::take(bytes)?, varint::take_length(bytes)?);
    Some((floor + above, bytes.split_off(..length)?))
}

fn entries(floor: u64, mut page: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || take_entry(floor, &mut page))
}

fn encode(out: &mut impl Extend<u8>, floor: u64, (key, value): (u64, &[u8])) {
    varint::put(out, key - floor);
    varint::put_length(out, value.len());
    out.extend(value.iter().copied());
}

/// Where the entry is or belongs, and its value.
fn find(floor: u64, page: &[u8], key: u64) -> (Range<usize>, Option<&[u8]>) {
    let mut rest = page;
    loop {
        let start = page.len() - rest.len();
        match take_entry(floor, &mut rest) {
            Some((found, _)) if found < key => {}
            Some((found, value)) if found == key => {
                return (start..page.len() - rest.len(), Some(value));
            }
            _ => return (start..start, None),
        }
    }
}

impl Packed {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get(&self, handle: ChunkHandle) -> Option<&[u8]> {
        let (floor, page) = self.pages.range(..=handle.0).next_back()?;
        find(*floor, page, handle.0).1
    }

    /// In ascending order, from `first` itself on.
    pub fn from(&self, first: ChunkHandle) -> impl Iterator<Item = (ChunkHandle, &[u8])> {
        let floor = self.pages.range(..=first.0).next_back().map_or(0, |(floor, _)| *floor);
        let all = self.pages.range(floor..).flat_map(|(floor, page)| entries(*floor, page));
        all.skip_while(move |(key, _)| *key < first.0).map(|(key, value)| (ChunkHandle(key), value))
    }

    pub fn put(&mut self, handle: ChunkHandle, value: &[u8]) {
        self.update(handle, |_| Some(value));
    }

    pub fn remove(&mut self, handle: ChunkHandle) {
        self.update(handle, |_| None::<&[u8]>);
    }

    pub fn pop_first(&mut self) -> Option<ChunkHandle> {
        let (handle, _) = self.from(ChunkHandle::NONE).next()?;
        self.remove(handle);
        Some(handle)
    }

    /// Replaces the entry's value, or its absence, by what `change` makes of it.
    pub fn update<V: AsRef<[u8]>>(
        &mut self,
        ChunkHandle(key): ChunkHandle,
        change: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) {
        let (floor, page) = match self.pages.range_mut(..=key).next_back() {
            Some((floor, page)) => (*floor, page),
            None => (0, self.pages.entry(0).or_default()),
        };
        let (place, old) = find(floor, page, key);
        let mut entry = SmallVec::<[u8; 64]>::new();
        if let Some(value) = change(old) {
            encode(&mut entry, floor, (key, value.as_ref()));
        }
        self.len = self.len + usize::from(!entry.is_empty()) - usize::from(!place.is_empty());
        let (old_bytes, new_bytes) = (page.len(), page.len() + entry.len() - place.len());
        if new_bytes > page.capacity() {
            page.reserve_exact(new_bytes + GROWTH_BYTES - old_bytes);
        }
        page.resize(old_bytes.max(new_bytes), 0);
        page.copy_within(place.end..old_bytes, place.start + entry.len());
        page[place.start..][..entry.len()].copy_from_slice(&entry);
        page.truncate(new_bytes);
        if new_bytes > PAGE_BYTES_MAX {
            self.split(floor);
        } else if new_bytes < old_bytes.min(PAGE_BYTES_MIN) {
            self.join(floor);
        } else if page.capacity() > new_bytes + 3 * GROWTH_BYTES {
            page.shrink_to_fit();
        }
    }

    fn store<'a>(&mut self, floor: u64, entries: impl Iterator<Item = (u64, &'a [u8])>) {
        let mut page = Vec::with_capacity(2 * PAGE_BYTES_MAX);
        entries.for_each(|entry| encode(&mut page, floor, entry));
        self.pages.insert(floor, page.as_slice().to_vec());
    }

    fn split(&mut self, floor: u64) {
        let page = self.pages.remove(&floor).expect("the page exists");
        let half = entries(floor, &page).count().div_ceil(2);
        self.store(floor, entries(floor, &page).take(half));
        if let Some((middle, _)) = entries(floor, &page).nth(half) {
            self.store(middle, entries(floor, &page).skip(half));
        }
    }

    fn join(&mut self, floor: u64) {
        let page = self.pages.remove(&floor).expect("the page exists");
        match self.pages.range(..floor).next_back() {
            _ if page.is_empty() => {}
            Some((&earlier, before)) if before.len() + 2 * page.len() <= PAGE_BYTES_MAX => {
                let before = before.clone();
                self.store(earlier, entries(earlier, &before).chain(entries(floor, &page)));
            }
            _ => drop(self.pages.insert(floor, page)),
        }
    }

    /// What its pages and their index take from the allocator.
    #[cfg(test)]
    pub fn memory_bytes(&self) -> usize {
        self.pages.values().map(|page| page.capacity() + 16 + 64).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_map() {
        for seed in 0..12 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut packed, mut model) = (Packed::default(), BTreeMap::new());
            let value_bytes_max = [1, 20, 700][seed as usize % 3];
            for step in 0..12_000 {
                let far = [0, 1 << 51, u64::MAX - 999][rng.usize(..3)];
                let handle = ChunkHandle(far + rng.u64(..1000));
                if rng.u32(..10) < [8, 1][step / 3000 % 2] {
                    let value = vec![rng.u8(..); rng.usize(..value_bytes_max)];
                    packed.put(handle, &value);
                    model.insert(handle, value);
                } else if rng.u32(..8) == 0 {
                    assert_eq!(packed.pop_first(), model.pop_first().map(|(first, _)| first));
                } else {
                    packed.remove(handle);
                    model.remove(&handle);
                }
                let expected = model.range(handle..).map(|(handle, value)| (*handle, &value[..]));
                assert!(packed.from(handle).take(50).eq(expected.take(50)));
                assert_eq!(packed.get(handle), model.get(&handle).map(Vec::as_slice));
                assert_eq!(packed.len(), model.len());
            }
        }
    }

    #[test]
    fn memory_follows_the_entries_down() {
        let mut packed = Packed::default();
        (0..100_000).for_each(|number| packed.put(ChunkHandle(number), &[0; 12]));
        (0..100_000).filter(|n| n % 50 != 0).for_each(|n| packed.remove(ChunkHandle(n)));
        assert!(packed.memory_bytes() < 30 * packed.len());
    }
}
