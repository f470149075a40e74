//! Feature levels: what the servers of a cluster may store and send while some of them may be older.
//!
//! Level 1 is the first release. docs/compatibility.md has the rules.

use std::fmt::Display;

use crate::log::Action;
use crate::master::{Attributes, Change};
use crate::{ErrorCode, Result};

/// The highest level that this build can work at.
pub const LEVEL_MAX: u32 = 2;

/// The level that a field stands for. The first release left all such fields 0.
pub fn stated(field: u32) -> u32 {
    field.max(1)
}

/// Refuses `what` in a cluster whose level is below `needed`.
pub fn require(needed: u32, cluster: u32, what: impl Display) -> Result<()> {
    if needed <= stated(cluster) {
        return Ok(());
    }
    Err(ErrorCode::Invalid.because(format_args!(
        "{what} needs feature level {needed}, and the cluster is at level {}; upgrade its servers, \
         and then run `gfs admin finalize-upgrade`",
        stated(cluster)
    )))
}

impl Action {
    /// The lowest level at which every master applies it alike.
    pub fn level(&self) -> u32 {
        use Action::*;
        match self {
            Change(change) => change.level(),
            BeginEra(_) | Reserve(_) | AddChunk(_) | SetChunk(_) | Truncate(_) | Reclaim(_)
            | SetDisk(_) | ForgetDisk(_) | LimitClones(_) | BeginSnapshot(_)
            | ContinueSnapshot(_) | AbandonSnapshot(_) | ReplaceChunk(_) | MoveTiny(_)
            | CutSpan(_) | DropQuarantine | Revoke(_) | ForgetSession(_) | KeepTrash(_) => 1,
            // It is proposed only once every master is known to support it.
            RaiseLevel(_) => 1,
            DropLocks(_) | BeginOrder(_) | CutShared(_) | TakeDigest => 2,
        }
    }
}

impl Change {
    /// As [`Action::level`].
    pub fn level(&self) -> u32 {
        use Change::*;
        match self {
            MakeDirectory { attributes, .. }
            | Create { attributes, .. }
            | Draft { attributes, .. }
            | SetAttributes { attributes, .. }
            | PutTiny { attributes, .. }
            | MakeNode { attributes, .. } => attributes.level(),
            Publish { .. }
            | Discard { .. }
            | Rename { .. }
            | Remove { .. }
            | Undelete { .. }
            | SetGoal { .. }
            | SetQuota { .. }
            | WriteTiny { .. }
            | Link { .. }
            | SetExtended { .. }
            | BeginSession { .. }
            | EndSession { .. }
            | Lock { .. } => 1,
            Purge { .. }
            | Exchange { .. }
            | Extend { .. }
            | Punch { .. }
            | PutStaged { .. }
            | WriteStaged { .. }
            | SetAcl { .. }
            | Share { .. } => 2,
        }
    }

    /// Takes out what only matters from level 2 on, and what a master of level 1 would drop.
    pub fn reduce_to_level_1(&mut self) {
        use Change::*;
        if let MakeDirectory { attributes, .. }
        | Create { attributes, .. }
        | Draft { attributes, .. }
        | SetAttributes { attributes, .. }
        | PutTiny { attributes, .. }
        | MakeNode { attributes, .. } = self
        {
            attributes.umasked = 0;
        }
    }
}

impl Attributes {
    fn level(&self) -> u32 {
        if (self.modified_before_ns, self.accessed_before_ns) == (0, 0) { 1 } else { 2 }
    }
}
