//! Lock sessions, and the advisory locks that they hold.

use std::collections::{BTreeMap, BTreeSet};

use gfs_schema::checkpoint::{HeldLock, Summary};
use gfs_schema::limits::{
    LOCKS_AT_LEVEL_1_MAX, LOCKS_MAX, LOCKS_PER_CALLER_MAX, LOCKS_PER_FILE_MAX, LOCKS_PER_USER_MAX,
    SESSIONS_MAX,
};
use gfs_schema::master::{Lock, LockMode};
use gfs_schema::{ErrorCode, FileId, Result, SessionId};

#[derive(Debug, Default)]
pub struct Sessions {
    pub live: BTreeSet<SessionId>,
    /// They keep their locks until they are fenced.
    pub ended: BTreeSet<SessionId>,
    locks: BTreeMap<FileId, Vec<Held>>,
    /// The files that each session has locks on.
    files: BTreeSet<(SessionId, FileId)>,
    /// Those whose locks the table does not have as they are here.
    changed: BTreeSet<(SessionId, FileId)>,
    by_caller: BTreeMap<(SessionId, u32), usize>,
    by_user: BTreeMap<u32, usize>,
    count: usize,
}

/// A lock, and the user that it counts against.
#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    pub session: SessionId,
    pub user: u32,
    pub lock: Lock,
}

impl Held {
    fn has_owner_of(&self, session: SessionId, lock: &Lock) -> bool {
        (self.session, self.lock.owner, self.lock.flock) == (session, lock.owner, lock.flock)
    }
}

fn count_down<K: Ord>(counts: &mut BTreeMap<K, usize>, key: K) {
    match counts[&key] {
        1 => counts.remove(&key),
        count => counts.insert(key, count - 1),
    };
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
        let mut sessions = Self { live, ended, ..Self::default() };
        for &HeldLock { file, session, lock } in &summary.locks {
            sessions.add(file, Held { session, user: 0, lock });
        }
        sessions
    }

    pub(super) fn held(&self) -> impl Iterator<Item = HeldLock> {
        self.locks.iter().flat_map(|(&file, locks)| {
            locks.iter().map(move |&Held { session, lock, .. }| HeldLock { file, session, lock })
        })
    }

    fn of_file(&self, file: FileId) -> impl Iterator<Item = Held> {
        self.locks.get(&file).into_iter().flatten().copied()
    }

    pub(super) fn on(&self, file: FileId, session: SessionId) -> impl Iterator<Item = Held> {
        self.of_file(file).filter(move |it| it.session == session)
    }

    pub fn files_locked_by(&self, session: SessionId) -> impl Iterator<Item = FileId> {
        self.files.range((session, FileId(0))..=(session, FileId(u64::MAX))).map(|it| it.1)
    }

    pub(super) fn mark_all_changed(&mut self) {
        self.changed = self.files.clone();
    }

    pub(super) fn take_changed(&mut self) -> BTreeSet<(SessionId, FileId)> {
        std::mem::take(&mut self.changed)
    }

    pub(super) fn add(&mut self, file: FileId, held: Held) {
        // Most files have one lock.
        self.locks.entry(file).or_insert_with(|| Vec::with_capacity(1)).push(held);
        self.files.insert((held.session, file));
        *self.by_caller.entry((held.session, held.user)).or_default() += 1;
        *self.by_user.entry(held.user).or_default() += 1;
        self.count += 1;
    }

    /// Takes away those of a session's locks on a file that are `unwanted`.
    fn remove(&mut self, file: FileId, session: SessionId, unwanted: impl Fn(&Held) -> bool) {
        let Some(locks) = self.locks.get_mut(&file) else { return };
        for held in locks.extract_if(.., |it| it.session == session && unwanted(it)) {
            count_down(&mut self.by_caller, (session, held.user));
            count_down(&mut self.by_user, held.user);
            self.count -= 1;
            self.changed.insert((session, file));
        }
        if locks.iter().all(|it| it.session != session) {
            self.files.remove(&(session, file));
        }
        if locks.is_empty() {
            self.locks.remove(&file);
        }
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
        self.drop_locks(session, &Vec::from_iter(self.files_locked_by(session)));
        self.ended.remove(&session);
    }

    pub(super) fn drop_locks(&mut self, session: SessionId, files: &[FileId]) {
        if self.ended.contains(&session) {
            files.iter().for_each(|file| self.remove(*file, session, |_| true));
        }
    }

    /// The locks of other owners that are in the way of `wanted`.
    pub fn conflicts(
        &self,
        file: FileId,
        session: SessionId,
        wanted: &Lock,
    ) -> impl Iterator<Item = (SessionId, Lock)> {
        self.of_file(file).map(|it| (it.session, it.lock)).filter(move |(holder, held)| {
            (*holder, held.owner) != (session, wanted.owner) && locks_conflict(held, wanted)
        })
    }

    /// One of [`Self::conflicts`], without its owner.
    pub fn conflict(&self, file: FileId, session: SessionId, wanted: &Lock) -> Option<Lock> {
        self.conflicts(file, session, wanted).next().map(|(_, held)| Lock { owner: 0, ..held })
    }

    /// Whether the owner of `lock` holds any of that kind on the file.
    pub fn has_lock(&self, file: FileId, session: SessionId, lock: &Lock) -> bool {
        self.of_file(file).any(|held| held.has_owner_of(session, lock))
    }

    pub(super) fn lock(&mut self, file: FileId, request: Held, level: u32) -> Result<()> {
        let Held { session, lock: wanted, .. } = request;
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
        let is_own = |held: &Held| held.has_owner_of(session, &wanted);
        let old: Vec<Lock> = self.of_file(file).filter(is_own).map(|held| held.lock).collect();
        let new = overlay(old.iter().copied(), wanted);
        if new.len() > old.len() {
            self.check_limits(file, request, new.len() - old.len(), level)?;
        }
        self.remove(file, session, is_own);
        for lock in new {
            self.add(file, Held { lock, ..request });
            self.changed.insert((session, file));
        }
        Ok(())
    }

    /// Whether the caller may have `more` locks on the file.
    fn check_limits(&self, file: FileId, caller: Held, more: usize, level: u32) -> Result<()> {
        let [all_max, own_max] =
            if level < 2 { LOCKS_AT_LEVEL_1_MAX } else { [LOCKS_MAX, LOCKS_PER_CALLER_MAX] };
        let own = self.by_caller.get(&(caller.session, caller.user)).copied();
        let of_user = self.by_user.get(&caller.user).copied().filter(|_| caller.user != 0);
        let limits = [
            ("a user in one lock session", own.unwrap_or(0), own_max),
            ("a user", of_user.unwrap_or(0), LOCKS_PER_USER_MAX),
            ("a file", self.locks.get(&file).map_or(0, Vec::len), LOCKS_PER_FILE_MAX),
            ("a cluster", self.count, all_max),
        ];
        match limits.into_iter().find(|(_, count, limit)| count + more > *limit) {
            Some((who, _, limit)) => {
                Err(ErrorCode::TooLarge.because(format_args!("{who} has at most {limit} locks")))
            }
            None => Ok(()),
        }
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
            let request = Held { session: SessionId(who as u64 + 1), user: 0, lock };
            assert_eq!(sessions.lock(FileId(1), request, 2).is_ok(), is_free);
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
