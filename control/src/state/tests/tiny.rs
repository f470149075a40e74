//! Files that live in the metadata.

use gfs_schema::ErrorCode::{LayoutChanged, TooLarge};
use gfs_schema::log::{Action, MoveTiny};
use gfs_schema::{FileId, Result, Serial};

use super::{CHUNK_BYTES, Driver, bytes, put, refusal};

fn move_tiny(driver: &mut Driver, file: FileId, data: &str) -> Result<FileId> {
    let chunk = driver.new_chunk(file, 0, CHUNK_BYTES);
    driver.act(Action::MoveTiny(MoveTiny { data: bytes(data), chunk, serial: Serial::NONE }))
}

#[test]
fn a_tiny_file_is_written_and_cut_within_a_quarter_of_a_chunk() {
    let mut driver = Driver::new();
    let file = driver.change(put("/f", "abcdef")).unwrap();
    driver.truncate(file, 2).unwrap();
    driver.write_tiny(file, 4, "x").unwrap();
    driver.truncate(file, 1000).unwrap();
    assert_eq!((driver.state.tiny_bytes(file), driver.state.size(file)), (&b"ab\0\0x"[..], 1000));
    driver.write_tiny(file, 24, "y").unwrap();
    for offset in [25, u64::MAX] {
        assert_eq!(refusal(driver.write_tiny(file, offset, "y")), LayoutChanged);
        assert_eq!(driver.write_tiny(file, offset, ""), Ok(FileId::NONE));
    }
    assert_eq!(refusal(driver.change(put("/f", &"z".repeat(26)))), TooLarge);
    assert_eq!(driver.state.counts().chunks, 0);
}

#[test]
fn moving_into_a_chunk_loses_no_write() {
    let mut driver = Driver::new();
    let file = driver.change(put("/f", "old")).unwrap();
    assert_eq!(refusal(driver.add(file, 3)), LayoutChanged);
    driver.write_tiny(file, 0, "new").unwrap();
    assert_eq!(refusal(move_tiny(&mut driver, file, "old")), LayoutChanged);
    move_tiny(&mut driver, file, "new").unwrap();
    assert_eq!(refusal(driver.write_tiny(file, 0, "late")), LayoutChanged);
    let chunk = driver.state.chunk(driver.state.last_extent(file).unwrap().handle).unwrap();
    assert!(chunk.length == 3 && !chunk.sealed && driver.state.tiny_bytes(file).is_empty());
}

#[test]
fn a_file_that_has_had_a_chunk_is_never_tiny_again() {
    let mut driver = Driver::new();
    let file = driver.create("/f");
    driver.add_closed(file, 0, 5);
    driver.truncate(file, 0).unwrap();
    assert_eq!(refusal(driver.write_tiny(file, 0, "x")), LayoutChanged);
    assert_eq!(refusal(move_tiny(&mut driver, file, "")), LayoutChanged);
}
