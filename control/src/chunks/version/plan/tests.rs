use gfs_schema::Version;
use gfs_schema::replica::Trust;

use super::*;
use crate::fleet::cluster;

const VERSION: Version = Version(5);

fn ids<const N: usize>(ids: [u64; N]) -> Vec<DiskId> {
    ids.map(DiskId).to_vec()
}

/// The planner of a chunk that is open on disks 1, 2 and 3, with 1 as its primary.
fn reopening(unwanted: Vec<DiskId>) -> Planner {
    let record =
        ChunkRecord { version: VERSION, open: true, members: ids([1, 2, 3]), ..Default::default() };
    let purpose = Purpose::Open { unwanted, last_primary: DiskId(1) };
    Planner::new(ChunkHandle(1), record, purpose, 2, DiskId(3))
}

fn at(disk: u64, serial: u64) -> (DiskId, ReplicaState) {
    let (serial, trust) = (Serial(serial), Trust::Whole);
    (DiskId(disk), ReplicaState { version: VERSION, serial, trust, ..Default::default() })
}

fn damaged((disk, state): (DiskId, ReplicaState)) -> (DiskId, ReplicaState) {
    (disk, ReplicaState { damaged: true, ..state })
}

/// In a cluster of this many servers.
fn plan(planner: &Planner, fenced: &Fenced, servers: usize) -> Result<Plan> {
    let all = [("a", "", 1), ("b", "", 1), ("c", "", 1), ("d", "", 1)];
    planner.plan(fenced, &[], &cluster(&all[..servers]), &mut |_| 0)
}

fn failure() -> Error {
    ErrorCode::Io.because("the disk failed")
}

#[test]
fn a_member_that_lacks_the_last_batch_catches_up_and_one_further_back_leaves() {
    let plan = plan(&reopening(ids([])), &vec![at(1, 8), at(2, 7), at(3, 6)], 3).unwrap();
    let (sources, ready, behind) = (ids([1]), ids([1]), ids([2]));
    assert_eq!(plan, Plan { serial: Serial(8), sources, ready, behind, newcomers: ids([]) });
}

#[test]
fn the_last_batch_is_dropped_only_after_a_member_has_failed_to_take_it() {
    let (mut planner, fenced) = (reopening(ids([])), vec![at(1, 8), at(2, 7), at(3, 7)]);
    let first = plan(&planner, &fenced, 3).unwrap();
    assert_eq!(first.serial, Serial(8));
    planner.rule_out(DiskId(2), failure());
    planner.note_failed_catch_up(&first);
    let second = plan(&planner, &fenced, 3).unwrap();
    assert_eq!((second.serial, second.ready), (Serial(7), ids([2, 3])));
}

#[test]
fn an_unwanted_member_is_replaced_if_another_disk_can_be_had() {
    let (mut planner, fenced) = (reopening(ids([2])), vec![at(1, 8), at(2, 8)]);
    planner.rule_out(DiskId(3), failure());
    let with_spare = plan(&planner, &fenced, 4).unwrap();
    assert_eq!((with_spare.ready, with_spare.newcomers), (ids([1]), ids([4])));
    let without = plan(&planner, &fenced, 3).unwrap();
    assert_eq!((without.ready, without.newcomers), (ids([1, 2]), ids([])));
}

#[test]
fn damaged_replicas_never_make_a_silent_member_stale() {
    let fenced = vec![damaged(at(1, 8)), damaged(at(2, 8))];
    let refusal = plan(&reopening(ids([])), &fenced, 4).unwrap_err();
    assert!(refusal.message.contains(&format!("disk {} may have", DiskId(3))), "{refusal}");
}

#[test]
fn only_the_suspect_is_not_waited_for_and_neither_it_nor_the_last_primary_leads() {
    let planner = reopening(ids([]));
    assert!(planner.can_do_without(&ids([3]), &vec![at(1, 8), at(2, 8)]));
    assert!(!planner.can_do_without(&ids([2]), &vec![at(1, 8), at(3, 8)]));
    assert!(!planner.can_do_without(&ids([3]), &vec![at(1, 8)]));
    for draw in 0..3 {
        assert_eq!(
            planner.members(&vec![at(1, 8), at(2, 8), at(3, 8)], &mut |_| draw)[0],
            DiskId(2)
        );
    }
}
