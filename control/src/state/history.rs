//! The eras that the log went through, which tell this history from any other.

use gfs_schema::checkpoint::Era;
use gfs_schema::common::Mark;
use gfs_schema::{ErrorCode, Result};

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct History {
    /// The oldest first.
    pub eras: Vec<Era>,
}

impl History {
    pub fn begin(&mut self, id: u64, index: u64) -> Result<()> {
        if id == 0 {
            return Err(ErrorCode::Invalid.because("an era cannot be 0"));
        }
        self.eras.push(Era { id, first: index, last: index });
        Ok(())
    }

    /// Counts the command at `index` to the era `id`, provided that this is the current one.
    pub fn extend(&mut self, id: u64, index: u64) -> Result<()> {
        match self.eras.last_mut() {
            Some(era) if era.id == id => {
                era.last = index;
                Ok(())
            }
            _ => Err(ErrorCode::NotLeader.because("the master that decided this does not lead")),
        }
    }

    pub fn has_era(&self, id: u64) -> bool {
        self.eras.iter().rev().any(|era| era.id == id)
    }

    pub fn mark(&self) -> Mark {
        self.eras.last().map(|era| Mark { index: era.last, era: era.id }).unwrap_or_default()
    }

    /// An era ends at its own last command and not where the next begins, because a master that was
    /// started from an old copy fills the positions in between with other entries.
    pub fn contains(&self, mark: Mark) -> bool {
        let begun = &self.eras[..self.eras.partition_point(|era| era.first <= mark.index)];
        mark == Mark::default()
            || begun.last().is_some_and(|era| era.id == mark.era && mark.index <= era.last)
    }
}
