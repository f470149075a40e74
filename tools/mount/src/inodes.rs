//! The inodes that the kernel knows, from their first look-up until it forgets them.
//!
//! An inode's number is its file id, with one exception. The kernel keeps a directory under one parent,
//! and cannot move it to another while any `rename` is under way. So a directory that another machine
//! has moved gets a spare number, and becomes a second inode.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use fuser::INodeNo;
use gfs_client::{FileId, Metadata};

use crate::file_entries::FileEntries;
use crate::kernel_view::{KernelView, Moment, Stat};
use crate::shared::locked;

/// File ids count up from the time of day in microseconds at most, so they stay below this.
const FIRST_SPARE: u64 = 1 << 63;

/// A directory, and a name in it.
pub type Entry<'a> = (INodeNo, &'a OsStr);
pub type OwnedEntry = (INodeNo, OsString);

pub fn owned((parent, name): Entry<'_>) -> OwnedEntry {
    (parent, name.to_owned())
}

pub struct Inode {
    number: INodeNo,
    view: Mutex<KernelView>,
    /// Held while the kernel is notified, so that no reply overtakes the notification.
    notifying: Arc<tokio::sync::Mutex<()>>,
}

impl Inode {
    pub fn number(&self) -> INodeNo {
        self.number
    }

    pub fn has_spare_number(&self) -> bool {
        self.number.0 >= FIRST_SPARE
    }

    pub fn view(&self) -> MutexGuard<'_, KernelView> {
        locked(&self.view)
    }

    pub async fn lock_notifications(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.notifying.clone().lock_owned().await
    }
}

struct Known {
    id: FileId,
    inode: Arc<Inode>,
    /// Where the kernel last found it.
    entry: OwnedEntry,
    lookups: u64,
    /// The thread that was last told that `entry` is out of date.
    warned_thread: Option<u32>,
}

#[derive(Default)]
struct Table {
    known: BTreeMap<INodeNo, Known>,
    /// The directory that the kernel last found at each entry. A `rename` gives only the entries.
    directories: BTreeMap<OwnedEntry, INodeNo>,
    files: FileEntries,
    spares: BTreeSet<(FileId, INodeNo)>,
    spares_used: u64,
}

impl Table {
    /// The inode that can stand for `found` at this entry, if the kernel has one.
    fn find(&self, entry: Entry<'_>, found: &Metadata) -> Option<&Known> {
        let own = INodeNo(found.id.0);
        if !found.is_dir() {
            return self.known.get(&own);
        }
        let last = self.directories.get(&owned(entry)).copied();
        let spares = self.spares.range((found.id, INodeNo(0))..=(found.id, INodeNo(u64::MAX)));
        let numbers = last.into_iter().chain([own]).chain(spares.map(|it| it.1));
        let mut candidates = numbers.filter_map(|it| self.known.get(&it));
        candidates.find(|it| it.id == found.id && it.entry.0 == entry.0)
    }

    fn add(&mut self, entry: Entry<'_>, found: &Metadata, asked: Moment) -> INodeNo {
        let mut number = INodeNo(found.id.0);
        if self.known.contains_key(&number) {
            number = INodeNo(FIRST_SPARE + self.spares_used);
            self.spares_used += 1;
            self.spares.insert((found.id, number));
        }
        let view = KernelView::new(found.kind, Stat::of(found), asked).into();
        let inode = Arc::new(Inode { number, view, notifying: Arc::default() });
        self.known.insert(
            number,
            Known { id: found.id, inode, entry: owned(entry), lookups: 0, warned_thread: None },
        );
        number
    }

    fn set_entry(&mut self, number: INodeNo, entry: Entry<'_>, is_directory: bool) -> &mut Known {
        let known = self.known.get_mut(&number).expect("the caller has found it");
        let old = std::mem::replace(&mut known.entry, owned(entry));
        known.warned_thread = None;
        if self.directories.get(&old) == Some(&number) {
            self.directories.remove(&old);
        }
        if is_directory {
            self.directories.insert(known.entry.clone(), number);
        } else {
            self.directories.remove(&known.entry);
        }
        known
    }

    fn remove(&mut self, number: INodeNo) {
        let Some(known) = self.known.remove(&number) else { return };
        self.spares.remove(&(known.id, number));
        self.files.forget(number);
        if self.directories.get(&known.entry) == Some(&number) {
            self.directories.remove(&known.entry);
        }
    }
}

pub struct Inodes {
    root: FileId,
    table: Mutex<Table>,
    moments: AtomicU64,
}

impl Inodes {
    pub fn new(root: FileId) -> Self {
        Self { root, table: Mutex::default(), moments: AtomicU64::default() }
    }

    /// A moment that is later than any given before.
    pub fn now(&self) -> Moment {
        Moment(self.moments.fetch_add(1, Ordering::SeqCst) + 1)
    }

    pub fn id(&self, number: INodeNo) -> FileId {
        match number {
            INodeNo::ROOT => self.root,
            INodeNo(id @ ..FIRST_SPARE) => FileId(id),
            _ => locked(&self.table).known.get(&number).map_or(FileId(number.0), |it| it.id),
        }
    }

    /// The number that programs see. Except for a moved directory, the kernel uses it too.
    pub fn number(&self, id: FileId) -> INodeNo {
        if id == self.root { INodeNo::ROOT } else { INodeNo(id.0) }
    }

    pub fn get(&self, number: INodeNo) -> Option<Arc<Inode>> {
        locked(&self.table).known.get(&number).map(|it| it.inode.clone())
    }

    /// The inode that a reply with this entry would lead to, unless it would be a new one.
    pub fn find(&self, entry: Entry<'_>, found: &Metadata) -> Option<Arc<Inode>> {
        locked(&self.table).find(entry, found).map(|it| it.inode.clone())
    }

    /// Where the kernel last found an inode.
    pub fn entry_of(&self, number: INodeNo) -> Option<OwnedEntry> {
        locked(&self.table).known.get(&number).map(|it| it.entry.clone())
    }

    /// Whether the thread has yet to be told that this inode's entry is out of date. If it comes back at
    /// once, it has reached the inode in another way, such as through `/proc/self/fd`.
    pub fn must_warn(&self, number: INodeNo, thread: u32) -> bool {
        locked(&self.table).known.get_mut(&number).is_some_and(|known| {
            known.warned_thread = (known.warned_thread != Some(thread)).then_some(thread);
            known.warned_thread.is_some()
        })
    }

    /// Counts a reply with this entry, and returns the inode that the reply must name.
    pub fn note_entry(&self, entry: Entry<'_>, found: &Metadata, asked: Moment) -> Arc<Inode> {
        let mut table = locked(&self.table);
        let number = table.find(entry, found).map(|it| it.inode.number);
        let number = number.unwrap_or_else(|| table.add(entry, found, asked));
        table.files.replace(entry, found.is_file().then_some(number));
        let known = table.set_entry(number, entry, found.is_dir());
        known.lookups += 1;
        known.inode.clone()
    }

    /// The regular file that the kernel has cached under this name.
    pub fn file_at(&self, entry: Entry<'_>) -> Option<INodeNo> {
        locked(&self.table).files.get(entry)
    }

    /// Records that the kernel drops a name, as it does after a removal or a look-up that has failed.
    pub fn note_dropped(&self, entry: Entry<'_>) {
        locked(&self.table).files.replace(entry, None);
    }

    /// Records a `rename` through this mount, after which the kernel moves its own entry.
    pub fn note_rename(&self, from: Entry<'_>, to: Entry<'_>) {
        let mut table = locked(&self.table);
        let file = table.files.replace(from, None);
        table.files.replace(to, file);
        if let Some(number) = table.directories.get(&owned(from)).copied() {
            table.set_entry(number, to, true);
        }
    }

    /// As [`Self::note_rename`], for two entries that have swapped their nodes.
    pub fn note_exchange(&self, one: Entry<'_>, other: Entry<'_>) {
        let mut table = locked(&self.table);
        let first = table.files.get(one);
        let second = table.files.replace(other, first);
        table.files.replace(one, second);
        let numbers = [one, other].map(|entry| table.directories.remove(&owned(entry)));
        for (number, entry) in numbers.into_iter().zip([other, one]) {
            if let Some(number) = number {
                table.set_entry(number, entry, true);
            }
        }
    }

    pub fn forget(&self, number: INodeNo, lookups: u64) {
        let mut table = locked(&self.table);
        let Some(known) = table.known.get_mut(&number) else { return };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            table.remove(number);
        }
    }
}
