//! The attributes of the directories in which files are being made.
//!
//! The kernel forgets them at each new file, and needs them again for the next. So for the rest of
//! their time in its cache they are brought up to date here, which saves a call to the master.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gfs_client::{FileId, Metadata};

use crate::cache::CACHE_TIME;
use crate::shared::locked;

const KEPT_MAX: usize = 1024;

struct Kept {
    found: Metadata,
    asked: Instant,
    /// Who has just made a file in it or looked it up. Others may be asking because the mode refuses them,
    /// and need the latest.
    user: Option<u32>,
}

#[derive(Default)]
struct State {
    kept: BTreeMap<FileId, Kept>,
    /// When the last other change ended. An answer that was asked for before may lack it.
    changed: Option<Instant>,
}

#[derive(Default)]
pub struct Directories(Mutex<State>);

/// A change through this mount. Its end outdates all that is kept, unless it made a file.
pub struct Change<'a>(&'a Directories);

impl Change<'_> {
    pub fn was_new_file(self, directory: FileId, file: &Metadata, maker: Option<u32>) {
        let mut state = locked(&self.0.0);
        std::mem::forget(self);
        let Some(kept) = state.kept.get_mut(&directory) else { return };
        // Otherwise the file may have been there before.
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

impl Directories {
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
            state.kept.insert(found.id, Kept { found: found.clone(), asked, user });
        }
    }

    /// With the time that it has left.
    pub fn get(&self, id: FileId, asker: Option<u32>) -> Option<(Metadata, Duration)> {
        let state = locked(&self.0);
        let kept = state.kept.get(&id).filter(|it| asker.is_some() && it.user == asker)?;
        Some((kept.found.clone(), CACHE_TIME.checked_sub(kept.asked.elapsed())?))
    }
}
