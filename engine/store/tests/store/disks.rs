//! Labels, locks and marks.

use std::path::Path;

use gfs_schema::ErrorCode;
use gfs_schema::common::Mark;
use gfs_store::{Disk, FORMAT_VERSION, Volume, format};

use crate::rig::{CLUSTER, DIR, Rig, open_volumes, read, recycle_journals, write};

const LABEL: &str = "/disk/label";

#[test]
fn only_an_empty_folder_is_formatted() {
    let rig = Rig::new(1);
    rig.machine.make_folder("/home");
    rig.machine.write_file("/home/thesis", b"precious");
    rig.machine.block_on(async {
        assert_eq!(format(Path::new(DIR), CLUSTER).await.unwrap_err().code, ErrorCode::Exists);
        assert_eq!(
            format(Path::new("/home"), CLUSTER).await.unwrap_err().code,
            ErrorCode::NotEmpty
        );
    });
}

#[test]
fn identity_follows_the_label_through_a_power_cut_and_a_move() {
    let rig = Rig::new(1);
    let id = rig.machine.block_on(format(Path::new("/a/b/c"), CLUSTER)).unwrap();
    rig.cycle_power();
    rig.machine.copy_in("/moved", &rig.machine.copy_out("/a/b/c"));
    rig.machine.block_on(async {
        let disk = Disk::open(Path::new("/moved"), 2, &rig.options).await.unwrap();
        assert_eq!((disk.id(), disk.cluster(), disk.is_direct()), (id, CLUSTER, true));
    });
}

#[test]
fn an_unmounted_disk_is_not_found_and_its_folder_stays_empty() {
    let rig = Rig::new(1);
    rig.machine.unmount(DIR);
    rig.machine.block_on(async {
        for dir in [DIR, "/nowhere"] {
            let error = Disk::open(Path::new(dir), 1, &rig.options).await.unwrap_err();
            assert_eq!(error.code, ErrorCode::NotFound);
            assert!(error.message.starts_with(dir));
        }
        assert!(gfs_host::fs::list(Path::new(DIR)).await.unwrap().is_empty());
    });
}

#[test]
fn a_newer_format_is_refused_by_name_and_left_alone() {
    let rig = Rig::new(1);
    rig.run(async |volume| write(volume, 1, 0, b"data").await).unwrap();
    let mut copy = rig.machine.read_file(LABEL).unwrap()[..4092].to_vec();
    copy[8..12].copy_from_slice(&(FORMAT_VERSION + 1).to_le_bytes());
    copy.extend(crc32c::crc32c(&copy).to_le_bytes());
    rig.machine.write_file(LABEL, &copy.repeat(2));
    let before = rig.contents();
    let error = rig.machine.block_on(rig.open_disk(3)).unwrap_err();
    assert!(error.message.contains("format 2") && error.message.contains("format 1"), "{error}");
    assert!(rig.contents() == before);
}

#[test]
fn one_damaged_copy_of_the_label_is_mended_and_two_are_refused() {
    let rig = Rig::new(1);
    rig.run(async |volume| write(volume, 1, 0, b"data").await).unwrap();
    for offset in [9, 4096 + 40] {
        rig.machine.flip_bits(LABEL, offset, 1);
        assert_eq!(rig.run(async |volume| read(volume, 1).await).unwrap(), b"data");
    }
    rig.machine.flip_bits(LABEL, 9, 1);
    rig.machine.flip_bits(LABEL, 4096 + 9, 1);
    let before = rig.contents();
    assert_eq!(rig.machine.block_on(rig.open_disk(1)).unwrap_err().code, ErrorCode::Corrupt);
    assert!(rig.contents() == before);
}

#[test]
fn neither_a_disk_nor_a_volume_opens_twice() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        assert_eq!(rig.open_disk(1).await.unwrap_err().code, ErrorCode::Busy);
        assert!(Volume::open(volume.disk(), 0).await.is_err());
    });
}

#[test]
fn a_file_system_without_direct_io_is_used_and_shown() {
    let rig = Rig::new(1);
    rig.medium.set_takes_direct(false);
    rig.run(async |volume| {
        write(volume, 1, 0, b"data").await.unwrap();
        assert!(!volume.disk().is_direct());
    });
}

#[test]
fn the_furthest_mark_outlives_journals_and_shard_counts() {
    let (rig, furthest) = (Rig::new(1), Mark { index: 50, era: 8 });
    rig.run(async |volume| {
        volume.note_mark(furthest).await.unwrap();
        volume.note_mark(Mark { index: 40, era: 9 }).await.unwrap();
        recycle_journals(volume).await;
    });
    for shards in [1, 3, 2] {
        rig.cycle_power();
        rig.machine.block_on(async {
            let disk = rig.open_disk(shards).await.unwrap();
            let _volumes = open_volumes(&disk).await;
            assert_eq!(disk.mark(), furthest);
        });
        assert_eq!(rig.files("checkpoint").len(), shards);
    }
}
