//! From level 2 the locks are keys of the table, so that a checkpoint's summary does not grow with them.

use gfs_schema::master::{Lock, LockMode};
use gfs_schema::{FileId, SessionId};

use super::packing::{Packer, Unpacker, flag};
use super::sessions::Held;
use super::{State, keys};

const EXCLUSIVE: u8 = 1;
const FLOCK: u8 = 2;

fn pack(locks: impl Iterator<Item = Held>) -> Vec<u8> {
    let mut out = Packer::new();
    for Held { user, lock, .. } in locks {
        out.byte(flag(EXCLUSIVE, lock.mode == LockMode::Exclusive) | flag(FLOCK, lock.flock));
        [user.into(), lock.owner, lock.start, lock.last].into_iter().for_each(|it| out.number(it));
    }
    out.0
}

fn unpack_one(session: SessionId, from: &mut Unpacker) -> Held {
    let (flags, [user, owner, start, last]) = (from.byte(), [(); 4].map(|()| from.number()));
    let mode = if flags & EXCLUSIVE != 0 { LockMode::Exclusive } else { LockMode::Shared };
    let lock = Lock { owner, mode, start, last, flock: flags & FLOCK != 0 };
    Held { session, user: user as u32, lock }
}

impl State {
    /// Stores the locks that have changed.
    pub(super) fn store_locks(&mut self) {
        if self.level < 2 {
            return drop(self.sessions.take_changed());
        }
        for (session, file) in self.sessions.take_changed() {
            let (key, value) = (keys::locks(session, file), pack(self.sessions.on(file, session)));
            if value.is_empty() { self.table.delete(&key) } else { self.table.put(&key, &value) }
        }
    }

    /// The locks move from the summary to the table as the level reaches 2.
    pub(super) fn raise_level(&mut self, level: u32) {
        if self.level < 2 {
            self.sessions.mark_all_changed();
        }
        self.level = self.level.max(level);
    }

    pub(super) fn load_locks(&mut self) {
        let first = [keys::LOCKS];
        for (key, value) in self.table.from(&first).take_while(|(key, _)| key[0] == keys::LOCKS) {
            let (session, rest) = keys::split_number(&key[1..]).expect("a stored key is whole");
            let (file, _) = keys::split_number(rest).expect("a stored key is whole");
            let mut from = Unpacker(value);
            while !from.0.is_empty() {
                self.sessions.add(FileId(file), unpack_one(SessionId(session), &mut from));
            }
        }
    }
}
