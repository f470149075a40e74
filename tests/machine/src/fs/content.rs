//! The bytes of one file: what reads see, and what else a power cut might leave.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

pub(super) const PAGE_BYTES: usize = gfs_host::ALIGNMENT;
const PAGE: u64 = PAGE_BYTES as u64;
static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

/// `None` is zeros. Pages never change, so histories and copies share them.
type Page = Option<Rc<[u8]>>;

fn bytes(page: &Page) -> &[u8] {
    page.as_deref().unwrap_or(&ZEROS)
}

/// The values that something has had since its last sync, each with the number of the change that
/// replaced it. The first is the durable one.
type History<T> = Vec<(T, u64)>;

#[derive(Clone, Default)]
pub(super) struct Content {
    pages: BTreeMap<u64, Page>,
    length: u64,
    /// The first pages take up space, written or not.
    reserved_pages: u64,
    occupied_pages: u64,
    /// The disk's count of occupied pages, while the file has a name.
    account: Option<Rc<Cell<u64>>>,
    changes: u64,
    earlier_pages: BTreeMap<u64, History<Page>>,
    earlier_lengths: History<u64>,
    /// What a failed sync has left in the page cache alone.
    lingering: BTreeMap<u64, Page>,
}

impl Content {
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Names the changes so far, for [`Self::sync`].
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn is_synced(&self) -> bool {
        self.earlier_pages.is_empty() && self.earlier_lengths.is_empty()
    }

    /// The offsets of the pages that hold anything but zeros.
    pub fn written_pages(&self) -> Vec<u64> {
        self.pages
            .iter()
            .filter(|(_, page)| page.is_some())
            .map(|(index, _)| index * PAGE)
            .collect()
    }

    /// Moves the cost of the file's space to `account`.
    pub fn charge(&mut self, account: Option<Rc<Cell<u64>>>) {
        let pages = self.occupied_pages;
        self.occupy(0);
        self.account = account;
        self.occupy(pages);
    }

    /// Only a file that has a name is charged to a disk.
    pub fn has_name(&self) -> bool {
        self.account.is_some()
    }

    /// A durable copy that belongs to no disk.
    pub fn duplicate(&self) -> Self {
        let mut copy = Self { account: None, ..self.clone() };
        copy.sync(u64::MAX);
        copy
    }

    fn occupy(&mut self, pages: u64) {
        if let Some(account) = &self.account {
            account.set(account.get() + pages - self.occupied_pages);
        }
        self.occupied_pages = pages;
    }

    fn recount(&mut self) {
        self.reserved_pages = self.reserved_pages.min(self.length.div_ceil(PAGE));
        self.occupy(self.reserved_pages + self.pages.range(self.reserved_pages..).count() as u64);
    }

    fn page(&self, index: u64) -> Page {
        self.pages.get(&index).cloned().flatten()
    }

    pub fn read(&self, offset: u64, length: usize, mut take: impl FnMut(&[u8])) {
        let end = offset.saturating_add(length as u64).min(self.length);
        let mut at = offset;
        while at < end {
            let within = (at % PAGE) as usize;
            let count = (PAGE_BYTES - within).min((end - at) as usize);
            let page = self.lingering.get(&(at / PAGE)).or_else(|| self.pages.get(&(at / PAGE)));
            take(&page.map_or(&ZEROS[..], bytes)[within..within + count]);
            at += count as u64;
        }
    }

    /// Writes as much as fits in `free_pages` more pages, and says whether that was all.
    pub fn write(&mut self, mut offset: u64, mut data: &[u8], mut free_pages: u64) -> bool {
        self.changes += 1;
        while !data.is_empty() {
            let (index, within) = (offset / PAGE, (offset % PAGE) as usize);
            if index >= self.reserved_pages && !self.pages.contains_key(&index) {
                let Some(left) = free_pages.checked_sub(1) else { break };
                free_pages = left;
                self.occupy(self.occupied_pages + 1);
            }
            let (piece, rest) = data.split_at((PAGE_BYTES - within).min(data.len()));
            self.patch(index, within, piece);
            (offset, data) = (offset + piece.len() as u64, rest);
            if offset > self.length {
                self.change_length(offset);
            }
        }
        data.is_empty()
    }

    fn patch(&mut self, index: u64, within: usize, piece: &[u8]) {
        let old = self.page(index);
        let cached = self.lingering.remove(&index).unwrap_or_else(|| old.clone());
        self.pages.insert(index, patched(&cached, within, piece));
        self.earlier_pages.entry(index).or_default().push((old, self.changes));
    }

    fn change_length(&mut self, length: u64) {
        self.earlier_lengths.push((self.length, self.changes));
        self.length = length;
    }

    pub fn set_length(&mut self, length: u64) {
        self.changes += 1;
        self.lingering.retain(|index, _| index * PAGE < length);
        for (index, old) in self.pages.split_off(&length.div_ceil(PAGE)) {
            self.earlier_pages.entry(index).or_default().push((old, self.changes));
        }
        if length < self.length && self.pages.contains_key(&(length / PAGE)) {
            let within = (length % PAGE) as usize;
            self.patch(length / PAGE, within, &ZEROS[within..]);
        }
        self.change_length(length);
        self.recount();
    }

    /// Whether there was room.
    pub fn allocate(&mut self, length: u64, free_pages: u64) -> bool {
        let reserved = self.reserved_pages.max(length.div_ceil(PAGE));
        let needed = reserved + self.pages.range(reserved..).count() as u64 - self.occupied_pages;
        if needed > free_pages {
            return false;
        }
        self.changes += 1;
        if length > self.length {
            self.change_length(length);
        }
        self.reserved_pages = reserved;
        self.recount();
        true
    }

    /// Makes the first `changes` durable.
    pub fn sync(&mut self, changes: u64) {
        self.earlier_lengths.retain(|&(_, replaced_by)| replaced_by > changes);
        self.earlier_pages.retain(|_, history| {
            history.retain(|&(_, replaced_by)| replaced_by > changes);
            !history.is_empty()
        });
    }

    /// Gives each unsynced sector, and the length, any value that it has had since the last sync.
    pub fn lose_power(&mut self, dice: &mut Rng, sector_bytes: usize) {
        self.evict();
        if self.is_synced() {
            return;
        }
        // Losing everything, nothing or a single sector would hardly come up by even chances.
        let lost_percent = [0, 5, 50, 50, 95, 100][dice.usize(..6)];
        for (index, history) in std::mem::take(&mut self.earlier_pages) {
            let mut page = self.page(index);
            for start in (0..PAGE_BYTES).step_by(sector_bytes) {
                if dice.u8(..100) < lost_percent {
                    let pick = if lost_percent == 100 { 0 } else { dice.usize(..history.len()) };
                    page = patched(&page, start, &bytes(&history[pick].0)[start..][..sector_bytes]);
                }
            }
            self.pages.insert(index, page);
        }
        let length = match dice.u8(..4) {
            _ if self.earlier_lengths.is_empty() => self.length,
            0 => self.earlier_lengths[0].0,
            1 => self.earlier_lengths[dice.usize(..self.earlier_lengths.len())].0,
            _ => self.length,
        };
        self.settle(length);
    }

    /// Forgets the data written since the last sync, as a failed sync may. If it `lingers`, reads
    /// still show it.
    pub fn drop_unsynced(&mut self, lingers: bool) {
        for (index, mut history) in std::mem::take(&mut self.earlier_pages) {
            if lingers {
                self.lingering.insert(index, self.page(index));
            }
            self.pages.insert(index, history.swap_remove(0).0);
        }
        self.settle(self.length);
    }

    pub fn evict(&mut self) {
        self.lingering.clear();
    }

    fn settle(&mut self, length: u64) {
        self.length = u64::MAX;
        self.set_length(length);
        self.sync(u64::MAX);
    }

    /// Changes one byte on the medium, behind the back of writes and syncs.
    pub fn flip(&mut self, offset: u64, mask: u8) {
        assert!(offset < self.length, "byte {offset} is beyond the end of the file");
        let (index, within) = (offset / PAGE, (offset % PAGE) as usize);
        let flipped = |page: &Page| patched(page, within, &[bytes(page)[within] ^ mask]);
        self.pages.insert(index, flipped(&self.page(index)));
        for (page, _) in self.earlier_pages.get_mut(&index).into_iter().flatten() {
            *page = flipped(page);
        }
        self.recount();
    }
}

fn patched(page: &Page, within: usize, piece: &[u8]) -> Page {
    if piece.len() == PAGE_BYTES {
        return (piece != ZEROS).then(|| piece.into());
    }
    let mut copy: Rc<[u8]> = bytes(page).into();
    Rc::get_mut(&mut copy).expect("it is new")[within..][..piece.len()].copy_from_slice(piece);
    (*copy != ZEROS).then_some(copy)
}
