//! The chunk files that a volume keeps open, least recently used out first.

use std::collections::BTreeMap;
use std::rc::Rc;

use gfs_host::Instant;
use gfs_host::fs::File;
use gfs_schema::ChunkHandle;

#[derive(Clone)]
pub struct Descriptor {
    pub file: Rc<dyn File>,
    /// When the chunk's path was last seen to lead to it.
    pub seen_in_place: Instant,
}

pub struct Descriptors {
    capacity: usize,
    uses: u64,
    open: BTreeMap<ChunkHandle, (u64, Descriptor)>,
    by_last_use: BTreeMap<u64, ChunkHandle>,
}

impl Descriptors {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, uses: 0, open: BTreeMap::new(), by_last_use: BTreeMap::new() }
    }

    pub fn get(&mut self, handle: ChunkHandle) -> Option<Descriptor> {
        let file = self.open.get(&handle)?.1.clone();
        self.insert(handle, file.clone());
        Some(file)
    }

    pub fn insert(&mut self, handle: ChunkHandle, file: Descriptor) {
        self.remove(handle);
        self.uses += 1;
        self.open.insert(handle, (self.uses, file));
        self.by_last_use.insert(self.uses, handle);
        if self.open.len() > self.capacity
            && let Some((_, oldest)) = self.by_last_use.pop_first()
        {
            self.open.remove(&oldest);
        }
    }

    pub fn remove(&mut self, handle: ChunkHandle) {
        if let Some((last_use, _)) = self.open.remove(&handle) {
            self.by_last_use.remove(&last_use);
        }
    }

    pub fn clear(&mut self) {
        self.open.clear();
        self.by_last_use.clear();
    }
}
