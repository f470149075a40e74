//! The names under which the kernel has regular files in its cache.
//!
//! A look-up does not say whether it checks such a name or asks for a new one. Only a check may be
//! refused: `mkdir`, `mknod`, `symlink`, `link` and `bind` would pass the error on to their caller.

use std::collections::{BTreeMap, BTreeSet};

use fuser::INodeNo;

use crate::inodes::{Entry, OwnedEntry, owned};

#[derive(Default)]
pub struct FileEntries {
    files: BTreeMap<OwnedEntry, INodeNo>,
    entries: BTreeMap<INodeNo, BTreeSet<OwnedEntry>>,
}

impl FileEntries {
    pub fn get(&self, entry: Entry<'_>) -> Option<INodeNo> {
        self.files.get(&owned(entry)).copied()
    }

    /// Records that the entry names this file or no file, and returns the one that it named before.
    pub fn replace(&mut self, entry: Entry<'_>, file: Option<INodeNo>) -> Option<INodeNo> {
        let entry = owned(entry);
        let old = self.files.remove(&entry);
        if let Some(entries) = old.and_then(|it| self.entries.get_mut(&it)) {
            entries.remove(&entry);
        }
        if let Some(file) = file {
            self.entries.entry(file).or_default().insert(entry.clone());
            self.files.insert(entry, file);
        }
        old
    }

    pub fn forget(&mut self, file: INodeNo) {
        for entry in self.entries.remove(&file).unwrap_or_default() {
            self.files.remove(&entry);
        }
    }
}
