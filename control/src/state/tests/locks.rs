//! The limits on locks, and how they are stored.

use gfs_schema::SessionId;
use gfs_schema::common::User;
use gfs_schema::limits::{LOCKS_MAX, LOCKS_PER_CALLER_MAX, LOCKS_PER_USER_MAX};
use gfs_schema::master::{Lock, LockMode};

use super::*;
use crate::state::sessions::{Held, Sessions};

const LOCK: Lock = Lock { owner: 1, mode: LockMode::Exclusive, start: 2, last: 3, flock: false };

/// Takes locks on new files until one is refused, and returns how many it got.
fn fill(sessions: &mut Sessions, (session, user): (u64, u32), level: u32) -> usize {
    let held = Held { session: SessionId(session), user, lock: LOCK };
    let files = (0..).map(|number| FileId(session << 40 | u64::from(user) << 20 | number));
    files.take_while(|file| sessions.lock(*file, held, level).is_ok()).count()
}

#[test]
fn no_caller_and_no_user_can_take_all_of_a_cluster_s_million_locks() {
    let mut sessions = Sessions::default();
    assert_eq!(fill(&mut sessions, (1, 1000), 2), LOCKS_PER_CALLER_MAX);
    let more: usize = (2..40).map(|session| fill(&mut sessions, (session, 1000), 2)).sum();
    assert_eq!(LOCKS_PER_CALLER_MAX + more, LOCKS_PER_USER_MAX);
    let of_root: usize = (1..100).map(|session| fill(&mut sessions, (session, 0), 2)).sum();
    assert_eq!((LOCKS_PER_USER_MAX + of_root, LOCKS_MAX), (1 << 20, 1 << 20));
}

#[test]
fn level_1_keeps_the_limits_of_the_first_release() {
    let mut sessions = Sessions::default();
    let counts = [1, 2, 3, 4, 5].map(|session| fill(&mut sessions, (session, 0), 1));
    assert_eq!(counts, [4096, 4096, 4096, 4096, 0]);
}

#[test]
fn locks_move_into_the_table_with_level_2_and_leave_it_with_their_session() {
    let (mut driver, session) = (Driver::at_level_1(), SessionId(9));
    let files = ["/early", "/late"].map(|path| driver.create(path));
    driver.change(Change::BeginSession { session }).unwrap();
    let lock = |driver: &mut Driver, file| {
        let user = Some(User { id: 1000, session, ..User::default() });
        let (action, era) =
            (Action::Change(Change::Lock { file, lock: LOCK }), driver.state.mark().era);
        let command = Command { action, era, user, ..Command::default() };
        driver.state.apply(driver.state.position() + 1, &command).unwrap();
    };
    let stored = |state: &State| state.table.from(b"l").filter(|(key, _)| key[0] == b'l').count();
    lock(&mut driver, files[0]);
    assert_eq!((driver.state.summary().locks.len(), stored(&driver.state)), (1, 0));
    driver.act(Action::RaiseLevel(2)).unwrap();
    lock(&mut driver, files[1]);
    assert_eq!((driver.state.summary().locks.len(), stored(&driver.state)), (0, 2));

    driver.state = State::from_table(driver.state.table_mut().clone()).unwrap();
    let held = files.map(|file| driver.state.sessions().on(file, session).next().unwrap());
    assert_eq!(held.map(|it| (it.user, it.lock)), [(0, LOCK), (1000, LOCK)]);
    driver.change(Change::EndSession { session }).unwrap();
    driver.act(Action::ForgetSession(session)).unwrap();
    assert_eq!((driver.state.sessions().held().count(), stored(&driver.state)), (0, 0));
}
