//! Files, power cuts and disk faults.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use gfs_host::fs::{self, File, OpenMode};
use gfs_host::{Buffer, timeout};
use gfs_machine::{Disk, Health, Machine, World};

fn with_disk(seed: u64) -> (World, Machine, Disk) {
    let world = World::new(seed);
    let machine = world.add_machine("a");
    let disk = machine.add_disk("/d", 64 << 10);
    (world, machine, disk)
}

async fn open(path: &str) -> Rc<dyn File> {
    fs::open(Path::new(path), OpenMode { create: true, direct: true }).await.unwrap()
}

fn pages(byte: u8, count: usize) -> Vec<Bytes> {
    vec![Buffer::copy_of(&vec![byte; count * 4096]).freeze()]
}

#[test]
fn power_cut_keeps_any_subset_of_unsynced_sectors_and_all_synced_ones() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..400 {
        let (_world, machine, disk) = with_disk(seed);
        disk.set_sector_bytes(1024);
        machine.write_file("/d/f", b"");
        machine.block_on(async {
            let file = open("/d/f").await;
            file.write_at(0, pages(1, 2)).await.unwrap();
            file.sync().await.unwrap();
            file.write_at(4096, pages(2, 1)).await.unwrap();
        });
        machine.cut_power();
        let bytes = machine.read_file("/d/f").unwrap();
        assert_eq!(bytes[..4096], [1; 4096]);
        assert!(bytes.chunks(1024).all(|sector| sector == [1; 1024] || sector == [2; 1024]));
        outcomes.insert(bytes);
    }
    assert_eq!(outcomes.len(), 16);
}

#[test]
fn unsynced_lengths_and_names_may_be_lost_and_renames_stay_atomic() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..200 {
        let (_world, machine, _) = with_disk(seed);
        machine.block_on(async {
            open("/d/old").await.write_at(0, pages(1, 1)).await.unwrap();
            fs::rename(Path::new("/d/old"), Path::new("/d/new")).await.unwrap();
        });
        machine.cut_power();
        outcomes.insert((machine.file_length("/d/old"), machine.file_length("/d/new")));
    }
    let expected =
        [(None, None), (None, Some(0)), (None, Some(4096)), (Some(0), None), (Some(4096), None)];
    assert_eq!(outcomes, expected.into());
}

#[test]
fn failed_sync_drops_its_data_and_later_syncs_pass() {
    let (_world, machine, disk) = with_disk(0);
    disk.fail_syncs(1);
    machine.block_on(async {
        let file = open("/d/f").await;
        file.write_at(0, pages(1, 1)).await.unwrap();
        file.sync().await.unwrap_err();
        file.sync().await.unwrap();
        assert_eq!(*file.read_at(0, 4096).await.unwrap(), [0; 4096]);
    });
}

#[test]
fn direct_files_refuse_unaligned_offsets_lengths_and_addresses() {
    let (_world, machine, _) = with_disk(0);
    machine.block_on(async {
        let file = open("/d/f").await;
        let shifted = vec![pages(1, 2)[0].slice(1..4097)];
        for error in [
            file.write_at(512, pages(1, 1)).await.unwrap_err(),
            file.write_at(0, shifted).await.unwrap_err(),
            file.read_at(0, 100).await.unwrap_err(),
        ] {
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
        }
    });
}

#[test]
fn full_disk_writes_short_keeps_reservations_and_regains_removed_space() {
    let (_world, machine, disk) = with_disk(0);
    machine.block_on(async {
        let (reserved, other) = (open("/d/a").await, open("/d/b").await);
        reserved.allocate(8 * 4096).await.unwrap();
        let error = other.write_at(0, pages(1, 9)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        assert_eq!(other.length().await.unwrap(), 8 * 4096);
        reserved.write_at(0, pages(1, 8)).await.unwrap();
        fs::remove(Path::new("/d/b")).await.unwrap();
    });
    assert_eq!(disk.space().available_bytes, 8 * 4096);
}

#[test]
fn abandoned_write_lands_when_a_hung_disk_recovers() {
    let (_world, machine, disk) = with_disk(0);
    machine.block_on(async {
        let file = open("/d/f").await;
        disk.set_health(Health::Hung);
        timeout(Duration::from_secs(60), file.write_at(0, pages(1, 1))).await.unwrap_err();
        disk.set_health(Health::Good);
        gfs_host::sleep(Duration::from_secs(1)).await;
        assert_eq!(file.length().await.unwrap(), 4096);
    });
}

#[test]
fn power_can_be_cut_at_a_chosen_operation() {
    let (_world, machine, disk) = with_disk(0);
    let victim = machine.clone();
    disk.after_changes(2, move || victim.cut_power());
    let outcome = machine.try_block_on(async { open("/d/f").await.write_at(0, pages(1, 1)).await });
    assert!(outcome.is_none());
    assert_eq!(disk.counts().writes, 2);
}

#[test]
fn copied_folder_is_durable_and_independent() {
    let (_world, machine, _) = with_disk(0);
    machine.make_folder("/d/sub");
    machine.write_file("/d/sub/f", b"first");
    let copy = machine.copy_out("/d");
    machine.rot("/d/sub/f").unwrap();
    assert_ne!(machine.read_file("/d/sub/f").unwrap(), b"first");
    machine.copy_in("/d", &copy);
    machine.cut_power();
    assert_eq!(machine.read_file("/d/sub/f").unwrap(), b"first");
    assert_eq!(machine.disk("/d").used_bytes(), 4096);
}
