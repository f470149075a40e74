//! Work on every chunk of a file or every name of a directory, which goes in slices if they are many.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::FileId;

use super::{Extent, Stamp, State};

/// The chunks that a command sees to by itself. `Action::Reclaim` does the rest. Tests take few,
/// so that their small files leave a rest too.
pub(super) const FIRST_SLICE: usize = if cfg!(test) { 2 } else { 256 };

/// Each file with the offset from which its chunks are left.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Chores {
    pub cuts: BTreeMap<FileId, u64>,
    pub new_goals: BTreeMap<FileId, u64>,
    /// Removed directories that have yet to get back what was removed from them.
    pub regrouping: BTreeSet<FileId>,
}

impl Chores {
    pub fn is_empty(&self) -> bool {
        self.cuts.is_empty() && self.new_goals.is_empty() && self.regrouping.is_empty()
    }
}

impl State {
    pub(super) fn begin_cut(&mut self, file: FileId, size: u64, stamp: Stamp) {
        self.cut_slice(file, size, FIRST_SLICE, stamp);
    }

    pub(super) fn begin_new_goal(&mut self, file: FileId) {
        self.new_goal_slice(file, 0, FIRST_SLICE);
    }

    /// For a file that has become live or has ceased to be. The rest is left to the repair sweep.
    pub(super) fn touch_first_chunks(&mut self, file: FileId) {
        let first: Vec<Extent> = self.extents_from(file, 0).take(FIRST_SLICE).collect();
        self.touched.extend(first.iter().map(|extent| extent.handle));
    }

    /// Returns the steps that are left, which are none unless all chores are done.
    pub(super) fn do_chores(&mut self, mut steps: usize, stamp: Stamp) -> usize {
        while steps > 0 {
            let done = if let Some((&file, &offset)) = self.chores.cuts.first_key_value() {
                self.cut_slice(file, offset, steps, stamp)
            } else if let Some((&file, &offset)) = self.chores.new_goals.first_key_value() {
                self.new_goal_slice(file, offset, steps)
            } else if let Some(&directory) = self.chores.regrouping.first() {
                self.regroup_slice(directory, steps, stamp)
            } else {
                break;
            };
            steps -= done.max(1);
        }
        steps
    }

    fn cut_slice(&mut self, file: FileId, offset: u64, steps: usize, stamp: Stamp) -> usize {
        let (slice, rest) = split(self.stored_extents(file, offset), steps);
        note(&mut self.chores.cuts, file, rest);
        self.set_aside(file, &slice, stamp);
        let mut node = self.known(file);
        node.chunk_count -= slice.len() as u64;
        self.put_node(file, &node);
        slice.len()
    }

    fn new_goal_slice(&mut self, file: FileId, offset: u64, steps: usize) -> usize {
        let node = self.known(file);
        let (slice, rest) = split(self.extents_starting(file, node.tail, offset), steps);
        note(&mut self.chores.new_goals, file, rest);
        for extent in &slice {
            let record = self.hand_over(extent.handle, file, file, node.goal);
            self.put_chunk(extent.handle, &record);
        }
        slice.len()
    }
}

/// The first `count` extents, and the start of the next if there is one.
pub(super) fn split(
    mut extents: impl Iterator<Item = Extent>,
    count: usize,
) -> (Vec<Extent>, Option<u64>) {
    let slice: Vec<Extent> = extents.by_ref().take(count).collect();
    let next = if slice.len() == count { extents.next() } else { None };
    (slice, next.map(|next| next.start))
}

fn note(chores: &mut BTreeMap<FileId, u64>, file: FileId, rest: Option<u64>) {
    match rest {
        Some(offset) => chores.insert(file, offset),
        None => chores.remove(&file),
    };
}
