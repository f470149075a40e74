//! Snapshots, and the chunks that they share.

use gfs_schema::ErrorCode::{Busy, Exists, LayoutChanged, NotFound};
use gfs_schema::log::{Action, ReplaceChunk, SetChunk};
use gfs_schema::master::{Change, NodeRef, RequestId};
use gfs_schema::{ChunkHandle, FileId, Serial};

use super::audit::{audit, nodes};
use super::{Driver, begin, bytes, create, put, refusal, step};
use crate::state::{COPY_KEEP_MS, REPLIES_MAX, ROOT, SNAPSHOTS_MAX, TRUNCATED_KEEP_MS};

const REQUEST: Option<RequestId> = Some(RequestId { client: 9, sequence: 1, since: 0 });

/// `/top/d` holds a file of one chunk, `f`, and two tiny ones.
fn with_tree() -> (Driver, FileId, ChunkHandle) {
    let mut driver = Driver::new();
    driver.mkdir("/top/d");
    let file = driver.create("/top/d/f");
    let handle = driver.add_closed(file, 0, 60);
    for path in ["/top/d/g", "/top/d/h"] {
        driver.change(put(path, "tiny")).unwrap();
    }
    (driver, file, handle)
}

#[test]
fn a_snapshot_waits_for_the_chunks_that_are_open_in_its_source_alone() {
    let (mut driver, file, _) = with_tree();
    let other = driver.create("/other");
    let (inside, outside) = (driver.add(file, 60).unwrap(), driver.add(other, 0).unwrap());
    let top = driver.state.resolve(b"/top").unwrap();
    assert_eq!(Vec::from_iter(driver.state.writable_under(top)), [inside]);
    assert_eq!(refusal(driver.snapshot("/top", "/s")), Busy);
    driver.rename("/top/d", "/d").unwrap();
    driver.snapshot("/top", "/s").unwrap();
    assert_eq!(driver.state.writable_under(ROOT).max(), Some(outside));
}

#[test]
fn a_source_is_frozen_until_its_snapshot_is_published() {
    let (mut driver, file, handle) = with_tree();
    let begun = driver.send(None, begin("/top/d", "/s")).unwrap();
    let opening = driver.opening(handle);
    let refusals = [
        refusal(driver.change(create("/top/d/new"))),
        refusal(driver.change(put("/top/d/g", "other"))),
        refusal(driver.truncate(file, 0)),
        refusal(driver.add(file, 60)),
        refusal(driver.act(Action::SetChunk(opening))),
        refusal(driver.rename("/top/d/f", "/f")),
        refusal(driver.rename("/top", "/moved")),
    ];
    assert_eq!(refusals, [Busy; 7]);
    driver.create("/top/beside");
    assert_eq!(refusal(driver.state.resolve(b"/s")), NotFound);
    assert_eq!(refusal(driver.state.resolve_ref(&NodeRef::Id(begun.node))), NotFound);
    driver.assert_survives_a_checkpoint();
    assert_eq!(driver.finish(None, begun), driver.state.resolve(b"/s"));
    driver.create("/top/d/new");
    assert_eq!(driver.state.tiny_bytes(driver.state.resolve(b"/s/h").unwrap()), b"tiny");
}

#[test]
fn an_unfinished_snapshot_leaves_nothing_once_its_leader_or_its_time_is_gone() {
    for ending in [Action::BeginEra(8), Action::Reclaim(1)] {
        let (mut driver, file, handle) = with_tree();
        let count = nodes(&driver.state).len();
        let copy = driver.send(REQUEST, begin("/top/d", "/s")).unwrap().node;
        driver.send(REQUEST, step(copy)).unwrap();
        assert_eq!(driver.state.sharers(handle).count(), 2);
        driver.clock_ms = COPY_KEEP_MS;
        driver.act(ending).unwrap();
        assert_eq!(refusal(driver.send(REQUEST, step(copy))), Busy);
        driver.reclaim_at(COPY_KEEP_MS, 100);
        assert_eq!(Vec::from_iter(driver.state.sharers(handle)), [file]);
        assert_eq!(nodes(&driver.state).len(), count);
        let again = driver.send(REQUEST, begin("/top/d", "/s")).unwrap();
        assert_eq!(driver.finish(REQUEST, again), driver.state.resolve(b"/s"));
    }
}

#[test]
fn a_snapshot_that_is_asked_for_twice_at_once_is_taken_once() {
    let (mut driver, ..) = with_tree();
    let [first, second] = [(); 2].map(|()| driver.send(REQUEST, begin("/top", "/s")).unwrap());
    let copy = driver.finish(REQUEST, first).unwrap();
    assert_eq!(driver.finish(REQUEST, second), Ok(copy));
    driver.remove("/top", true);
    assert_eq!(driver.send(REQUEST, begin("/top", "/s")).unwrap().node, copy);
    audit(&driver.state);
}

#[test]
fn a_long_snapshot_outlasts_the_memory_of_replies() {
    let (mut driver, ..) = with_tree();
    let begun = driver.send(REQUEST, begin("/top", "/s")).unwrap();
    for sequence in 0..REPLIES_MAX as u64 + 2 {
        let other = RequestId { client: 1, sequence, since: driver.state.position() };
        driver.send(Some(other), Action::Reserve(1)).unwrap();
        if sequence == 100 {
            driver.send(REQUEST, step(begun.node)).unwrap();
        }
    }
    assert_eq!(driver.finish(REQUEST, begun), driver.state.resolve(b"/s"));
}

#[test]
fn a_snapshot_whose_name_was_taken_meanwhile_fails_and_thaws_its_source() {
    let (mut driver, ..) = with_tree();
    let begun = driver.send(None, begin("/top", "/s")).unwrap();
    driver.create("/s");
    assert_eq!(refusal(driver.finish(None, begun)), Exists);
    driver.create("/top/new");
}

#[test]
fn snapshots_into_their_own_source_take_turns_and_their_number_is_bounded() {
    let (mut driver, ..) = with_tree();
    let begun = driver.send(None, begin("/", "/one")).unwrap();
    assert_eq!(refusal(driver.snapshot("/", "/two")), Busy);
    driver.finish(None, begun).unwrap();
    driver.snapshot("/", "/two").unwrap();
    assert!(driver.state.resolve(b"/two/one/top/d/f").is_ok());
    assert_eq!(refusal(driver.state.resolve(b"/one/one")), NotFound);
    for _ in 0..SNAPSHOTS_MAX {
        driver.send(None, begin("/top", "/s")).unwrap();
    }
    assert_eq!(refusal(driver.snapshot("/top", "/s")), Busy);
}

#[test]
fn a_shared_chunk_has_the_highest_goal_and_lasts_while_any_file_has_it() {
    let (mut driver, file, handle) = with_tree();
    let copy = driver.snapshot("/top/d/f", "/s").unwrap();
    driver.change(Change::SetGoal { path: bytes("/s"), goal: 5 }).unwrap();
    driver.change(Change::SetGoal { path: bytes("/top/d/f"), goal: 1 }).unwrap();
    assert_eq!(driver.state.chunk(handle).unwrap().goal(), 5);
    driver.truncate(file, 10).unwrap();
    assert_eq!((driver.layout(copy), driver.state.size(copy)), (vec![(0, 100)], 60));
    driver.remove("/s", true);
    driver.reclaim_at(0, 100);
    let chunk = driver.state.chunk(handle).unwrap();
    assert!(chunk.goal() == 1 && chunk.shared && driver.state.is_chunk_live(handle));
    driver.remove("/top", true);
    assert!(!driver.state.is_chunk_live(handle));
    driver.reclaim_at(0, 100);
    assert_eq!(driver.state.chunk(handle), None);
}

#[test]
fn a_shared_chunk_is_written_only_by_replacing_it() {
    let (mut driver, file, old) = with_tree();
    let copy = driver.snapshot("/top/d/f", "/s").unwrap();
    let opening = SetChunk { length: 90, ..driver.opening(old) };
    assert_eq!(refusal(driver.act(Action::SetChunk(opening))), LayoutChanged);
    driver.act(Action::SetChunk(driver.closing(old, 90))).unwrap();
    assert_eq!(driver.state.chunk(old).map(|it| (it.length, it.sealed)), Some((60, true)));

    let [first, second] = [(); 2].map(|()| ReplaceChunk {
        old,
        chunk: driver.new_chunk(file, 0, 100),
        serial: Serial(1),
    });
    let new = first.chunk.handle;
    driver.act(Action::ReplaceChunk(first)).unwrap();
    assert_eq!(refusal(driver.act(Action::ReplaceChunk(second))), LayoutChanged);
    driver.act(Action::SetChunk(driver.closing(new, 80))).unwrap();
    let of = |id| driver.state.node(id).map(|node| (node.size, node.truncations));
    assert_eq!([of(file), of(copy)], [Some((80, 1)), Some((60, 0))]);
    driver.reclaim_at(TRUNCATED_KEEP_MS, 100);
    assert_eq!(Vec::from_iter(driver.state.sharers(old)), [copy]);
}
