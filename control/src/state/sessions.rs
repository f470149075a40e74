//! Lock sessions, and the advisory locks that they hold.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::checkpoint::{HeldLock, Summary};
use gfs_schema::limits::{LOCKS_MAX, LOCKS_PER_SESSION_MAX, SESSIONS_MAX};
use gfs_schema::master::{Lock, LockMode};
use gfs_schema::{ErrorCode, FileId, Result, SessionId};

#[derive(Debug, Default)]
pub struct Sessions {
    pub live: BTreeSet<SessionId>,
    /// They keep their locks until they are fenced.
    pub ended: BTreeSet<SessionId>,
    locks: BTreeMap<FileId, Vec<(SessionId, Lock)>>,
    counts: BTreeMap<SessionId, usize>,
    count: usize,
}

/// Whether two owners cannot hold these at once.
pub fn locks_conflict(one: &Lock, other: &Lock) -> bool {
    let modes = [one.mode, other.mode];
    let meet = one.flock == other.flock && one.start <= other.last && other.start <= one.last;
    meet && modes.contains(&LockMode::Exclusive) && !modes.contains(&LockMode::None)
}

/// What an owner holds once `new` has replaced its part of `old`. Neighbours of one mode are joined.
fn overlay(old: impl Iterator<Item = Lock>, mut new: Lock) -> Vec<Lock> {
    let (mut result, range) = (Vec::new(), new);
    for held in old {
        let touches = held.start <= range.last.saturating_add(1)
            && range.start <= held.last.saturating_add(1);
        if touches && held.mode == new.mode {
            (new.start, new.last) = (new.start.min(held.start), new.last.max(held.last));
            continue;
        }
        if held.start < range.start {
            result.push(Lock { last: held.last.min(range.start - 1), ..held });
        }
        if held.last > range.last {
            result.push(Lock { start: held.start.max(range.last + 1), ..held });
        }
    }
    result.extend((new.mode != LockMode::None).then_some(new));
    result
}

impl Sessions {
    pub(super) fn from_summary(summary: &Summary) -> Self {
        let live = summary.sessions.iter().copied().collect();
        let ended = summary.ended_sessions.iter().copied().collect();
        let mut sessions = Self { live, ended, count: summary.locks.len(), ..Self::default() };
        for held in &summary.locks {
            sessions.locks.entry(held.file).or_default().push((held.session, held.lock));
            *sessions.counts.entry(held.session).or_default() += 1;
        }
        sessions
    }

    pub fn held(&self) -> impl Iterator<Item = HeldLock> {
        self.locks.iter().flat_map(|(&file, locks)| {
            locks.iter().map(move |&(session, lock)| HeldLock { file, session, lock })
        })
    }

    /// Fails if the session has ended. `NONE` means that the caller has no session, and always passes.
    pub fn check(&self, session: SessionId) -> Result<()> {
        if session != SessionId::NONE && !self.live.contains(&session) {
            return Err(ErrorCode::SessionEnded
                .because("the lock session has ended, and its locks are lost"));
        }
        Ok(())
    }

    pub(super) fn begin(&mut self, session: SessionId) -> Result<()> {
        if session == SessionId::NONE || self.ended.contains(&session) {
            return Err(ErrorCode::Invalid.because("a lock session takes a new id that is not 0"));
        }
        if self.live.len() + self.ended.len() >= SESSIONS_MAX {
            let rule = format_args!("a cluster has at most {SESSIONS_MAX} lock sessions");
            return Err(ErrorCode::TooLarge.because(rule));
        }
        self.live.insert(session);
        Ok(())
    }

    pub(super) fn end(&mut self, session: SessionId) {
        self.ended.extend(self.live.take(&session));
    }

    pub(super) fn forget(&mut self, session: SessionId) {
        if self.ended.remove(&session) {
            self.count -= self.counts.remove(&session).unwrap_or_default();
            self.locks.retain(|_, locks| {
                locks.retain(|(holder, _)| *holder != session);
                !locks.is_empty()
            });
        }
    }

    pub(super) fn drop_locks(&mut self, session: SessionId, files: &[FileId]) {
        for file in files.iter().filter(|_| self.ended.contains(&session)) {
            let Some(locks) = self.locks.get_mut(file) else { continue };
            let dropped = locks.extract_if(.., |(holder, _)| *holder == session).count();
            if locks.is_empty() {
                self.locks.remove(file);
            }
            self.count -= dropped;
            self.counts.entry(session).and_modify(|count| *count -= dropped);
        }
    }

    /// The locks of other owners that are in the way of `wanted`.
    pub fn conflicts(
        &self,
        file: FileId,
        session: SessionId,
        wanted: &Lock,
    ) -> impl Iterator<Item = (SessionId, Lock)> {
        self.locks.get(&file).into_iter().flatten().copied().filter(move |(holder, held)| {
            (*holder, held.owner) != (session, wanted.owner) && locks_conflict(held, wanted)
        })
    }

    /// One of [`Self::conflicts`], without its owner.
    pub fn conflict(&self, file: FileId, session: SessionId, wanted: &Lock) -> Option<Lock> {
        self.conflicts(file, session, wanted).next().map(|(_, held)| Lock { owner: 0, ..held })
    }

    /// Whether the owner of `lock` holds any of that kind on the file.
    pub fn has_lock(&self, file: FileId, session: SessionId, lock: &Lock) -> bool {
        self.locks.get(&file).into_iter().flatten().any(|(holder, held)| {
            (*holder, held.owner, held.flock) == (session, lock.owner, lock.flock)
        })
    }

    pub(super) fn lock(&mut self, file: FileId, session: SessionId, wanted: Lock) -> Result<()> {
        if session == SessionId::NONE || wanted.start > wanted.last {
            return Err(
                ErrorCode::Invalid.because("a lock needs a lock session, and at least one byte")
            );
        }
        if self.conflict(file, session, &wanted).is_some() {
            return Err(
                ErrorCode::Locked.because(format_args!("file {file}: another holds a lock on it"))
            );
        }
        let is_own = |(holder, held): &&(SessionId, Lock)| {
            (*holder, held.owner, held.flock) == (session, wanted.owner, wanted.flock)
        };
        let (old, mut locks): (Vec<_>, Vec<_>) =
            self.locks.get(&file).into_iter().flatten().partition(is_own);
        let new = overlay(old.iter().map(|(_, held): &(SessionId, Lock)| *held), wanted);
        let after = |count: usize| count + new.len() - old.len();
        let (own, all) =
            (after(self.counts.get(&session).copied().unwrap_or_default()), after(self.count));
        if own > LOCKS_PER_SESSION_MAX || all > LOCKS_MAX {
            let rule = format_args!(
                "a lock session has at most {LOCKS_PER_SESSION_MAX} locks, and a cluster {LOCKS_MAX}"
            );
            return Err(ErrorCode::TooLarge.because(rule));
        }
        self.counts.insert(session, own);
        self.count = all;
        locks.extend(new.into_iter().map(|lock| (session, lock)));
        match locks.is_empty() {
            true => self.locks.remove(&file),
            false => self.locks.insert(file, locks),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_locks_match_a_table_of_bytes() {
        const BYTES: usize = 12;
        let (mut dice, mut sessions) = (fastrand::Rng::with_seed(1), Sessions::default());
        let (mut table, mut refused) = ([[LockMode::None; BYTES]; 3], 0);
        for _ in 0..5000 {
            let (who, start) = (dice.usize(..3), dice.usize(..BYTES));
            let range = start..=dice.usize(start..BYTES);
            let mode = [LockMode::None, LockMode::Shared, LockMode::Exclusive][dice.usize(..3)];
            let others =
                (0..3).filter(|it| *it != who).flat_map(|it| table[it][range.clone()].to_vec());
            let is_free = mode == LockMode::None
                || others
                    .into_iter()
                    .all(|it| it == LockMode::None || [it, mode] == [LockMode::Shared; 2]);
            let lock =
                Lock { mode, start: start as u64, last: *range.end() as u64, ..Lock::default() };
            assert_eq!(sessions.lock(FileId(1), SessionId(who as u64 + 1), lock).is_ok(), is_free);
            if is_free {
                table[who][range].fill(mode)
            } else {
                refused += 1
            }

            let mut found = [[LockMode::None; BYTES]; 3];
            for HeldLock { session, lock, .. } in sessions.held() {
                found[session.0 as usize - 1][lock.start as usize..=lock.last as usize]
                    .fill(lock.mode);
            }
            let runs = table
                .iter()
                .flat_map(|it| it.chunk_by(PartialEq::eq))
                .filter(|it| it[0] != LockMode::None);
            assert_eq!((found, sessions.count), (table, runs.count()));
        }
        assert!(refused > 500);
    }
}
