//! An open directory. It holds one page of entries at a time, and the names that it has listed.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::asynchronous::{DirEntList, DirEntListBuilder, Result};
use fuser::{FileType, INodeNo};
use gfs_client::{Client, DirEntry, FileId, path_in};
use tokio::sync::Mutex;

use crate::convert::{errno, file_type};
use crate::shared::{Shared, locked};

/// The offsets after `.` and `..`, which come first.
const DOTS: u64 = 2;
const PAGE_ENTRIES: u32 = 1000;
/// Going back to the start forgets the offsets if they are more than this, as `rewinddir` may.
const OFFSETS_KEPT_MAX: usize = 16_384;

type Name = Arc<[u8]>;

/// The open directories, by the numbers of their handles.
#[derive(Default)]
pub struct Listings(std::sync::Mutex<BTreeMap<u64, Arc<Listing>>>);

impl Listings {
    pub fn insert(&self, number: u64, listing: Listing) {
        locked(&self.0).insert(number, Arc::new(listing));
    }

    pub fn get(&self, number: u64) -> Option<Arc<Listing>> {
        locked(&self.0).get(&number).cloned()
    }

    pub fn remove(&self, number: u64) {
        locked(&self.0).remove(&number);
    }

    /// The client of any user who has this directory open.
    pub fn client_for(&self, directory: FileId) -> Option<Client> {
        locked(&self.0).values().find_map(|it| it.client_for(directory))
    }
}

/// An offset stands for the name after which the listing goes on. So it keeps its place for `seekdir`,
/// whatever is added or removed.
#[derive(Default)]
struct Offsets {
    names: Vec<Name>,
    by_name: BTreeMap<Name, u64>,
}

impl Offsets {
    fn after(&mut self, name: &[u8]) -> u64 {
        if let Some(offset) = self.by_name.get(name) {
            return *offset;
        }
        let name = Name::from(name);
        self.names.push(name.clone());
        *self.by_name.entry(name).or_insert(DOTS + self.names.len() as u64)
    }

    /// The empty name sorts before all others.
    fn name(&self, offset: u64) -> Option<Name> {
        match offset.checked_sub(DOTS + 1) {
            Some(index) => self.names.get(usize::try_from(index).ok()?).cloned(),
            None => Some(Name::default()),
        }
    }
}

/// The entries whose names sort after `after`.
struct Page {
    after: Name,
    entries: Vec<DirEntry>,
    is_last: bool,
}

impl Page {
    fn continues(&self, name: &[u8]) -> bool {
        *self.after <= *name
            && (self.is_last || self.entries.last().is_some_and(|it| *it.name > *name))
    }
}

pub struct Listing {
    client: Client,
    id: FileId,
    state: Mutex<(Offsets, Option<Page>)>,
}

impl Listing {
    pub fn new(client: Client, id: FileId) -> Self {
        Self { client, id, state: Mutex::default() }
    }

    /// Returns the client of the user who opened it, if it lists this directory.
    fn client_for(&self, id: FileId) -> Option<Client> {
        (self.id == id).then(|| self.client.clone())
    }

    async fn page_after(&self, after: Name) -> Result<Page> {
        let page = self.client.list_page(path_in(self.id, b""), &after, PAGE_ENTRIES).await;
        page.map(|it| Page { after, entries: it.entries, is_last: !it.more }).map_err(errno)
    }

    /// Returns the name that an offset stands for. One that was never given out is taken as a count of
    /// entries, which is what the offsets of a first pass are.
    async fn name_at(&self, offsets: &mut Offsets, offset: u64) -> Result<Option<Name>> {
        while offsets.name(offset).is_none() {
            let last = offsets.by_name.last_key_value().map(|it| it.0.clone());
            let page = self.page_after(last.unwrap_or_default()).await?;
            for entry in &page.entries {
                offsets.after(&entry.name);
            }
            if page.is_last {
                break;
            }
        }
        Ok(offsets.name(offset))
    }

    /// Fills `list` with the entries after `offset`. Going back to an earlier one fetches them again.
    pub async fn read(
        &self,
        shared: &Shared,
        ino: INodeNo,
        offset: u64,
        mut list: DirEntListBuilder,
    ) -> Result<DirEntList> {
        let (offsets, kept) = &mut *self.state.lock().await;
        if offset == 0 && offsets.names.len() > OFFSETS_KEPT_MAX {
            *offsets = Offsets::default();
        }
        let Some(after) = self.name_at(offsets, offset).await? else { return Ok(list.build()) };
        let page = match kept.take().filter(|it| offset > 0 && it.continues(&after)) {
            Some(page) => kept.insert(Page { after, ..page }),
            None => kept.insert(self.page_after(after).await?),
        };
        let parent = shared.inodes.entry_of(ino).map_or(self.id, |it| shared.id(it.0));
        let dots = [(1, ".", self.id), (DOTS, "..", parent)].into_iter().filter(|it| it.0 > offset);
        let dots = dots.map(|(next, name, id)| (next, OsStr::new(name), id, FileType::Directory));
        let first = page.entries.partition_point(|it| *it.name <= *page.after);
        let entries = page.entries[first..].iter().map(|DirEntry { name, metadata, .. }| {
            (offsets.after(name), OsStr::from_bytes(name), metadata.id, file_type(metadata.kind))
        });
        for (next, name, id, kind) in dots.chain(entries) {
            if list.add(next, name, shared.ino(id), kind).is_err() {
                break;
            }
        }
        Ok(list.build())
    }
}
