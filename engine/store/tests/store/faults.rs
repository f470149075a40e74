//! Disks that fill, fail or hang, and a process short of descriptors.

use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use gfs_host::fs::{self, OpenMode};
use gfs_machine::Health as Medium;
use gfs_schema::{ChunkHandle, ErrorCode};
use gfs_store::Health;

use crate::rig::{
    BLOCK, Rig, change, noise, read, recycle_journals, remove, replica_count, state, write,
};

#[test]
fn a_disk_that_fills_refuses_growth_and_takes_it_again_after_a_removal() {
    let (rig, bytes) = (Rig::new(1), noise(1, 2 * BLOCK));
    rig.medium.set_capacity(2 << 20);
    let stored = rig.run(async |volume| {
        for handle in 1.. {
            if let Err(error) = write(volume, handle, 0, &bytes).await {
                assert_eq!(error.code, ErrorCode::NoSpace);
                assert!(error.message.contains("/disk"));
                assert!(volume.disk().space().available_bytes < 2 * BLOCK);
                return handle - 1;
            }
        }
        unreachable!()
    });
    rig.cycle_power();
    rig.run(async |volume| {
        assert_eq!(replica_count(volume) as u64, stored);
        assert_eq!(read(volume, stored).await.unwrap(), bytes);
        remove(volume, 1).await.unwrap();
        remove(volume, 2).await.unwrap();
        write(volume, 99, 0, &bytes).await.unwrap();
    });
}

#[test]
fn metadata_and_removals_go_on_when_something_else_takes_every_free_byte() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        for handle in 1..=3 {
            write(volume, handle, 0, &noise(handle, 9000)).await.unwrap();
        }
        rig.medium.set_full(true);
        for size in [9000, 2 * BLOCK] {
            for (handle, offset) in [(1, 9000), (4, 0)] {
                let refused = write(volume, handle, offset, &noise(0, size)).await;
                assert_eq!(refused.unwrap_err().code, ErrorCode::NoSpace);
            }
        }
        recycle_journals(volume).await;
        remove(volume, 2).await.unwrap();
    });
    rig.cycle_power();
    rig.run(async |volume| {
        recycle_journals(volume).await;
        remove(volume, 3).await.unwrap();
        assert_eq!(volume.handles_after(ChunkHandle(0), 9), [1, 1000].map(ChunkHandle));
        assert_eq!(read(volume, 1).await.unwrap(), noise(1, 9000));
        assert!(!state(volume, 1).damaged);
        rig.medium.set_full(false);
        write(volume, 1, 9000, &noise(0, 2 * BLOCK)).await.unwrap();
    });
}

#[test]
fn a_removal_makes_its_own_room_when_even_the_checkpoint_has_none() {
    let mut rig = Rig::new(1);
    rig.options.reserve_bytes = 0;
    rig.run(async |volume| {
        write(volume, 1, 0, &noise(1, 16 * BLOCK)).await.unwrap();
        rig.medium.set_capacity(rig.medium.used_bytes());
        let mut handle = 2;
        let error = loop {
            match change(volume, handle, |_| ()).await {
                Ok(()) => handle += 1,
                Err(error) => break error,
            }
        };
        assert_eq!(error.code, ErrorCode::NoSpace);
        remove(volume, 1).await.unwrap();
        change(volume, handle, |_| ()).await.unwrap();
        assert_eq!(volume.health(), Health::Serving);
    });
}

#[test]
fn a_failed_journal_write_fails_the_volume_for_good() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        write(volume, 1, 0, b"kept").await.unwrap();
        rig.medium.fail_writes_to(Some("journal"));
        assert_eq!(write(volume, 1, 4, b"lost").await.unwrap_err().code, ErrorCode::Io);
        rig.medium.fail_writes_to(None);
        assert_eq!(write(volume, 1, 4, b"more").await.unwrap_err().code, ErrorCode::Io);
        assert!(matches!(volume.health(), Health::Failed(why) if why.contains("journal-0-0")));
        assert_eq!(read(volume, 1).await.unwrap(), b"kept");
    });
    rig.run(async |volume| write(volume, 1, 4, b"more").await).unwrap();
}

#[test]
fn a_failed_data_sync_damages_only_its_replica() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        write(volume, 1, 0, &noise(1, BLOCK)).await.unwrap();
        rig.medium.fail_syncs(1);
        assert_eq!(
            write(volume, 1, BLOCK, &noise(2, BLOCK)).await.unwrap_err().code,
            ErrorCode::Io
        );
        assert!(state(volume, 1).damaged);
        assert_eq!(read(volume, 1).await.unwrap(), noise(1, BLOCK));
        write(volume, 2, 0, &noise(2, BLOCK)).await.unwrap();
    });
}

#[test]
fn data_that_cannot_be_flushed_stays_in_its_journal() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        write(volume, 1, 0, b"only copy").await.unwrap();
        rig.medium.fail_writes_to(Some("chunks/"));
        while change(volume, 2, |_| ()).await.is_ok() {}
        assert!(matches!(volume.health(), Health::Failed(_)));
    });
    rig.medium.fail_writes_to(None);
    rig.cycle_power();
    rig.run(async |volume| {
        recycle_journals(volume).await;
        assert_eq!(read(volume, 1).await.unwrap(), b"only copy");
    });
}

#[test]
fn a_hung_disk_shows_as_stalled_even_after_its_caller_gave_up() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        write(volume, 1, 0, &noise(1, BLOCK)).await.unwrap();
        rig.medium.set_health(Medium::Hung);
        gfs_host::timeout(Duration::from_millis(900), read(volume, 1)).await.unwrap_err();
        assert_eq!(volume.health(), Health::Serving);
        gfs_host::sleep(Duration::from_millis(200)).await;
        assert_eq!(volume.health(), Health::Stalled);
        rig.medium.set_health(Medium::Good);
        recycle_journals(volume).await;
        assert_eq!(volume.health(), Health::Serving);
    });
}

#[test]
fn an_abandoned_update_ends_before_the_next_begins() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        let bytes = noise(1, 2 * BLOCK);
        assert!(futures::poll!(pin!(write(volume, 1, 0, &bytes))).is_pending());
        write(volume, 1, 0, b"later").await.unwrap();
        assert_eq!(read(volume, 1).await.unwrap(), [b"later", &bytes[5..]].concat());
    });
}

#[test]
fn running_out_of_descriptors_blames_no_disk() {
    let rig = Rig::new(1);
    rig.machine.set_descriptor_limit(32);
    rig.run(async |volume| {
        for handle in 1..=50 {
            write(volume, handle, 0, &noise(handle, BLOCK)).await.unwrap();
        }
        volume.idle().await;
        let mut hoard = Vec::new();
        let mut take_all = async || {
            while let Ok(file) = fs::open(Path::new("/disk/label"), OpenMode::default()).await {
                hoard.push(file);
            }
        };
        take_all().await;
        // It makes do by closing its idle files.
        assert_eq!(read(volume, 1).await.unwrap(), noise(1, BLOCK));
        remove(volume, 1).await.unwrap();
        take_all().await;
        assert_eq!(read(volume, 2).await.unwrap_err().code, ErrorCode::Busy);
        assert_eq!(write(volume, 3, BLOCK, b"more").await.unwrap_err().code, ErrorCode::Busy);
        recycle_journals(volume).await;
        drop(hoard);
        assert_eq!(volume.health(), Health::Serving);
        assert!(!state(volume, 2).damaged && !state(volume, 3).damaged);
        write(volume, 3, BLOCK, b"more").await.unwrap();
    });
}

#[test]
fn a_group_whose_sync_failed_does_not_pass_for_durable_in_the_page_cache() {
    let rig = Rig::new(1);
    rig.medium.set_takes_direct(false);
    rig.run(async |volume| {
        write(volume, 1, 0, b"first").await.unwrap();
        rig.medium.fail_syncs(1);
        write(volume, 1, 0, b"never").await.unwrap_err();
    });
    rig.run(async |volume| write(volume, 1, 5, b" later").await.unwrap());
    rig.cycle_power();
    rig.run(async |volume| assert_eq!(read(volume, 1).await.unwrap(), b"first later"));
}
