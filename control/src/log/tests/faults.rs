//! Power cuts, and a disk that fails while the log runs.

use std::cell::Cell;
use std::path::Path;

use futures::future::try_join_all;
use gfs_machine::Health;
use gfs_schema::{ErrorCode, Result};

use super::{DIR, NEVER, OFTEN, Rig, create, first, lead, numbers, until};
use crate::log::format;

/// Goes on from the files that there are, in bursts, and counts those that were acknowledged.
async fn create_more(acknowledged: &Cell<u32>) -> Result<()> {
    let log = lead(OFTEN).await?;
    let found = numbers(&log);
    assert!(found == first(found.len() as u32) && found.len() as u32 >= acknowledged.get());
    acknowledged.set(found.len() as u32);
    for burst in [1, 30, 1, 2, 1, 1, 30, 1, 1, 1] {
        let burst = acknowledged.get()..acknowledged.get() + burst;
        try_join_all(burst.clone().map(|number| create(&log, number))).await?;
        acknowledged.set(burst.end);
    }
    Ok(())
}

/// Starts `fault` after each number of writes and syncs in turn, twice running, and then has a
/// master with a sound disk check what is left.
fn at_every_step(fault: impl Fn(&Rig) -> Box<dyn FnOnce()>, cut_between: bool) {
    for seed in 0..4 {
        for changes in 1.. {
            let (rig, acknowledged) = (Rig::new(seed * 1000 + changes), Cell::new(0));
            let mut missed = true;
            for _ in 0..2 {
                rig.disk.after_changes(changes, fault(&rig));
                if let Some(Err(error)) = rig.machine.try_block_on(create_more(&acknowledged)) {
                    assert!(
                        matches!(error.code, ErrorCode::Io | ErrorCode::Unavailable),
                        "{error}"
                    );
                }
                missed &= rig.disk.cancel_action();
                rig.disk.set_health(Health::Good);
                rig.disk.fail_syncs(0);
                if cut_between {
                    rig.power_cycle();
                }
            }
            rig.machine.block_on(create_more(&acknowledged)).unwrap();
            rig.power_cycle();
            assert_eq!(rig.reopen(), Ok(first(acknowledged.get())), "seed {seed}, step {changes}");
            if missed {
                assert!(changes > 30 && rig.machine.file_length(rig.file("checkpoint")).is_some());
                break;
            }
        }
    }
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_acknowledged() {
    at_every_step(
        |rig| {
            let machine = rig.machine.clone();
            Box::new(move || machine.cut_power())
        },
        true,
    );
}

#[test]
fn a_kill_at_any_step_loses_nothing_at_a_later_power_cut() {
    at_every_step(
        |rig| {
            let machine = rig.machine.clone();
            Box::new(move || machine.kill_processes())
        },
        false,
    );
}

#[test]
fn a_sync_that_drops_its_data_at_any_step_loses_nothing_acknowledged() {
    at_every_step(
        |rig| {
            let disk = rig.disk.clone();
            Box::new(move || disk.fail_syncs(1))
        },
        false,
    );
}

#[test]
fn writes_that_fail_from_any_step_on_lose_nothing_acknowledged() {
    at_every_step(
        |rig| {
            let disk = rig.disk.clone();
            Box::new(move || disk.set_health(Health::WritesFail))
        },
        true,
    );
}

#[test]
fn a_power_cut_while_zeros_are_written_ahead_loses_nothing_acknowledged() {
    for changes in 1.. {
        let (rig, acknowledged, growths) = (Rig::new(changes), Cell::new(0), Cell::new(0));
        let machine = rig.machine.clone();
        rig.disk.after_changes(changes, move || machine.cut_power());
        let finished = rig.machine.try_block_on(async {
            let log = lead(NEVER).await.unwrap();
            let length = || rig.machine.file_length(rig.file("log"));
            for number in 0..60 {
                let before = length();
                create(&log, number).await.unwrap();
                acknowledged.set(number + 1);
                growths.update(|count| count + u32::from(length() != before));
            }
        });
        rig.disk.cancel_action();
        rig.power_cycle();
        let found = rig.reopen().unwrap();
        assert!(found == first(found.len() as u32) && found.len() as u32 >= acknowledged.get());
        if finished.is_some() {
            return assert!(growths.get() < 30, "the file grew {growths:?} times");
        }
    }
}

#[test]
fn an_interrupted_format_is_whole_or_no_master_at_all() {
    for changes in 1.. {
        let rig = Rig::blank(changes);
        let machine = rig.machine.clone();
        rig.disk.after_changes(changes, move || machine.cut_power());
        let finished = rig.machine.try_block_on(format(Path::new(DIR), 4096)).is_some();
        rig.disk.cancel_action();
        rig.power_cycle();
        match rig.reopen() {
            Ok(found) => assert_eq!(found, [0; 0]),
            Err(error) => assert!(!finished && error.code == ErrorCode::NotFound, "{error}"),
        }
        if finished {
            break;
        }
    }
}

#[test]
fn failing_checkpoints_raise_an_alarm_until_one_succeeds() {
    for blocked in ["checkpoint.new", "log.new"].map(|name| Path::new(DIR).join(name)) {
        let rig = Rig::new(1);
        rig.machine.block_on(async {
            let log = lead(OFTEN).await.unwrap();
            until(|| rig.machine.files(&blocked).is_empty()).await;
            rig.machine.make_folder(blocked.join("in the way"));
            for number in 0..20 {
                create(&log, number).await.unwrap();
            }
            until(|| log.alarm().is_some()).await;
            assert!(log.alarm().unwrap().contains(DIR));
            rig.machine.remove_all(&blocked);
            for number in 20..40 {
                create(&log, number).await.unwrap();
            }
            until(|| log.alarm().is_none()).await;
        });
        rig.power_cycle();
        assert_eq!(rig.reopen(), Ok(first(40)));
    }
}

#[test]
fn checkpoints_fail_then_log_writes_fail_and_every_acknowledged_change_survives() {
    let rig = Rig::new(1);
    rig.fill(OFTEN, 0..20);
    rig.machine.block_on(async {
        let log = lead(OFTEN).await.unwrap();
        rig.disk.fail_writes_to(Some("checkpoint"));
        for number in 20..40 {
            create(&log, number).await.unwrap();
        }
        until(|| log.alarm().is_some()).await;
        rig.disk.set_health(Health::WritesFail);
        assert_eq!(create(&log, 40).await.unwrap_err().code, ErrorCode::Unavailable);
        assert!(log.stopped().await.message.contains(DIR));
        rig.disk.set_health(Health::Good);
        rig.disk.fail_writes_to(None);
        assert_eq!(create(&log, 41).await.unwrap_err().code, ErrorCode::Unavailable);
        assert_eq!(log.confirm().await.unwrap_err().code, ErrorCode::Unavailable);
    });
    rig.power_cycle();
    assert_eq!(rig.reopen(), Ok(first(40)));
}

#[test]
fn a_full_disk_holds_the_log_up_and_says_why() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        create(&log, 0).await.unwrap();
        rig.disk.set_full(true);
        let waiting = create(&log, 1);
        until(|| log.check_room().is_err()).await;
        assert!(log.alarm().unwrap().contains(DIR));
        assert_eq!(create(&log, 2).await.unwrap_err().code, ErrorCode::Busy);
        rig.disk.set_full(false);
        waiting.await.unwrap();
        create(&log, 2).await.unwrap();
    });
    rig.power_cycle();
    rig.disk.set_full(true);
    assert_eq!(rig.reopen().unwrap_err().code, ErrorCode::NoSpace);
    rig.disk.set_full(false);
    assert_eq!(rig.reopen(), Ok(first(3)));
}

#[test]
fn a_log_file_that_is_removed_is_written_again() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        create(&log, 0).await.unwrap();
        rig.machine.remove_all(rig.file("log-"));
        create(&log, 1).await.unwrap();
        gfs_host::sleep(std::time::Duration::from_secs(5)).await;
    });
    rig.power_cycle();
    assert_eq!(rig.reopen(), Ok(first(2)));
}
