//! The files and directories that the kernel knows, from its first look-up until it forgets them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use gfs_client::{FileId, Metadata};

use crate::kernel_view::{KernelView, Moment, Version};
use crate::shared::locked;
use crate::sqlite::Part;

/// How the kernel last came to an inode.
#[derive(Clone, Copy)]
pub struct Place {
    pub directory: FileId,
    pub sqlite_part: Option<Part>,
}

pub struct Inode {
    view: Mutex<KernelView>,
    /// Held while the kernel is notified, so that no reply overtakes that.
    notifying: Arc<tokio::sync::Mutex<()>>,
}

impl Inode {
    pub fn view(&self) -> MutexGuard<'_, KernelView> {
        locked(&self.view)
    }

    pub async fn turn_to_notify(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.notifying.clone().lock_owned().await
    }
}

struct Known {
    inode: Arc<Inode>,
    place: Place,
    lookups: u64,
}

#[derive(Default)]
pub struct Inodes {
    known: Mutex<BTreeMap<FileId, Known>>,
    moments: AtomicU64,
}

impl Inodes {
    /// Later than any that was given before.
    pub fn now(&self) -> Moment {
        Moment(self.moments.fetch_add(1, Ordering::SeqCst) + 1)
    }

    pub fn get(&self, id: FileId) -> Option<Arc<Inode>> {
        locked(&self.known).get(&id).map(|it| it.inode.clone())
    }

    pub fn place(&self, id: FileId) -> Option<Place> {
        locked(&self.known).get(&id).map(|it| it.place)
    }

    /// A reply with this entry goes out, to a request that `came` then.
    pub fn note_entry(&self, found: &Metadata, place: Place, came: Moment) {
        let (mut known, version) = (locked(&self.known), Version::of(found));
        let known = known.entry(found.id).or_insert_with(|| {
            let view = KernelView::new(version, came).into();
            Known { inode: Arc::new(Inode { view, notifying: Arc::default() }), place, lookups: 0 }
        });
        (known.place, known.lookups) = (place, known.lookups + 1);
        known.inode.view().note_reply(version, came);
    }

    pub fn forget(&self, id: FileId, lookups: u64) {
        let mut all = locked(&self.known);
        let Some(known) = all.get_mut(&id) else { return };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            all.remove(&id);
        }
    }
}
