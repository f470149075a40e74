//! The locks that are held through this mount, and the processes that rely on them.

use std::collections::BTreeMap;

use gfs_client::{FileId, Lock, LockMode, SessionId};

/// A file, an owner as the kernel numbers it, and whether its locks are those of `flock`.
pub type Owner = (FileId, u64, bool);

pub fn owner(file: FileId, lock: &Lock) -> Owner {
    (file, lock.owner, lock.flock)
}

/// How an owner has last taken a lock.
#[derive(Clone, Copy)]
pub struct Acquisition {
    pub session: SessionId,
    pub handle: u64,
    /// The process that asked, and the one on whose behalf it did. They are often the same.
    pub processes: [u32; 2],
}

struct Holder {
    acquisition: Acquisition,
    /// There is at least one lock, and they do not overlap.
    locks: Vec<Lock>,
}

#[derive(Default)]
pub struct Holders(BTreeMap<Owner, Holder>);

/// What is left of `held` outside the range of `cut`.
fn outside(held: Lock, cut: &Lock) -> impl Iterator<Item = Lock> + use<> {
    let before =
        (held.start < cut.start).then(|| held.range(held.start..=held.last.min(cut.start - 1)));
    let after =
        (held.last > cut.last).then(|| held.range(held.start.max(cut.last + 1)..=held.last));
    before.into_iter().chain(after)
}

impl Holders {
    fn of_file(&self, file: FileId) -> impl Iterator<Item = (&Owner, &Holder)> {
        self.0.range((file, 0, false)..=(file, u64::MAX, true))
    }

    pub fn note_locked(&mut self, file: FileId, mut lock: Lock, acquisition: Acquisition) {
        let holder =
            self.0.entry(owner(file, &lock)).or_insert(Holder { acquisition, locks: Vec::new() });
        let mut locks = Vec::new();
        for held in holder.locks.iter().flat_map(|it| outside(*it, &lock)).collect::<Vec<_>>() {
            // Adjacent locks are merged as at the master, so that its limit on locks bounds this table too.
            let touches = held.last + 1 == lock.start || lock.last + 1 == held.start;
            if touches && held.mode == lock.mode {
                lock = lock.range(held.start.min(lock.start)..=held.last.max(lock.last));
            } else {
                locks.push(held);
            }
        }
        locks.push(lock);
        *holder = Holder { acquisition, locks };
    }

    pub fn note_unlocked(&mut self, file: FileId, lock: Lock) {
        let Some(holder) = self.0.get_mut(&owner(file, &lock)) else { return };
        holder.locks = holder.locks.iter().flat_map(|it| outside(*it, &lock)).collect();
        if holder.locks.is_empty() {
            self.0.remove(&owner(file, &lock));
        }
    }

    pub fn acquisition(&self, owner: Owner) -> Option<Acquisition> {
        self.0.get(&owner).map(|it| it.acquisition)
    }

    /// All of a file's locks have one session, since none is taken while a lost one is held.
    pub fn session_of(&self, file: FileId) -> Option<SessionId> {
        self.of_file(file).next().map(|(_, holder)| holder.acquisition.session)
    }

    /// The owners that have last locked through this handle.
    pub fn owners_through(&self, file: FileId, handle: u64) -> Vec<Owner> {
        self.of_file(file).filter(|it| it.1.acquisition.handle == handle).map(|it| *it.0).collect()
    }

    /// Whether this mount holds a lock that has kept other machines' writers out of that range.
    pub fn covers(&self, file: FileId, lock: &Lock) -> bool {
        let mut held = self.of_file(file).flat_map(|it| &it.1.locks);
        held.any(|it| it.flock == lock.flock && it.start <= lock.start && lock.last <= it.last)
    }

    /// Whether the owner only reads, and others on this mount keep the file locked when it is gone.
    pub fn is_one_of_several_readers(&self, owner: Owner) -> bool {
        let only_reads = |it: &Holder| it.locks.iter().all(|lock| lock.mode == LockMode::Shared);
        self.0.get(&owner).is_some_and(only_reads) && self.of_file(owner.0).nth(1).is_some()
    }

    pub fn all(&self) -> impl Iterator<Item = (FileId, Acquisition)> {
        self.0.iter().map(|(owner, holder)| (owner.0, holder.acquisition))
    }
}
