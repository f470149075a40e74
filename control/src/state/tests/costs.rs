//! What a file takes in a checkpoint, and how much one command writes.

use fastrand::Rng;
use gfs_schema::limits::CHUNK_BYTES_DEFAULT;
use gfs_schema::log::{Action, AddChunk, Command, SetChunk};
use gfs_schema::master::{Attributes, Change};
use gfs_schema::{ChunkHandle, DiskId, FileId, Serial, Version};

use super::{Driver, begin, bytes, mkdir, step};
use crate::state::State;
use crate::table::Merge;

/// Ids and handles are those of a cluster with ten million files, and the names share nothing.
#[test]
fn a_file_of_one_chunk_with_a_24_byte_name_takes_at_most_95_bytes() {
    const FILES: u64 = 20_000;
    const EARLIER: u64 = 10_000_000;
    let (mut dice, mut state) = (Rng::with_seed(1), State::new(CHUNK_BYTES_DEFAULT));
    (state.next_file, state.numbers_end) = (FileId(EARLIER), EARLIER + FILES);
    let mut act = |action| {
        let index = state.position() + 1;
        let wall_ns = 1_800_000_000_000_000_000 + index * 10_000_000;
        state.apply(index, &Command { wall_ns, action, era: 1, ..Command::default() }).unwrap().node
    };
    act(Action::BeginEra(1));
    let owned = Attributes { has_owner: true, owner: 1000, ..Attributes::default() };
    let attributes = Attributes { has_group: true, group: 1000, ..owned };
    for number in 0..FILES {
        let directory = format!("/{}", number / 1000);
        act(Action::Change(mkdir(&directory)));
        let name: String = (0..24).map(|_| dice.alphanumeric()).collect();
        let path = bytes(&format!("{directory}/{name}"));
        let file = act(Action::Change(Change::Create { path, exclusive: true, attributes }));
        let (handle, version) = (ChunkHandle(EARLIER + number), Version(EARLIER + number));
        let (span, members) = (CHUNK_BYTES_DEFAULT, vec![DiskId(1)]);
        act(Action::AddChunk(AddChunk { file, start: 0, span, handle, version, members }));
        let (serial, length) = (Serial(dice.u64(1..64)), dice.u64(..span));
        let close =
            SetChunk { handle, prior: version, version, serial, length, ..SetChunk::default() };
        act(Action::SetChunk(close));
    }
    let pieces = Merge::new(state.table_mut().freeze(), 0, Vec::new());
    let each = pieces.map(|piece| piece.len()).sum::<usize>() as f64 / FILES as f64;
    println!("{each:.1} bytes for each file");
    assert!(each <= 95.0, "{each:.1} bytes for each file");
}

/// The most keys that any one command writes in the life of a tree, and of a file, of this size.
fn most_writes(size: u64) -> u64 {
    let mut driver = Driver::new();
    driver.mkdir("/d");
    let long = driver.create("/d/long");
    for number in 0..size {
        let file = driver.create(&format!("/d/{number}"));
        driver.add_closed(file, 0, 1);
        driver.add_closed(long, number * 100, 100);
    }
    let mut most = 0;
    let mut measure = |driver: &mut Driver, action| {
        let before = driver.state.table.writes();
        let applied = driver.send(None, action).unwrap();
        most = most.max(driver.state.table.writes() - before);
        applied
    };
    let mut copy = measure(&mut driver, begin("/d", "/s"));
    while copy.pending {
        copy = measure(&mut driver, step(copy.node));
    }
    let remove = |path, purge| Change::Remove { path: bytes(path), recursive: true, purge };
    let actions = [
        Action::Change(Change::SetGoal { path: bytes("/d/long"), goal: 2 }),
        Action::Truncate(gfs_schema::log::Truncate { file: long, size: 1 }),
        Action::Change(Change::Rename { from: bytes("/d"), to: bytes("/e"), replace: false }),
        Action::Change(remove("/e", false)),
        Action::Change(Change::Undelete { path: bytes("/e"), to: bytes("/d") }),
        Action::Change(remove("/d", true)),
        Action::Change(remove("/s", true)),
    ];
    for action in actions {
        measure(&mut driver, action);
    }
    while let Some(at_ms) = driver.state.next_expiry_ms() {
        driver.clock_ms = at_ms;
        measure(&mut driver, Action::Reclaim(1));
    }
    assert_eq!(driver.state.counts().chunks, 0);
    most
}

#[test]
fn no_command_writes_more_for_a_larger_tree_or_a_longer_file() {
    assert_eq!(most_writes(1000), most_writes(10));
}
