//! The model against restarts, power cuts and failed syncs.

use gfs_schema::ErrorCode;

use crate::model::Model;
use crate::rig::{Rig, noise, open_volumes, read, recycle_journals, write};

/// Opens the disk, checks it and changes it. `None` if the process died on the way.
fn session(rig: &Rig, model: &Model, shards: usize, steps: usize) -> Option<()> {
    rig.machine.try_block_on(async {
        let volumes = open_volumes(&rig.open_disk(shards).await.unwrap()).await;
        model.check(&volumes).await;
        model.run(&volumes, steps).await.unwrap();
        model.check(&volumes).await;
    })
}

fn cut_power_after(rig: &Rig, changes: u64) {
    let machine = rig.machine.clone();
    rig.medium.after_changes(changes, move || machine.cut_power());
}

fn varied_rig(seed: u64) -> Rig {
    let mut rig = Rig::new(seed);
    let mut dice = rig.world.fork_dice();
    rig.options.journal_bytes = [0, 64 << 10, 256 << 10, 2 << 20][dice.usize(..4)];
    rig.options.direct_write_bytes_min = [0, 16 << 10, 128 << 10, u64::MAX][dice.usize(..4)];
    rig.options.open_files = dice.usize(..8);
    rig.medium.set_sector_bytes([512, 4096][dice.usize(..2)]);
    rig.medium.set_takes_direct(dice.u8(..5) > 0);
    rig
}

#[test]
fn random_changes_match_the_model_across_restarts() {
    for seed in 0..20 {
        let rig = varied_rig(seed);
        let model = Model::new(rig.world.fork_dice());
        for _ in 0..3 {
            session(&rig, &model, 2, 25).unwrap();
        }
    }
}

#[test]
fn acknowledged_changes_survive_any_mix_of_kills_power_cuts_and_shard_counts() {
    for seed in 0..100 {
        println!("seed {seed}");
        let rig = varied_rig(seed);
        let (model, mut dice) = (Model::new(rig.world.fork_dice()), rig.world.fork_dice());
        let mut shards = 1;
        for _ in 0..12 {
            let (machine, is_kill) = (rig.machine.clone(), dice.u8(..3) == 0);
            let crash =
                move || if is_kill { machine.kill_processes() } else { machine.cut_power() };
            let horizon = [30, 300][dice.usize(..2)];
            rig.medium.after_changes(dice.u64(1..horizon), crash);
            shards = if dice.u8(..6) == 0 { dice.usize(1..4) } else { shards };
            assert!(session(&rig, &model, shards, 1000).is_none());
            rig.machine.power_on();
        }
        session(&rig, &model, shards, 2).unwrap();
        assert!(rig.files("draft").is_empty());
    }
}

/// Cuts the power at each write and sync of a session with `shards`, after one with two shards.
fn try_every_crash_point(shards: usize, steps: usize) {
    for changes in 1.. {
        let rig = Rig::new(5);
        let model = Model::new(rig.world.fork_dice());
        session(&rig, &model, 2, 3).unwrap();
        cut_power_after(&rig, changes);
        session(&rig, &model, shards, steps);
        let ran_to_end = rig.medium.cancel_action();
        rig.cycle_power();
        session(&rig, &model, 2 + changes as usize % 2, 1).unwrap();
        if ran_to_end {
            assert!(changes > 40, "the session did too little");
            return;
        }
    }
}

#[test]
fn every_crash_point_of_a_workload_recovers() {
    try_every_crash_point(2, 6);
}

#[test]
fn every_crash_point_of_resharding_recovers() {
    try_every_crash_point(3, 0);
}

#[test]
fn a_sync_that_fails_and_drops_its_data_loses_nothing_acknowledged() {
    let mut refusals = 0;
    for seed in 0..100 {
        println!("seed {seed}");
        let rig = varied_rig(seed);
        let (mut model, mut dice) = (Model::new(rig.world.fork_dice()), rig.world.fork_dice());
        model.allows_damage = true;
        rig.machine.block_on(async {
            let volumes = open_volumes(&rig.open_disk(1).await.unwrap()).await;
            let medium = rig.medium.clone();
            rig.medium.after_changes(dice.u64(1..100), move || medium.fail_syncs(1));
            if let Err(error) = model.run(&volumes, 15).await {
                assert_eq!(error.code, ErrorCode::Io);
                refusals += 1;
            }
        });
        rig.medium.cancel_action();
        rig.medium.fail_syncs(0);
        rig.cycle_power();
        session(&rig, &model, 1, 2).unwrap();
    }
    assert!(refusals > 20);
}

#[test]
fn the_journal_restores_a_shared_sector_that_a_power_cut_garbled() {
    let (rig, bytes) = (Rig::new(1), noise(1, 11_000));
    rig.run(async |volume| {
        write(volume, 1, 0, &bytes[..10_240]).await.unwrap();
        recycle_journals(volume).await;
        write(volume, 1, 10_240, &bytes[10_240..]).await.unwrap();
    });
    rig.cycle_power();
    rig.machine.flip_bits(rig.chunk_file(1), 8192, 0xff);
    assert_eq!(rig.run(async |volume| read(volume, 1).await).unwrap(), bytes);
}

#[test]
fn a_seed_replays_to_the_same_trace() {
    let trace = || {
        let rig = varied_rig(3);
        session(&rig, &Model::new(rig.world.fork_dice()), 2, 20).unwrap();
        rig.world.trace_hash()
    };
    assert_eq!(trace(), trace());
}
