//! What callers see of a healthy volume, and what it costs the disk.

use std::pin::pin;
use std::time::Duration;

use futures::future::{join, try_join_all};
use futures::poll;
use gfs_schema::replica::Producer;
use gfs_schema::{ChunkHandle, ErrorCode, ProducerId, Version};
use gfs_store::{Change, Replica};

use crate::rig::{
    BLOCK, Rig, change, noise, payload, read, recycle_journals, remove, replica_count, state, write,
};

const ONE: ChunkHandle = ChunkHandle(1);

#[test]
fn odd_sizes_at_odd_offsets_keep_their_exact_lengths_and_lie_in_the_file_as_plain_bytes() {
    let rig = Rig::new(1);
    rig.medium.set_sector_bytes(4096);
    let mut expected = Vec::new();
    rig.run(async |volume| {
        for size in [1, 511, 4097, 65_537] {
            let (offset, bytes) = (expected.len() + 4099, noise(size, size));
            write(volume, 1, offset as u64, &bytes).await.unwrap();
            expected.resize(offset, 0);
            expected.extend(bytes);
            assert_eq!(read(volume, 1).await.unwrap(), expected);
        }
        recycle_journals(volume).await;
    });
    assert!(rig.machine.read_file(rig.chunk_file(1)).unwrap().starts_with(&expected));
}

#[test]
fn a_large_append_costs_two_writes_and_two_syncs_and_reads_nothing() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        write(volume, 1, 0, &noise(1, 1 << 20)).await.unwrap();
        let before = rig.medium.counts();
        write(volume, 1, 1 << 20, &noise(2, 1 << 20)).await.unwrap();
        let after = rig.medium.counts();
        assert_eq!(after.reads, before.reads);
        assert_eq!((after.writes - before.writes, after.syncs - before.syncs), (2, 2));
    });
}

#[test]
fn updates_that_wait_together_share_a_sync() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        let before = rig.medium.counts().syncs;
        try_join_all((1..=100).map(|handle| change(volume, handle, |_| ()))).await.unwrap();
        assert!(rig.medium.counts().syncs - before <= 2);
    });
}

#[test]
fn start_up_does_not_open_the_chunk_files() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        try_join_all((1..=500).map(|handle| write(volume, handle, 0, b"data"))).await.unwrap();
        recycle_journals(volume).await;
    });
    let before = rig.medium.counts().reads;
    assert_eq!(rig.run(async |volume| replica_count(volume)), 501);
    assert!(rig.medium.counts().reads - before < 50);
}

#[test]
fn requests_outside_the_replica_are_refused() {
    Rig::new(1).run(async |volume| {
        assert_eq!(read(volume, 1).await.unwrap_err().code, ErrorCode::NoReplica);
        write(volume, 1, 0, &noise(1, BLOCK + 5)).await.unwrap();
        for range in [1..BLOCK, 0..100, 0..2 * BLOCK] {
            let refused = volume.shared(ONE).await.read(range).await;
            assert_eq!(refused.unwrap_err().code, ErrorCode::Invalid);
        }
        let beyond =
            change(volume, 1, |change| change.writes.push((u64::MAX, payload(b"x")))).await;
        assert_eq!(beyond.unwrap_err().code, ErrorCode::Invalid);
        let huge = change(volume, 1, |change| change.state.length = u64::MAX).await;
        assert_eq!(huge.unwrap_err().code, ErrorCode::TooLarge);
    });
}

#[test]
fn only_what_the_master_must_hear_counts_as_changed() {
    Rig::new(1).run(async |volume| {
        for handle in 1..=3 {
            write(volume, handle, 0, b"data").await.unwrap();
        }
        assert_eq!(volume.take_changed(2), [1, 2].map(ChunkHandle));
        assert_eq!(volume.take_changed(2), [ChunkHandle(3)]);
        write(volume, 1, 4, b"more").await.unwrap();
        assert_eq!(volume.take_changed(9), []);
        change(volume, 2, |change| change.state.version = Version(5)).await.unwrap();
        remove(volume, 3).await.unwrap();
        assert_eq!(volume.take_changed(9), [2, 3].map(ChunkHandle));
        volume.mark_all_changed();
        assert_eq!(volume.take_changed(9), [1, 2].map(ChunkHandle));
    });
}

#[test]
fn a_waiting_writer_goes_before_later_readers() {
    Rig::new(1).run(async |volume| {
        let readers = (volume.shared(ONE).await, volume.shared(ONE).await);
        let (mut writer, mut late) = (pin!(volume.exclusive(ONE)), pin!(volume.shared(ONE)));
        assert!(poll!(&mut writer).is_pending() && poll!(&mut late).is_pending());
        drop(readers);
        assert!(poll!(&mut late).is_pending());
        drop(writer.await);
        assert!(poll!(&mut late).is_ready());
    });
}

#[test]
fn a_draft_counts_for_nothing_until_it_is_installed() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        let draft = volume.draft(ONE).await.unwrap();
        draft.write(0, payload(&noise(1, BLOCK))).await.unwrap();
        assert_eq!((replica_count(volume), rig.files("draft").len()), (0, 1));
        rig.medium.fail_writes_to(Some("draft"));
        draft.write(BLOCK, payload(b"lost")).await.unwrap_err();
        rig.medium.fail_writes_to(None);
        let refused = volume.exclusive(ONE).await.install(draft, Replica::default()).await;
        assert_eq!(refused.unwrap_err().code, ErrorCode::Invalid);
        recycle_journals(volume).await;
        assert!(volume.replica(ONE).is_none() && rig.files("draft").is_empty());
    });
}

#[test]
fn the_oldest_sealed_chunks_forget_their_outcomes_first() {
    let mut rig = Rig::new(1);
    rig.options.outcome_bytes = 30_000;
    let forgotten = |volume: &_| [1, 2, 3, 4, 5].map(|n| state(volume, n).outcomes_forgotten);
    rig.run(async |volume| {
        for handle in 1..=5 {
            let offsets = vec![0; 1000];
            let edit = |change: &mut Change| {
                change.state.sealed = handle > 1;
                change.producers =
                    vec![Producer { id: ProducerId(1), offsets, ..Default::default() }];
            };
            change(volume, handle, edit).await.unwrap();
        }
        change(volume, 2, |change| change.state.outcomes_forgotten = false).await.unwrap();
        assert_eq!(forgotten(volume), [false, true, true, false, false]);
        assert!(volume.replica(ChunkHandle(3)).unwrap().producers.is_empty());
    });
    rig.run(async |volume| assert_eq!(forgotten(volume), [false, true, true, false, false]));
}

#[test]
fn a_flood_of_removals_is_committed_four_at_a_time() {
    let (rig, latency) = (Rig::new(1), Duration::from_millis(10));
    rig.run(async |volume| {
        for handle in 1..=20 {
            write(volume, handle, 0, &noise(handle, BLOCK)).await.unwrap();
        }
        rig.medium.set_latency(latency..=latency);
        let watch = async {
            while let files @ 1.. = rig.files("chunks/").len() {
                let replicas = (1..=20).filter_map(|it| volume.replica(ChunkHandle(it))).count();
                assert!(files <= replicas + 4, "{replicas} replicas have {files} files");
                gfs_host::sleep(latency / 4).await;
            }
        };
        join(try_join_all((1..=20).map(|handle| remove(volume, handle))), watch).await.0.unwrap();
    });
}
