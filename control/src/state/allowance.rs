//! The bound on all that a quota's users can make the disks hold. Level 2.
//!
//! Files, the trash, drafts and cut chunks together may take twice the quota. This is checked
//! whenever a chunk is opened, since nothing else puts bytes on the disks.

use gfs_schema::limits::GOAL_DEFAULT;
use gfs_schema::{Error, ErrorCode, FileId, Result};

use super::expiry::{DRAFT_KEEP_MS, Reason};
use super::usage::Sums;
use super::{Node, State};

/// A draft that has gained no chunk for this long may give way, once the trash has.
const DRAFT_IDLE_MS: u64 = 10 * 60 * 1000;

/// How much of one directory's bound is taken.
#[derive(Clone, Copy)]
pub struct Allowance {
    directory: FileId,
    quota: u128,
    files: Sums,
    nameless: Sums,
}

impl Allowance {
    pub fn directory(&self) -> FileId {
        self.directory
    }

    pub fn quota_bytes(&self) -> u64 {
        self.quota as u64
    }

    /// Below 0 if the bound is passed. Files beyond a lowered quota take nothing from the rest.
    fn room(&self, measure: fn(Sums) -> u128) -> i128 {
        let limit = self.quota + self.quota.saturating_sub(measure(self.files));
        limit as i128 - measure(self.nameless) as i128
    }

    /// What can be reserved with nothing giving way, also by a file without a path.
    pub(super) fn free_bytes(&self) -> u128 {
        (self.room(Sums::claimed).max(0) as u128)
            .min(self.quota.saturating_sub(self.nameless.claimed()))
    }

    /// The bytes that must go before `growth` more can be reserved.
    pub fn excess(&self, growth: u64) -> u128 {
        (i128::from(growth) - self.room(Sums::claimed)).max(0) as u128
    }

    /// Whether `growth` would fit if no open chunk reserved anything.
    pub fn fits_unreserved(&self, growth: u64) -> bool {
        i128::from(growth) <= self.room(|sums| sums.bytes)
    }
}

/// A nameless node that could give way.
pub struct Expendable {
    pub id: FileId,
    pub bytes: u128,
    /// Of the log entry that detached it.
    pub position: u64,
    /// A mount may have a file in it open.
    pub may_be_open: bool,
}

impl State {
    pub fn allowance(&self, directory: FileId) -> Option<Allowance> {
        let node = self.node(directory).filter(|it| it.quota.bytes > 0 && self.level >= 2)?;
        let (quota, nameless) = (node.quota.bytes.into(), self.nameless_under(directory));
        Some(Allowance { directory, quota, files: node.below, nameless })
    }

    pub fn allowances_over(&self, id: FileId) -> Vec<Allowance> {
        self.quotas_over(id).into_iter().filter_map(|it| self.allowance(it)).collect()
    }

    /// In the order in which they give way. Whatever is being written is left out.
    pub fn expendable(&self, quota: FileId, now_ms: u64) -> impl Iterator<Item = Expendable> {
        self.nameless_in_order(quota).filter_map(move |id| {
            let node = self.known(id);
            let (reason, bytes) = (node.detached?, self.charge_of(&node).bytes);
            let was = self.detached(id, reason);
            let is_in_use = self.open.has_writable(id)
                || (reason == Reason::Draft
                    && was.expires_ms.saturating_sub(DRAFT_KEEP_MS) + DRAFT_IDLE_MS > now_ms);
            let may_be_open = reason != Reason::Truncated;
            (!is_in_use).then_some(Expendable { id, bytes, position: was.position, may_be_open })
        })
    }

    /// The files without a path that have open chunks and count against a quota.
    pub fn nameless_writers(&self, quota: FileId) -> impl Iterator<Item = FileId> {
        let files = self.open.chunks.values().copied();
        files.filter(move |file| !self.has_path(*file) && self.quotas_over(*file).contains(&quota))
    }

    /// Whether the quota itself has room for a file's growth. The trash does not give way to a write
    /// that is refused anyway, or to a draft that could not be published as things stand.
    pub fn quota_admits(&self, allowance: &Allowance, file: FileId, growth: u64) -> bool {
        let Some(node) = self.node(file) else { return false };
        let others = match node.detached {
            Some(Reason::Draft) => {
                let replaced = self.resolve(&self.detached(file, Reason::Draft).path);
                allowance.files.bytes.saturating_sub(replaced.map_or(0, |it| self.size(it)).into())
            }
            _ if self.has_path(file) => allowance.files.bytes.saturating_sub(node.size.into()),
            _ => 0,
        };
        growth == 0 || others + u128::from(node.size) + u128::from(growth) <= allowance.quota
    }

    /// Narrows `most`, the growth that a chunk about to be opened may reserve, to no less than `least`.
    pub(super) fn growth_allowed(
        &self,
        (file, node): (FileId, &Node),
        least: u128,
        mut most: u128,
        divisor: u128,
    ) -> Result<u128> {
        for allowance in self.allowances_over(file) {
            if !self.has_path(file) {
                let free = allowance.quota.saturating_sub(node.size.into());
                if least > free {
                    return Err(self.over_bytes(&allowance));
                }
                most = most.min(least.max(free / divisor));
            }
            let room = allowance.room(Sums::claimed) + i128::from(node.reserved);
            if least as i128 > room {
                return Err(self.lacks_allowance(&allowance, ErrorCode::Busy));
            }
            most = most.min(room as u128);
        }
        Ok(most)
    }

    /// A file without a path may be as large as one with a path, and no larger.
    pub(super) fn check_nameless_size(&self, file: FileId, old: &Node, new: &Node) -> Result<()> {
        let claimed = new.weight().claimed();
        if self.level < 2 || claimed <= old.weight().claimed() || self.has_path(file) {
            return Ok(());
        }
        let passed = self.allowances_over(file).into_iter().find(|it| claimed > it.quota);
        passed.map_or(Ok(()), |allowance| Err(self.over_bytes(&allowance)))
    }

    /// As [`Self::check_update`], for a change that opens a chunk.
    pub(super) fn check_opening(&self, file: FileId, old: &Node, new: &Node) -> Result<()> {
        self.check_update(file, old, new)?;
        let growth = new.weight().claimed().saturating_sub(old.weight().claimed()) as u64;
        let short = self.allowances_over(file).into_iter().find(|it| it.excess(growth) > 0);
        short.map_or(Ok(()), |allowance| Err(self.lacks_allowance(&allowance, ErrorCode::Busy)))
    }

    /// A quota counts no copies, so its users get no more of them than its directory has.
    pub(super) fn check_goal(&self, id: FileId, goal: u8) -> Result<()> {
        let own = self.known(id).goal;
        for Allowance { directory, .. } in self.allowances_over(id) {
            let most = self.known(directory).goal.max(GOAL_DEFAULT);
            if goal > most.max(own) {
                let why = format!(
                    "its quota allows {most} copies; an administrator can raise that by `gfs setrep` \
                     on this directory"
                );
                return Err(self.error_about(directory, ErrorCode::QuotaExceeded, &why));
            }
        }
        Ok(())
    }

    pub fn over_bytes(&self, allowance: &Allowance) -> Error {
        self.over_quota(allowance.directory, allowance.quota_bytes(), "bytes")
    }

    pub fn lacks_allowance(&self, allowance: &Allowance, code: ErrorCode) -> Error {
        let why = format!(
            "its files, trash and drafts would take more than twice its quota of {} bytes; close the \
             files that were removed, or see `gfs trash list` and `gfs trash list --drafts`",
            allowance.quota
        );
        self.error_about(allowance.directory, code, &why)
    }
}
