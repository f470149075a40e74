//! How chunks are added, opened, closed and cut.

use gfs_schema::ErrorCode::{Busy, Invalid, IsDirectory, LayoutChanged, TooLarge};
use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::{Action, AddChunk, SetChunk};
use gfs_schema::master::Change;
use gfs_schema::{ChunkHandle, DiskId, FileId, Serial, Version};

use super::{CHUNK_BYTES, Driver, bytes, refusal};
use crate::state::{ROOT, TRUNCATED_KEEP_MS};

fn with_file() -> (Driver, FileId) {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    (driver, file)
}

#[test]
fn the_next_chunk_starts_where_a_closed_one_ends() {
    let (mut driver, file) = with_file();
    let first = driver.add(file, 0).unwrap();
    assert_eq!(refusal(driver.add(file, 60)), LayoutChanged);
    driver.act(Action::SetChunk(driver.closing(first, 60))).unwrap();
    assert_eq!(refusal(driver.add(file, 59)), LayoutChanged);
    let second = driver.add(file, 60).unwrap();
    assert_eq!(refusal(driver.add(file, 60)), LayoutChanged);
    assert_eq!(driver.layout(file), [(0, 60), (60, 100)]);
    assert_eq!(
        [first, second].map(|handle| driver.state.chunk(handle).unwrap().sealed),
        [true, false]
    );
}

#[test]
fn a_chunk_in_a_hole_takes_no_appends() {
    let (mut driver, file) = with_file();
    driver.truncate(file, 1000).unwrap();
    let handle = driver.add(file, 200).unwrap();
    assert!(driver.state.chunk(handle).unwrap().sealed);
    assert_eq!(refusal(driver.add(file, 101)), LayoutChanged);
    assert_eq!(driver.state.size(file), 1000);
}

#[test]
fn an_empty_sealed_chunk_gives_way_to_the_next() {
    let (mut driver, file) = with_file();
    let empty = driver.add_closed(file, 0, 0);
    assert_eq!(refusal(driver.add(file, 0)), LayoutChanged);
    driver.act(Action::SetChunk(SetChunk { sealed: true, ..driver.closing(empty, 0) })).unwrap();
    let next = driver.add(file, 0).unwrap();
    assert_eq!(driver.state.last_extent(file).unwrap().handle, next);
    assert_ne!(driver.state.chunk(empty).unwrap().file, file);
}

#[test]
fn truncated_bytes_never_come_back() {
    let (mut driver, file) = with_file();
    let handle = driver.add_closed(file, 0, 100);
    driver.truncate(file, 30).unwrap();
    // Replicas still hold the bytes that were cut, and report them.
    driver.act(Action::SetChunk(driver.closing(handle, 100))).unwrap();
    assert_eq!(driver.state.size(file), 30);
    driver.truncate(file, 90).unwrap();
    assert_eq!((driver.layout(file), driver.state.size(file)), (vec![(0, 30)], 90));
    assert_eq!(driver.state.node(file).unwrap().truncations, 2);
}

#[test]
fn truncation_waits_for_open_chunks_and_keeps_the_dropped_ones_for_a_while() {
    let (mut driver, file) = with_file();
    driver.add_closed(file, 0, 100);
    let tail = driver.add(file, 100).unwrap();
    assert_eq!(refusal(driver.truncate(file, 100)), Busy);
    assert_eq!(refusal(driver.truncate(file, 5000)), Busy);
    driver.act(Action::SetChunk(driver.closing(tail, 50))).unwrap();
    driver.truncate(file, 100).unwrap();
    assert_eq!(driver.layout(file), [(0, 100)]);
    driver.reclaim_at(TRUNCATED_KEEP_MS - 1, 100);
    let kept = driver.state.chunk(tail).unwrap();
    assert!(kept.sealed && !driver.state.is_live(kept.file));
    assert_eq!((driver.state.counts().files, driver.state.counts().trash_entries), (1, 0));
    driver.reclaim_at(TRUNCATED_KEEP_MS, 100);
    assert!(driver.state.chunk(tail).is_none());
}

#[test]
fn a_chunk_never_goes_back_in_version_or_serial() {
    let (mut driver, file) = with_file();
    let handle = driver.add_closed(file, 0, 10);
    let (close, members) = (driver.closing(handle, 10), vec![DiskId(1)]);
    let wrong = [
        (Busy, SetChunk { prior: Version(1), ..close.clone() }),
        (Invalid, SetChunk { version: Version(1), ..close.clone() }),
        (Invalid, SetChunk { version: Version(driver.state.numbers_end()), ..close.clone() }),
        (Invalid, SetChunk { serial: Serial::NONE, ..close.clone() }),
        (Invalid, SetChunk { members, ..close }),
    ];
    for (code, set) in wrong {
        assert_eq!(refusal(driver.act(Action::SetChunk(set))), code);
    }
}

#[test]
fn a_new_chunk_must_keep_the_limits() {
    let (mut driver, file) = with_file();
    let used = driver.add_closed(file, 0, 100);
    let add = driver.new_chunk(file, 100, CHUNK_BYTES);
    let wrong = [
        (IsDirectory, AddChunk { file: ROOT, ..add.clone() }),
        (Invalid, AddChunk { span: 0, ..add.clone() }),
        (Invalid, AddChunk { span: CHUNK_BYTES + 1, ..add.clone() }),
        (Invalid, AddChunk { handle: used, ..add.clone() }),
        (Invalid, AddChunk { handle: ChunkHandle::MAX, ..add.clone() }),
        (Invalid, AddChunk { members: vec![], ..add.clone() }),
        (Invalid, AddChunk { members: vec![DiskId(1); 2], ..add.clone() }),
        (TooLarge, AddChunk { start: u64::MAX, ..add }),
    ];
    for (code, add) in wrong {
        assert_eq!(refusal(driver.act(Action::AddChunk(add))), code);
    }
    assert_eq!(refusal(driver.truncate(file, FILE_BYTES_MAX + 1)), TooLarge);
}

#[test]
fn a_chunk_whose_members_are_all_forgotten_stays_open() {
    let (mut driver, file) = with_file();
    let handle = driver.add(file, 0).unwrap();
    for disk in [1, 2] {
        driver.act(Action::ForgetDisk(DiskId(disk))).unwrap();
    }
    let chunk = driver.state.chunk(handle).unwrap();
    assert!(chunk.open && chunk.members.is_empty());
}

#[test]
fn a_long_truncation_shows_at_once_and_sets_its_chunks_aside_in_steps() {
    let (mut driver, file) = with_file();
    let handles: Vec<_> = (0..10).map(|place| driver.add_closed(file, place * 100, 100)).collect();
    driver.truncate(file, 150).unwrap();
    assert_eq!((driver.layout(file), driver.state.size(file)), (vec![(0, 100), (100, 50)], 150));
    assert_eq!(driver.state.extents_from(file, 500).next(), None);
    assert!(driver.state.chunk(handles[9]).unwrap().sealed);
    assert_eq!(refusal(driver.add(file, 150)), Busy);
    let copy = driver.snapshot("/f", "/copy").unwrap();
    assert_eq!(driver.layout(copy), driver.layout(file));
    while driver.state.next_expiry_ms() == Some(0) {
        driver.reclaim_at(0, 1);
    }
    driver.add(file, 150).unwrap();
    assert_eq!(driver.state.node(file).unwrap().chunk_count, 3);
    assert!(handles[2..].iter().all(|handle| !driver.state.is_chunk_live(*handle)));
}

#[test]
fn a_new_goal_reaches_every_chunk_of_a_long_file_in_steps() {
    let (mut driver, file) = with_file();
    let handles: Vec<_> = (0..10).map(|place| driver.add_closed(file, place * 100, 100)).collect();
    driver.state.take_touched();
    driver.change(Change::SetGoal { path: bytes("/f"), goal: 5 }).unwrap();
    while driver.state.next_expiry_ms().is_some() {
        driver.reclaim_at(0, 3);
    }
    assert!(handles.iter().all(|handle| driver.state.chunk(*handle).unwrap().goal() == 5));
    assert_eq!(Vec::from_iter(driver.state.take_touched()), handles);
}
