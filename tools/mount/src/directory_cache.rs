//! A short-lived cache of the attributes of directories.
//!
//! The kernel invalidates a directory's attributes at each new file, and needs them again for the next.
//! It also asks for them right after a look-up whose attributes it did not keep. This cache answers both
//! without a call to the master, for no longer than the kernel could have cached them itself.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gfs_client::{FileId, Metadata};

use crate::cache::CACHE_TIME;
use crate::shared::locked;

const KEPT_MAX: usize = 1024;

struct Cached {
    found: Metadata,
    asked: Instant,
    /// The only user who is answered from here: the one who has just made a file in it or looked it up.
    /// Others may be asking because the cached mode refuses them, and need the latest.
    user: Option<u32>,
}

#[derive(Default)]
struct State {
    kept: BTreeMap<FileId, Cached>,
    /// When the last change that cleared the cache ended. An answer that was asked for earlier may lack it.
    changed: Option<Instant>,
}

#[derive(Default)]
pub struct DirectoryCache(Mutex<State>);

/// A change through this mount that is under way. Its end clears the cache, unless it made a file.
pub struct Change<'a>(&'a DirectoryCache);

impl Change<'_> {
    pub fn made_file(self, directory: FileId, file: &Metadata, maker: Option<u32>) {
        let mut state = locked(&self.0.0);
        std::mem::forget(self);
        let Some(kept) = state.kept.get_mut(&directory) else { return };
        // A file that is older than the directory's last change may have been there already.
        kept.user = maker.filter(|_| file.created > kept.found.changed);
        if kept.user.is_some() {
            (kept.found.modified, kept.found.changed) = (file.created, file.created);
        }
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        *locked(&self.0.0) = State { kept: BTreeMap::new(), changed: Some(Instant::now()) };
    }
}

impl DirectoryCache {
    pub fn change(&self) -> Change<'_> {
        Change(self)
    }

    pub fn keep(&self, found: &Metadata, asked: Instant, user: Option<u32>) {
        let mut state = locked(&self.0);
        let is_latest = state.kept.get(&found.id).is_none_or(|it| it.asked < asked);
        if found.is_dir() && is_latest && state.changed < Some(asked) {
            if state.kept.len() >= KEPT_MAX {
                state.kept.clear();
            }
            state.kept.insert(found.id, Cached { found: found.clone(), asked, user });
        }
    }

    /// Returns the attributes, and the time for which they may still be used.
    pub fn get(&self, id: FileId, asker: Option<u32>) -> Option<(Metadata, Duration)> {
        let state = locked(&self.0);
        let kept = state.kept.get(&id).filter(|it| asker.is_some() && it.user == asker)?;
        Some((kept.found.clone(), CACHE_TIME.checked_sub(kept.asked.elapsed())?))
    }
}
