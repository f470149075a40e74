//! The limit on how deep a directory may be put. A change costs a step for each directory above it, so
//! a tree without this limit would take quadratic time to make.

use gfs_schema::limits::DEPTH_MAX;
use gfs_schema::master::Change;
use gfs_schema::{ErrorCode, FileId, Result};

use super::State;
use super::path::Path;

impl State {
    /// The leader checks this before it proposes a change. Applying a command does not, since the first
    /// release had no limit. What is too deep already can still be used, and moved up or sideways.
    pub fn check_depth(&self, change: &Change) -> Result<()> {
        match change {
            Change::MakeDirectory { path, .. } => {
                self.check_path_depth(path, 0, |_| self.resolve(path).is_err())
            }
            Change::Rename { from, to, .. } => self.check_depth_of_copy(from, to),
            Change::Exchange { path, other } => {
                self.check_depth_of_copy(path, other).and(self.check_depth_of_copy(other, path))
            }
            // The directories above the last name are made if they are missing.
            Change::Undelete { to, .. } => self.check_path_depth(to, 1, |_| true),
            _ => Ok(()),
        }
    }

    /// As [`Self::check_depth`], for a move or a snapshot.
    pub fn check_depth_of_copy(&self, from: &[u8], to: &[u8]) -> Result<()> {
        self.check_path_depth(to, 0, |depth| {
            self.resolve(from)
                .is_ok_and(|id| self.known(id).is_directory() && self.depth(id) < depth)
        })
    }

    /// Fails if `path` is more than `slack` levels past the limit, and `adds_depth` holds for its depth.
    fn check_path_depth(
        &self,
        path: &[u8],
        slack: usize,
        adds_depth: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let Ok(path) = Path::parse(path) else { return Ok(()) };
        let depth = self.depth(path.base) + path.names.len();
        if depth > DEPTH_MAX + slack && adds_depth(depth) {
            let rule = format_args!("a directory cannot be put more than {DEPTH_MAX} levels deep");
            return Err(path.error(ErrorCode::TooLarge, rule));
        }
        Ok(())
    }

    fn depth(&self, id: FileId) -> usize {
        self.lineage(id).skip(1).count()
    }
}
