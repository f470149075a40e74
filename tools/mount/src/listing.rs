//! An open directory. It holds one page of entries at a time.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::FileType;
use fuser::asynchronous::{DirEntList, DirEntListBuilder, Result};
use gfs_client::{Client, DirEntry, FileId, path_in};
use tokio::sync::Mutex;

use crate::convert::{errno, file_type};
use crate::shared::Shared;

const DOTS: [&str; 2] = [".", ".."];
const PAGE_ENTRIES: u32 = 1000;

#[derive(Default)]
struct Page {
    /// How many entries come before these.
    first: u64,
    entries: Vec<DirEntry>,
    is_last: bool,
}

pub struct Listing {
    client: Client,
    id: FileId,
    page: Mutex<Page>,
}

impl Listing {
    pub fn new(client: Client, id: FileId) -> Self {
        Self { client, id, page: Mutex::default() }
    }

    /// An offset counts entries, so going back starts the listing again.
    pub async fn read(
        &self,
        shared: &Shared,
        offset: u64,
        mut list: DirEntListBuilder,
    ) -> Result<DirEntList> {
        let (mut page, wanted) = (self.page.lock().await, offset.saturating_sub(DOTS.len() as u64));
        if offset == 0 || wanted < page.first {
            *page = Page::default();
        }
        while !page.is_last && wanted >= page.first + page.entries.len() as u64 {
            let after = page.entries.last().map(|it| it.name.clone()).unwrap_or_default();
            let next = self
                .client
                .list_page(path_in(self.id, b""), after, PAGE_ENTRIES)
                .await
                .map_err(errno)?;
            let first = page.first + page.entries.len() as u64;
            *page = Page { first, entries: next.entries, is_last: !next.more };
        }
        let dots = DOTS
            .iter()
            .skip(offset as usize)
            .map(|it| (OsStr::new(it), self.id, FileType::Directory));
        let entries = page.entries.iter().skip((wanted - page.first) as usize);
        let entries = entries
            .map(|it| (OsStr::from_bytes(&it.name), it.metadata.id, file_type(it.metadata.kind)));
        for ((name, id, kind), next) in dots.chain(entries).zip(offset + 1..) {
            if list.add(next, name, shared.ino(id), kind).is_err() {
                break;
            }
        }
        Ok(list.build())
    }
}
