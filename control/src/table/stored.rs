//! The layers that are in files: a base, and a pile of patches that get smaller towards the top.
//!
//! Layers are merged when those above have grown to a fixed share of one below. So there are
//! logarithmically many, and a change is rewritten a logarithmic number of times.

use std::sync::Arc;

use bytes::Bytes;

use super::patch::key_hash;
use super::{Base, Damage, Entry, Key, Layers, Patch};

/// A base is replaced once it is less than this many times its patches. More would rewrite the base
/// more often, and less would leave more of it outdated.
const BASE_PER_PATCHES: u64 = 8;
/// The same for a patch and all that is above it. More would make fewer layers to search.
const PATCH_PER_LATER: u64 = 2;

#[derive(Clone, Default)]
pub struct Stored {
    pub base: Arc<Base>,
    /// The patches, from the bottom up. Each follows the layer below it.
    pub patches: Vec<Arc<Patch>>,
}

impl Stored {
    /// Checks every byte of a base, and of the patches behind it.
    pub fn open(mut bytes: Bytes) -> Result<Self, Damage> {
        let mut patches = Vec::new();
        while let Some(start) = Patch::start_of_last(&bytes) {
            patches.push(Patch::open(bytes.split_off(start))?);
        }
        let mut stored = Self { base: Arc::new(Base::open(bytes)?), patches: Vec::new() };
        for patch in patches.into_iter().rev() {
            if !stored.push(patch) {
                return Err(Damage::End);
            }
        }
        Ok(stored)
    }

    /// Puts `patch` on top. Returns false if it was made for another table.
    pub fn push(&mut self, patch: Patch) -> bool {
        let follows = patch.follows() == self.note();
        self.patches.extend(follows.then(|| Arc::new(patch)));
        follows
    }

    /// What the last merge was given to keep. It must tell this table from every other.
    pub fn note(&self) -> &[u8] {
        self.patches.last().map_or(self.base.note(), |top| top.note())
    }

    /// End to end, they are what [`Self::open`] takes. Slices of them cost no copy.
    pub fn parts(&self) -> Vec<Bytes> {
        let patches = self.patches.iter().map(|patch| patch.bytes());
        [self.base.bytes()].into_iter().chain(patches).cloned().collect()
    }

    /// The base and its first `count` patches.
    pub fn lowest(&self, count: usize) -> Self {
        Self { base: self.base.clone(), patches: self.patches[..count].to_vec() }
    }

    pub fn needs_new_base(&self) -> bool {
        let weight_bytes: u64 = self.patches.iter().map(|patch| patch.weight_bytes()).sum();
        weight_bytes > self.base.bytes().len() as u64 / BASE_PER_PATCHES
    }

    /// How many patches stay as they are, `least` or more, when `bytes` of changes are added.
    pub(super) fn patches_to_keep(&self, least: usize, mut bytes: u64) -> usize {
        let mut kept = self.patches.len();
        for (at, patch) in self.patches.iter().enumerate().skip(least).rev() {
            if patch.weight_bytes() <= PATCH_PER_LATER * bytes {
                kept = at;
            }
            bytes += patch.weight_bytes();
        }
        kept
    }

    pub(super) fn layers(&self) -> StoredLayers<'_> {
        StoredLayers { base: &self.base, patches: &self.patches }
    }
}

#[derive(Clone, Copy)]
pub struct StoredLayers<'a> {
    base: &'a Base,
    patches: &'a [Arc<Patch>],
}

impl<'a> StoredLayers<'a> {
    fn split_top(self) -> Option<(&'a Patch, Self)> {
        self.patches.split_last().map(|(top, patches)| (&**top, Self { patches, ..self }))
    }

    /// The least key from `key` on that a patch may concern.
    pub fn first_change(self, key: &[u8]) -> Option<Key> {
        self.patches.iter().filter_map(|patch| patch.overlay(()).first_change(key)).min()
    }
}

impl<'a> Layers<'a> for StoredLayers<'a> {
    fn get(self, key: &[u8]) -> Option<&'a [u8]> {
        // Most keys are in the base, whose block arrives while the patches are asked.
        let (hash, in_base) = (key_hash(key), self.base.begin_get(key));
        for patch in self.patches.iter().rev() {
            match patch.get_hashed(key, hash) {
                None if !patch.hides(key) => {}
                found => return found,
            }
        }
        in_base()
    }

    fn from(self, key: &[u8]) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let entries: Box<dyn Iterator<Item = Entry<'a>> + 'a> = match self.split_top() {
            Some((top, lower)) => Box::new(top.overlay(lower).from(key)),
            None => Box::new(Layers::from(self.base, key)),
        };
        entries
    }

    fn before(self, key: &[u8]) -> Option<Entry<'a>> {
        match self.split_top() {
            Some((top, lower)) => top.overlay(lower).before(key),
            None => self.base.before(key),
        }
    }
}
