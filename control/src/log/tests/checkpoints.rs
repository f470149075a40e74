//! Checkpoints beside a running log, and checkpoints that come from another master.

use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;
use futures::future::try_join_all;
use gfs_schema::{ErrorCode, Result};

use super::{DIR, NEVER, OFTEN, Rig, create, first, lead, numbers, until};
use crate::log::checkpoint::{Checkpoint, Incoming, Rewrite};
use crate::log::folder::Folder;
use crate::log::machine::Machine;

pub(super) async fn save_with(files: std::ops::Range<u32>) -> Bytes {
    let log = lead(NEVER).await.unwrap();
    try_join_all(files.map(|number| create(&log, number))).await.unwrap();
    log.0.machine.save().await.unwrap().parts().concat().into()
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

#[test]
fn a_power_cut_at_any_step_of_a_patch_or_of_a_new_base_loses_nothing() {
    for (patches, changes) in (0..2).flat_map(|it| (1..24).map(move |changes| (it, changes))) {
        let rig = Rig::new(changes);
        rig.machine.block_on(save_with(0..10));
        if patches > 0 {
            rig.machine.block_on(save_with(10..20));
        }
        let (machine, files) = (rig.machine.clone(), 10 + 10 * patches);
        rig.machine.try_block_on(async {
            let log = lead(NEVER).await.unwrap();
            create(&log, files).await.unwrap();
            rig.disk.after_changes(changes, move || machine.cut_power());
            log.0.machine.save().await.unwrap();
            log.0.raft.trigger().snapshot().await.unwrap();
            gfs_host::sleep(std::time::Duration::from_secs(1)).await;
        });
        rig.disk.cancel_action();
        rig.power_cycle();
        assert_eq!(rig.reopen(), Ok(first(files + 1)));
    }
}

#[test]
fn a_patch_that_was_overtaken_is_ignored_and_one_that_is_lost_is_refused() {
    let rig = Rig::new(1);
    let (mut patches, path) = (Vec::new(), Path::new(DIR).join("patch"));
    rig.machine.block_on(save_with(0..200));
    let early = rig.machine.copy_out(DIR);
    let mut last = Bytes::new();
    for number in 200..202 {
        last = rig.machine.block_on(save_with(number..number + 1));
        patches.push(rig.machine.read_file(&path).unwrap());
    }
    let late = rig.machine.copy_out(DIR);

    rig.machine.copy_in(DIR, &early);
    assert_eq!(rig.machine.block_on(install(last)), Ok(202));
    rig.machine.write_file(&path, &patches[0]);
    assert_eq!(files_in_checkpoint(&rig), 202);

    rig.machine.copy_in(DIR, &late);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        create(&log, 202).await.unwrap();
        log.0.machine.save_at_least(Rewrite::Base).await.unwrap();
    });
    assert_eq!(rig.machine.read_file(&path), None);
    rig.machine.write_file(&path, &patches[1]);
    assert_eq!(files_in_checkpoint(&rig), 203);

    rig.machine.remove_all(&path);
    (203..220)
        .find(|&number| {
            rig.fill(OFTEN, number..number + 1);
            rig.machine.file_length(&path).is_some()
        })
        .unwrap();
    rig.machine.remove_all(&path);
    assert_eq!(rig.refusal().code, ErrorCode::Corrupt);
}
