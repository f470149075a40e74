//! The directory entries that paths have led through of late, so that a walk reads the table only
//! for its last name. No answer depends on what is here.

use std::cell::RefCell;
use std::collections::BTreeMap;

use gfs_schema::FileId;

use crate::table::Key;

const ENTRIES_MAX: usize = 1024;

#[derive(Clone, Default)]
pub struct Shortcuts(RefCell<BTreeMap<Key, FileId>>);

impl Shortcuts {
    pub fn get_or(&self, key: &[u8], look_up: impl FnOnce() -> Option<FileId>) -> Option<FileId> {
        let mut known = self.0.borrow_mut();
        if let Some(id) = known.get(key) {
            return Some(*id);
        }
        let id = look_up()?;
        if known.len() >= ENTRIES_MAX {
            known.clear();
        }
        known.insert(Key::from_slice(key), id);
        Some(id)
    }

    /// This must be called for every directory entry that is changed or deleted.
    pub fn forget(&mut self, key: &[u8]) {
        self.0.get_mut().remove(key);
    }
}
