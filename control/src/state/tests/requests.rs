//! Request ids, eras and checkpoints.

use gfs_schema::DiskId;
use gfs_schema::ErrorCode::{Busy, Corrupt, Exists, NotLeader, UnknownOutcome};
use gfs_schema::common::Mark;
use gfs_schema::log::{Action, Command, KnownDisk, Truncate};
use gfs_schema::master::{CloneLimits, RequestId};

use super::{Driver, create, refusal};
use crate::state::{REPLIES_MAX, ROOT, State, keys};

fn id(sequence: u64, since: u64) -> Option<RequestId> {
    Some(RequestId { client: 9, sequence, since })
}

#[test]
fn a_repeated_request_gets_its_first_reply_and_has_no_effect() {
    let mut driver = Driver::new();
    let action = Action::Change(create("/f"));
    let first = [1, 2].map(|sequence| driver.send(id(sequence, 0), action.clone()));
    assert!(first[0].is_ok());
    assert_eq!(refusal(first[1].clone()), Exists);
    driver.remove("/f", true);
    assert_eq!([1, 2].map(|sequence| driver.send(id(sequence, 0), action.clone())), first);
    assert_eq!(driver.state.counts().files, 0);
}

#[test]
fn a_refusal_that_invites_a_retry_is_not_remembered() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    let handle = driver.add(file, 0).unwrap();
    let truncate = Action::Truncate(Truncate { file, size: 0 });
    assert_eq!(refusal(driver.send(id(1, 0), truncate.clone())), Busy);
    driver.act(Action::SetChunk(driver.closing(handle, 5))).unwrap();
    assert!(driver.send(id(1, 0), truncate).is_ok());
}

#[test]
fn a_request_that_may_have_been_forgotten_is_not_carried_out_again() {
    let mut driver = Driver::new();
    let since = driver.state.position();
    for sequence in 0..=REPLIES_MAX as u64 {
        driver.send(id(sequence, since), Action::Reserve(1)).unwrap();
    }
    driver.assert_survives_a_checkpoint();
    let end = driver.state.numbers_end();
    assert_eq!(refusal(driver.send(id(0, since), Action::Reserve(1))), UnknownOutcome);
    assert_eq!(driver.send(id(1, since), Action::Reserve(1)).unwrap().reserved, 2..3);
    let fresh = driver.send(id(u64::MAX, since + 1), Action::Reserve(1));
    assert_eq!(fresh.unwrap().reserved, end..end + 1);
}

#[test]
fn a_command_of_an_earlier_leader_is_refused() {
    let mut driver = Driver::new();
    let era = driver.state.mark().era;
    driver.act(Action::BeginEra(8)).unwrap();
    let late = Command { era, clock_ms: 99, action: Action::Reserve(1), ..Command::default() };
    assert_eq!(refusal(driver.state.apply(driver.state.position() + 1, &late)), NotLeader);
    assert_eq!((driver.state.numbers_end(), driver.state.clock_ms()), (1, 0));
}

#[test]
fn an_old_copy_never_contains_the_marks_that_it_missed_however_far_it_goes() {
    let (mut real, mut copy) = (Driver::new(), Driver::new());
    let shared = real.state.mark();
    real.create("/f");
    let missed = real.state.mark();
    real.act(Action::BeginEra(8)).unwrap();
    // Raft's own entries take the positions in between.
    let begin = Command { action: Action::BeginEra(9), ..Command::default() };
    copy.state.apply(missed.index + 1, &begin).unwrap();
    copy.mkdir("/a");
    copy.mkdir("/b");
    let marks = [Mark::default(), shared, missed, real.state.mark()];
    assert_eq!(marks.map(|mark| real.state.contains(mark)), [true; 4]);
    assert_eq!(marks.map(|mark| copy.state.contains(mark)), [true, true, false, false]);
}

#[test]
fn a_large_state_survives_a_checkpoint() {
    let mut driver = Driver::new();
    for number in 0..2500 {
        let action = Action::Change(create(&format!("/{}", number % 2400)));
        if let Ok(applied) = driver.send(id(number, 0), action) {
            driver.add(applied.node, number).unwrap();
        }
    }
    let disk = KnownDisk { id: DiskId(1), rack: "r".into(), draining: true, ..Default::default() };
    driver.act(Action::SetDisk(disk)).unwrap();
    driver.act(Action::LimitClones(CloneLimits::default())).unwrap();
    driver.assert_survives_a_checkpoint();
}

#[test]
fn a_table_without_its_summary_its_root_or_an_open_chunk_is_refused() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    let handle = driver.add(file, 0).unwrap();
    for key in [keys::SUMMARY.to_vec(), keys::node(ROOT), keys::chunk(handle)] {
        let mut table = driver.state.table_mut().clone();
        table.delete(&key);
        assert_eq!(refusal(State::from_table(table).map(drop)), Corrupt);
    }
}
