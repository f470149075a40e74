//! Checkpoints beside a running log, and checkpoints that come from another master.

use std::cell::Cell;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use gfs_machine::Health;
use gfs_schema::{ErrorCode, Result};

use super::{DIR, NEVER, OFTEN, Rig, create, first, lead, numbers, until};
use crate::log::checkpoint::{Checkpoint, Incoming};
use crate::log::folder::Folder;
use crate::log::machine::Machine;

pub(super) async fn save_with(files: std::ops::Range<u32>) -> Bytes {
    let log = lead(NEVER).await.unwrap();
    try_join_all(files.map(|number| create(&log, number))).await.unwrap();
    log.0.machine.save().await.unwrap().stored.parts().concat().into()
}

/// A folder with a checkpoint of 10 files, and a later checkpoint of 300.
fn behind(seed: u64) -> (Rig, Bytes) {
    let rig = Rig::new(seed);
    rig.machine.block_on(save_with(0..10));
    let early = rig.machine.copy_out(DIR);
    let later = rig.machine.block_on(save_with(10..300));
    rig.machine.copy_in(DIR, &early);
    (rig, later)
}

async fn install(bytes: Bytes) -> Result<u64> {
    let folder = Rc::new(Folder::open(Path::new(DIR)).await?);
    let machine = Machine::load(folder.clone()).await?;
    let mut incoming = Incoming::begin(folder).await?;
    for piece in bytes.chunks(bytes.len() / 3) {
        incoming.write(bytes.slice_ref(piece)).await?;
    }
    machine.install(incoming.finish().await?).await?;
    Ok(machine.0.state.borrow().counts().files)
}

fn files_in_checkpoint(rig: &Rig) -> u64 {
    rig.machine.block_on(async {
        let folder = Folder::open(Path::new(DIR)).await.unwrap();
        Checkpoint::find(&folder).await.unwrap().unwrap().1.counts().files
    })
}

#[test]
fn a_power_cut_at_any_step_of_an_install_leaves_the_old_checkpoint_or_the_new() {
    for changes in 1.. {
        let (rig, later) = behind(changes);
        let machine = rig.machine.clone();
        rig.disk.after_changes(changes, move || machine.cut_power());
        let installed = rig.machine.try_block_on(install(later));
        rig.disk.cancel_action();
        rig.power_cycle();
        let found = files_in_checkpoint(&rig);
        if let Some(installed) = installed {
            assert!(installed == Ok(300) && found == 300 && changes > 4);
            break;
        }
        assert!(found == 10 || found == 300);
    }
}

#[test]
fn a_damaged_short_or_foreign_checkpoint_is_not_installed() {
    let (rig, later) = behind(1);
    let mut damaged = later.to_vec();
    damaged[later.len() / 2] ^= 1;
    for bad in [damaged.into(), later.slice(..later.len() - 1), behind(2).1] {
        assert_eq!(rig.machine.block_on(install(bad)).unwrap_err().code, ErrorCode::Corrupt);
        assert_eq!(rig.reopen(), Ok(first(10)));
    }
}

#[test]
fn changes_made_during_and_after_a_failed_checkpoint_reach_the_next() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        rig.disk.fail_writes_to(Some("checkpoint"));
        for number in 0..3 {
            let (saved, created) = futures::join!(log.0.machine.save(), create(&log, number));
            assert!(saved.is_err() && created.is_ok());
            assert_eq!(numbers(&log), first(number + 1));
        }
        rig.disk.fail_writes_to(None);
        let saved = log.0.machine.save().await.unwrap();
        assert_eq!(saved.state().unwrap().counts().files, 3);
    });
}

#[test]
fn a_long_replay_brings_a_checkpoint_whatever_the_log_may_take() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        for burst in 0..66 {
            let burst = burst * 1000..(burst + 1) * 1000;
            try_join_all(burst.map(|number| create(&log, number))).await.unwrap();
        }
        until(|| log.0.machine.checkpoint().is_some()).await;
    });
    assert_eq!(rig.reopen(), Ok(first(66_000)));
}

#[test]
fn a_folder_that_is_formatted_with_a_state_goes_on_from_it() {
    let (made, rig) = (Rig::new(1), Rig::blank(2));
    let bytes = made.machine.block_on(save_with(0..10));
    rig.machine.block_on(async {
        let state = Checkpoint::verify(bytes).await.unwrap().state().unwrap();
        crate::log::format_with(Path::new(DIR), 1 << 20, state).await.unwrap();
    });
    rig.power_cycle();
    rig.fill(OFTEN, 10..20);
    assert_eq!(rig.reopen(), Ok(first(20)));
}

#[test]
fn any_flipped_byte_of_the_checkpoint_is_refused() {
    let rig = Rig::new(1);
    rig.fill(OFTEN, 0..20);
    let path = rig.file("checkpoint");
    for offset in (0..rig.machine.file_length(&path).unwrap()).step_by(7) {
        rig.machine.flip_bits(&path, offset, 16);
        assert_eq!(rig.refusal().code, ErrorCode::Corrupt);
        rig.machine.flip_bits(&path, offset, 16);
    }
    assert_eq!(rig.reopen(), Ok(first(20)));
}

/// A base with a large patch and a small one.
fn piled(seed: u64) -> Rig {
    let rig = Rig::new(seed);
    for files in [0..2000, 2000..2030, 2030..2031] {
        rig.machine.block_on(save_with(files));
    }
    assert_eq!(rig.patches().len(), 2);
    rig
}

/// Saves patches, which take in lower ones, beside a new base. Whatever fails is left.
async fn save_beside_a_new_base(acknowledged: &Cell<u32>) -> Result<()> {
    let log = lead(NEVER).await?;
    let patches = async |bursts: [u32; 3]| {
        for burst in bursts {
            let files = acknowledged.get()..acknowledged.get() + burst;
            try_join_all(files.clone().map(|number| create(&log, number))).await?;
            acknowledged.set(files.end);
            log.0.machine.save().await.ok();
            log.0.raft.trigger().snapshot().await.ok();
        }
        Result::Ok(())
    };
    patches([1, 20, 1]).await?;
    futures::join!(log.0.machine.renew_base(), patches([1, 9, 1])).1?;
    patches([20, 1, 1]).await?;
    gfs_host::sleep(Duration::from_secs(1)).await;
    Ok(())
}

#[test]
fn a_power_cut_or_a_failed_sync_at_any_step_of_patches_and_a_new_base_loses_nothing() {
    let rig = piled(1);
    let start = rig.machine.copy_out(DIR);
    for cuts_power in [true, false] {
        for changes in 1.. {
            rig.machine.copy_in(DIR, &start);
            let (machine, disk, acknowledged) =
                (rig.machine.clone(), rig.disk.clone(), Cell::new(2031));
            let fault = move || if cuts_power { machine.cut_power() } else { disk.fail_syncs(1) };
            rig.disk.after_changes(changes, fault);
            rig.machine.try_block_on(save_beside_a_new_base(&acknowledged));
            let missed = rig.disk.cancel_action();
            rig.disk.fail_syncs(0);
            rig.disk.set_health(Health::Good);
            rig.power_cycle();
            let found = rig.reopen().unwrap();
            assert!(found == first(found.len() as u32) && found.len() as u32 >= acknowledged.get());
            if missed {
                assert!(changes > 60 && found.len() == 2086);
                break;
            }
        }
    }
}

#[test]
fn a_patch_that_was_overtaken_is_removed_and_one_that_is_lost_is_refused() {
    let rig = piled(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        log.0.raft.trigger().purge_log(2030).await.unwrap();
        gfs_host::sleep(Duration::from_secs(1)).await;
    });
    let (piled, patches) = (rig.machine.copy_out(DIR), rig.patches());
    let contents: Vec<_> = patches.iter().map(|it| rig.machine.read_file(it).unwrap()).collect();
    rig.machine.remove_all(&patches[0]);
    assert_eq!(rig.refusal().code, ErrorCode::Corrupt);

    rig.machine.copy_in(DIR, &piled);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        log.0.machine.renew_base().await.unwrap();
    });
    assert!(rig.patches().is_empty());
    patches.iter().zip(&contents).for_each(|(path, bytes)| rig.machine.write_file(path, bytes));
    assert_eq!(rig.reopen(), Ok(first(2031)));
    assert!(rig.patches().is_empty());
}

#[test]
fn a_received_checkpoint_with_patches_takes_more_patches() {
    let rig = Rig::new(1);
    rig.machine.block_on(save_with(0..2000));
    let early = rig.machine.copy_out(DIR);
    let later = rig.machine.block_on(save_with(2000..2001));
    let log = rig.file("log");
    let records = rig.machine.read_file(&log).unwrap();
    rig.machine.copy_in(DIR, &early);
    rig.machine.write_file(&log, &records);
    assert_eq!(rig.machine.block_on(install(later)), Ok(2001));
    for files in [2001..2020, 2020..2040] {
        rig.machine.block_on(save_with(files.clone()));
        assert_eq!((files_in_checkpoint(&rig), rig.patches().len()), (files.end.into(), 1));
    }
}

#[test]
fn patches_stay_few_while_new_bases_fail() {
    let rig = piled(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        rig.disk.fail_writes_to(Some("checkpoint.new"));
        for number in 2031..2100 {
            create(&log, number).await.unwrap();
            log.0.machine.save().await.unwrap();
            assert!(log.0.machine.renew_base().await.is_err());
        }
        assert!(rig.patches().len() < 10);
        rig.disk.fail_writes_to(None);
        let whole = log.0.machine.save_whole().await.unwrap();
        assert_eq!((whole.state().unwrap().counts().files, rig.patches().len()), (2100, 0));
    });
}
