//! A log with nothing wrong with its disk.

use std::path::Path;
use std::rc::Rc;

use futures::future::join_all;
use gfs_machine::Health;
use gfs_schema::ErrorCode;
use gfs_schema::log::{Action, Command};

use super::{DIR, NEVER, OFTEN, Rig, create, first, lead, numbers, until};
use crate::log::{Log, PROPOSALS_MAX, format};

#[test]
fn format_takes_only_an_empty_folder_and_a_valid_chunk_size() {
    let rig = Rig::blank(1);
    let dir = Path::new(DIR);
    let cluster = rig.machine.block_on(async {
        for chunk_bytes in [0, 4095, 6000, 512 << 20] {
            assert_eq!(format(dir, chunk_bytes).await.unwrap_err().code, ErrorCode::Invalid);
        }
        let cluster = format(dir, 8192).await.unwrap();
        assert_eq!(format(dir, 4096).await.unwrap_err().code, ErrorCode::Exists);
        cluster
    });
    rig.power_cycle();
    rig.machine.block_on(async {
        let log = Log::open(dir, NEVER).await.unwrap();
        assert_eq!((log.cluster(), log.chunk_bytes()), (cluster, 8192));
    });
}

#[test]
fn proposals_that_wait_together_share_a_sync_and_keep_their_order() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        let before = rig.disk.counts().syncs;
        let replies = join_all((0..1000).map(|number| create(&log, number))).await;
        assert!(replies.into_iter().map(|reply| reply.unwrap().node).is_sorted());
        assert!(rig.disk.counts().syncs - before <= 10);
        assert!(join_all((0..5000).map(|_| log.confirm())).await.iter().all(Result::is_ok));
    });
    rig.power_cycle();
    assert_eq!(rig.reopen(), Ok(first(1000)));
}

#[test]
fn a_hung_disk_shows_no_change_early_and_holds_a_bounded_number() {
    let rig = Rig::new(1);
    rig.machine.block_on(async {
        let log = lead(NEVER).await.unwrap();
        rig.disk.set_health(Health::Hung);
        let count = PROPOSALS_MAX as u32;
        (0..count).for_each(|number| drop(create(&log, number)));
        assert_eq!(create(&log, count).await.unwrap_err().code, ErrorCode::Busy);
        log.confirm().await.unwrap();
        assert_eq!(numbers(&log), [0; 0]);
        rig.disk.set_health(Health::Good);
        until(|| log.state().counts().files == u64::from(count)).await;
        create(&log, count).await.unwrap();
    });
}

#[test]
fn checkpoints_keep_the_log_short() {
    let rig = Rig::new(1);
    rig.fill(OFTEN, 0..300);
    assert!(rig.machine.file_length(rig.file("log")).unwrap() < 100 << 10);
    assert_eq!(rig.machine.files(DIR).len() - rig.patches().len(), 3);
    assert_eq!(rig.reopen(), Ok(first(300)));
}

#[test]
fn one_master_holds_the_folder_and_dropping_it_frees_everything() {
    let rig = Rig::new(1);
    let process = rig.machine.process("master");
    process
        .block_on(async {
            let idle = process.descriptors();
            let log = lead(0).await.unwrap();
            assert_eq!(lead(NEVER).await.err().unwrap().code, ErrorCode::Busy);
            create(&log, 0).await.unwrap();
            let state = Rc::downgrade(&log.0.machine.0);
            drop(log);
            until(|| state.strong_count() == 0 && process.descriptors() == idle).await;
            assert_eq!(numbers(&lead(NEVER).await.unwrap()), [0]);
        })
        .unwrap();
}

#[test]
fn killing_the_process_frees_everything() {
    let rig = Rig::new(1);
    let process = rig.machine.process("master");
    let (state, health) = process
        .block_on(async {
            let log = lead(0).await.unwrap();
            let weak = (Rc::downgrade(&log.0.machine.0), Rc::downgrade(&log.0.health));
            create(&log, 0).await.unwrap();
            gfs_host::spawn(async move { drop(log.stopped().await) });
            weak
        })
        .unwrap();
    assert!(state.strong_count() > 0);
    process.kill();
    assert_eq!((state.strong_count(), health.strong_count()), (0, 0));
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| {
        let rig = Rig::new(seed);
        rig.fill(OFTEN, 0..20);
        rig.power_cycle();
        rig.fill(OFTEN, 20..40);
        rig.world.trace_hash()
    };
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}

#[test]
fn a_real_folder_keeps_its_changes_through_checkpoints_and_a_restart() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().join("new/master");
    let checked = gfs_host::real::run(async {
        format(&dir, 4096).await.unwrap();
        let log = Log::open(&dir, OFTEN).await.unwrap();
        log.propose(Command { action: Action::BeginEra(1), ..Command::default() }).await.unwrap();
        for number in 0..20 {
            create(&log, number).await.unwrap();
        }
        until(|| log.0.machine.checkpoint().is_some() || log.alarm().is_some()).await;
        assert_eq!(log.alarm(), None);
        let health = Rc::downgrade(&log.0.health);
        drop(log);
        until(|| health.strong_count() == 0).await;
        numbers(&Log::open(&dir, NEVER).await.unwrap())
    });
    assert_eq!(checked.unwrap(), first(20));
}
