//! Usage and quotas.

use gfs_schema::ErrorCode::{Busy, NotDirectory, QuotaExceeded};
use gfs_schema::limits::FILE_BYTES_MAX;
use gfs_schema::log::{Action, CutSpan};
use gfs_schema::master::{Change, Quota, Usage};
use gfs_schema::{ChunkHandle, FileId, Result};

use super::{CHUNK_BYTES, Driver, bytes, create, draft, mkdir, put, refusal};
use crate::state::ROOT;

fn limit(driver: &mut Driver, path: &str, bytes: u64, files: u64) -> Result<FileId> {
    driver.change(Change::SetQuota { path: super::bytes(path), quota: Quota { bytes, files } })
}

fn with_quota(bytes: u64, files: u64) -> (Driver, FileId) {
    let mut driver = Driver::new();
    driver.mkdir("/q/d");
    let directory = limit(&mut driver, "/q", bytes, files).unwrap();
    (driver, directory)
}

/// Opens a chunk at the end of a file, as the service does.
fn open(driver: &mut Driver, file: FileId, needed: u64) -> Result<ChunkHandle> {
    let start = driver.state.size(file);
    let span = driver.state.span_allowed(file, start, CHUNK_BYTES, needed)?;
    let add = driver.new_chunk(file, start, span);
    let handle = add.handle;
    driver.act(Action::AddChunk(add)).map(|_| handle)
}

#[test]
fn no_way_into_a_directory_passes_its_quota() {
    for (quota_bytes, quota_files) in [(10, 0), (0, 3)] {
        let (mut driver, _) = with_quota(quota_bytes, quota_files);
        for path in ["/q/d/one", "/q/d/two", "/out", "/gone"] {
            driver.change(put(path, "12345")).unwrap();
        }
        driver.remove("/gone", false);
        let file = driver.change(draft("/q/d/new")).unwrap();
        driver.write_tiny(file, 0, "x").unwrap();
        let path = bytes("/q/d/new");
        let refusals = [
            refusal(driver.change(put("/q/d/new", "x"))),
            refusal(driver.change(Change::Publish { file, path: path.clone(), replace: false })),
            refusal(driver.change(Change::Undelete { path: bytes("/gone"), to: path })),
            refusal(driver.rename("/out", "/q/d/new")),
            refusal(driver.snapshot("/out", "/q/d/new")),
        ];
        assert_eq!(refusals, [QuotaExceeded; 5]);
        driver.rename("/q/d/one", "/q/one").unwrap();
        driver.rename("/out", "/q/one").unwrap();
    }
}

#[test]
fn directories_count_as_files_and_the_error_names_the_quota() {
    let (mut driver, _) = with_quota(0, 3);
    assert_eq!(refusal(driver.change(mkdir("/q/a/b/c"))), QuotaExceeded);
    driver.mkdir("/q/a/b");
    let message = driver.change(create("/q/a/f")).unwrap_err().message;
    assert_eq!(message, "/q: its quota of 3 files and directories would be exceeded");
    driver.create("/f");
    assert_eq!(refusal(limit(&mut driver, "/f", 1, 1)), NotDirectory);
}

#[test]
fn a_quota_below_the_usage_refuses_only_growth() {
    let (mut driver, _) = with_quota(0, 0);
    let (tiny, file) = (driver.change(put("/q/t", "12345")).unwrap(), driver.create("/q/f"));
    let handle = open(&mut driver, file, 1).unwrap();
    limit(&mut driver, "/q", 1, 1).unwrap();
    assert_eq!(refusal(driver.write_tiny(tiny, 5, "x")), QuotaExceeded);
    assert_eq!(refusal(driver.truncate(tiny, 6)), QuotaExceeded);
    driver.write_tiny(tiny, 4, "x").unwrap();
    driver.truncate(tiny, 3).unwrap();
    let again = driver.opening(handle);
    driver.act(Action::SetChunk(again)).unwrap();
    driver.act(Action::SetChunk(driver.closing(handle, 100))).unwrap();
    assert_eq!(driver.state.span_allowed(file, 0, CHUNK_BYTES, 100), Ok(100));
}

#[test]
fn a_quota_smaller_than_a_chunk_takes_many_writers_and_fills_to_the_byte() {
    let (mut driver, directory) = with_quota(80, 0);
    let files: Vec<_> = (0..8).map(|number| driver.create(&format!("/q/d/{number}"))).collect();
    let handles: Vec<_> = files.iter().map(|file| open(&mut driver, *file, 5).unwrap()).collect();
    let late = driver.create("/q/late");
    assert_eq!(refusal(open(&mut driver, late, 40)), Busy);
    assert_eq!(refusal(driver.add(late, 0)), Busy);
    for handle in handles {
        driver.act(Action::SetChunk(driver.closing(handle, 5))).unwrap();
    }
    assert_eq!(refusal(open(&mut driver, late, 41)), QuotaExceeded);
    let handle = open(&mut driver, late, 40).unwrap();
    driver.act(Action::SetChunk(driver.closing(handle, CHUNK_BYTES))).unwrap();
    let full = Usage { bytes: 80, reserved_bytes: 0, files: 9, directories: 1 };
    assert_eq!(driver.state.usage(directory), full);
}

#[test]
fn a_chunk_from_before_the_quota_opens_once_its_span_is_cut() {
    let (mut driver, directory) = with_quota(0, 0);
    let file = driver.create("/q/f");
    let handle = driver.add_closed(file, 0, 10);
    limit(&mut driver, "/q", 50, 0).unwrap();
    let opening = Action::SetChunk(driver.opening(handle));
    assert_eq!(refusal(driver.act(opening.clone())), Busy);
    let span = driver.state.span_allowed(file, 0, CHUNK_BYTES, 11).unwrap();
    driver.act(Action::CutSpan(CutSpan { handle, span })).unwrap();
    driver.act(opening).unwrap();
    assert_eq!((span, driver.state.usage(directory).reserved_bytes), (15, 5));
}

#[test]
fn sums_survive_files_that_overflow_64_bits_together() {
    let mut driver = Driver::new();
    for path in ["/a", "/b", "/c"] {
        let file = driver.create(path);
        driver.truncate(file, FILE_BYTES_MAX).unwrap();
    }
    assert_eq!(driver.state.usage(ROOT).bytes, u64::MAX);
    driver.remove("/a", true);
    assert_eq!(driver.state.usage(ROOT).bytes, 2 * FILE_BYTES_MAX);
}

#[test]
fn the_quota_of_a_removed_directory_limits_only_the_files_that_have_no_other_name() {
    let mut driver = Driver::new();
    driver.mkdir("/q");
    let (file, lone) = (driver.create("/q/f"), driver.create("/q/lone"));
    driver.change(Change::Link { file, path: bytes("/g") }).unwrap();
    limit(&mut driver, "/q", 1, 0).unwrap();
    assert_eq!(refusal(driver.write_tiny(file, 0, "12")), QuotaExceeded);
    driver.remove("/q", false);
    driver.write_tiny(file, 0, "12").unwrap();
    driver.truncate(file, 0).unwrap();
    driver.add(file, 0).unwrap();
    assert_eq!(refusal(driver.write_tiny(lone, 0, "12")), QuotaExceeded);
}
