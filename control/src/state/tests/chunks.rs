//! How chunks are added, opened, closed and cut.

use gfs_schema::ErrorCode::{Busy, Invalid, IsDirectory, LayoutChanged, TooLarge};
use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::{Action, AddChunk, SetChunk, Truncate};
use gfs_schema::{ChunkHandle, DiskId, FileId, Result, Serial, Version};

use super::{CHUNK_BYTES, Driver, refusal};
use crate::state::{ROOT, TRUNCATED_KEEP_MS};

fn with_file() -> (Driver, FileId) {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    (driver, file)
}

fn layout(driver: &Driver, file: FileId) -> Vec<(u64, u64)> {
    let extents = driver.state.node(file).unwrap().extents();
    extents.iter().map(|extent| (extent.start, extent.span)).collect()
}

fn truncate(driver: &mut Driver, file: FileId, size: u64) -> Result<FileId> {
    driver.act(Action::Truncate(Truncate { file, size }))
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
    assert_eq!(layout(&driver, file), [(0, 60), (60, 100)]);
    assert_eq!(
        [first, second].map(|handle| driver.state.chunk(handle).unwrap().sealed),
        [true, false]
    );
}

#[test]
fn a_chunk_in_a_hole_takes_no_appends() {
    let (mut driver, file) = with_file();
    truncate(&mut driver, file, 1000).unwrap();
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
    assert_eq!(driver.state.node(file).unwrap().extents()[0].handle, next);
    assert_ne!(driver.state.chunk(empty).unwrap().file, file);
}

#[test]
fn truncated_bytes_never_come_back() {
    let (mut driver, file) = with_file();
    let handle = driver.add_closed(file, 0, 100);
    truncate(&mut driver, file, 30).unwrap();
    // Replicas still hold the bytes that were cut, and report them.
    driver.act(Action::SetChunk(driver.closing(handle, 100))).unwrap();
    assert_eq!(driver.state.size(file), 30);
    truncate(&mut driver, file, 90).unwrap();
    assert_eq!((layout(&driver, file), driver.state.size(file)), (vec![(0, 30)], 90));
    assert_eq!(driver.state.node(file).unwrap().truncations(), 2);
}

#[test]
fn truncation_waits_for_open_chunks_and_keeps_the_dropped_ones_for_a_while() {
    let (mut driver, file) = with_file();
    driver.add_closed(file, 0, 100);
    let tail = driver.add(file, 100).unwrap();
    assert_eq!(refusal(truncate(&mut driver, file, 100)), Busy);
    assert_eq!(refusal(truncate(&mut driver, file, 5000)), Busy);
    driver.act(Action::SetChunk(driver.closing(tail, 50))).unwrap();
    truncate(&mut driver, file, 100).unwrap();
    assert_eq!(layout(&driver, file), [(0, 100)]);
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
    assert_eq!(refusal(truncate(&mut driver, file, FILE_BYTES_MAX + 1)), TooLarge);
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
