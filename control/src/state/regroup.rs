//! Makes one entry of the trash out of a tree that was removed name by name. Level 2.
//!
//! A mount gets `rm -r` as one removal for each name, from the bottom up. So each directory remembers
//! the run of removals that it has had since it last gained a name. When it is removed itself, it gets
//! back what that run put in the trash.

use gfs_schema::FileId;

use super::expiry::Reason;
use super::packing::{Packer, Unpacker};
use super::{Stamp, State, keys};

/// A longer pause ends a run. It outlasts an outage that the mount sits out.
pub const RUN_PAUSE_MAX_MS: u64 = 2 * 60 * 1000;

#[derive(Clone, Copy)]
struct Run {
    /// The position of its first removal.
    first: u64,
    /// On the cluster's clock. A run begins with the first removal anywhere below its directory.
    began_ms: u64,
    last_ms: u64,
    remover: u32,
}

impl Run {
    fn goes_on(&self, at_ms: u64, remover: u32) -> bool {
        self.remover == remover && at_ms.saturating_sub(self.last_ms) <= RUN_PAUSE_MAX_MS
    }
}

impl State {
    fn run(&self, directory: FileId) -> Option<Run> {
        let mut from = Unpacker(self.table.get(&keys::run(directory))?);
        let [first, began_ms, last_ms, remover] = [(); 4].map(|()| from.number());
        Some(Run { first, began_ms, last_ms, remover: remover as u32 })
    }

    pub(super) fn end_run(&mut self, directory: FileId) {
        if self.level >= 2 && self.run(directory).is_some() {
            self.table.delete(&keys::run(directory));
        }
    }

    /// For a node that has just gone to the trash from `parent`. Takes at most `steps` steps.
    pub(super) fn extend_run(&mut self, id: FileId, parent: FileId, steps: usize, stamp: Stamp) {
        let (now_ms, remover) = (self.clock_ms, stamp.user);
        let inner = self.run(id).filter(|run| run.goes_on(now_ms, remover));
        let began_ms = inner.map_or(now_ms, |run| run.began_ms);
        let fresh = Run { first: self.position, began_ms, last_ms: now_ms, remover };
        let run = self.run(parent).filter(|run| run.goes_on(began_ms, remover)).unwrap_or(fresh);
        let mut value = Packer::new();
        [run.first, run.began_ms, now_ms, remover.into()]
            .into_iter()
            .for_each(|it| value.number(it));
        self.table.put(&keys::run(parent), &value.0);
        match inner {
            Some(_) => drop(self.regroup_slice(id, steps, stamp)),
            None => self.end_run(id),
        }
    }

    /// Returns the steps that it took.
    pub(super) fn regroup_slice(&mut self, directory: FileId, steps: usize, stamp: Stamp) -> usize {
        let first = self.run(directory).expect("its run lasts until it is regrouped").first;
        let removed = self.scan(keys::numbered(keys::REMOVED_FROM, &[directory.0]), first);
        let slice: Vec<_> = removed.take(steps).map(|it| FileId(Unpacker(it.1).number())).collect();
        let stamp = Stamp { wall_ns: self.known(directory).changed_ns, ..stamp };
        for &id in &slice {
            let path = self.take_detached(id, Reason::Trashed).path;
            let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
            self.attach(id, self.known(id), (directory, name), stamp);
        }
        if slice.len() == steps {
            self.chores.regrouping.insert(directory);
        } else {
            self.chores.regrouping.remove(&directory);
            self.end_run(directory);
        }
        slice.len()
    }

    /// Whether a part of this tree has yet to be put back into it.
    pub(super) fn is_regrouping(&self, top: FileId) -> bool {
        // A directory that is still an entry of its own is found by where it came from.
        let above = |id: &FileId| match self.node(*id)?.parent {
            FileId::NONE => self.origin(*id).map(|origin| origin.parent),
            parent => Some(parent),
        };
        let mut pending = self.chores.regrouping.iter();
        pending.any(|id| std::iter::successors(Some(*id), above).any(|it| it == top))
    }
}
