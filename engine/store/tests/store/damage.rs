//! Decay in chunk files, journals and checkpoints.

use gfs_schema::replica::Trust;
use gfs_schema::{ChunkHandle, ErrorCode, Version};
use gfs_store::Volume;

use crate::rig::{BLOCK, Rig, change, noise, read, recycle_journals, state, write};

/// Chunk 1 has three blocks and a bit, with one bit flipped at `offset`.
fn rotten_at(offset: u64) -> (Rig, Vec<u8>) {
    let (rig, bytes) = (Rig::new(1), noise(1, 3 * BLOCK + 5000));
    rig.run(async |volume| write(volume, 1, 0, &bytes).await).unwrap();
    rig.machine.flip_bits(rig.chunk_file(1), offset, 4);
    (rig, bytes)
}

#[test]
fn a_bad_block_is_named_and_remembered_and_the_others_stay_readable() {
    let (rig, bytes) = rotten_at(BLOCK + 7);
    rig.run(async |volume| {
        let error = read(volume, 1).await.unwrap_err();
        assert_eq!(error.code, ErrorCode::Corrupt);
        assert!(error.message.contains("0001: bytes 65536..131072"), "{error}");
        assert_eq!(volume.take_changed(9), [ChunkHandle(1)]);
        change(volume, 1, |change| change.state.damaged = false).await.unwrap();
    });
    rig.cycle_power();
    rig.run(async |volume| {
        assert!(state(volume, 1).damaged);
        let rest = volume.shared(ChunkHandle(1)).await.read(2 * BLOCK..bytes.len() as u64).await;
        assert_eq!(rest.unwrap().to_vec(), bytes[2 * BLOCK as usize..]);
    });
}

#[test]
fn neither_an_overwrite_nor_a_cut_blesses_a_bad_block() {
    let (rig, bytes) = rotten_at(BLOCK + 7);
    rig.run(async |volume| {
        let partial = write(volume, 1, BLOCK + 9000, b"new").await;
        assert_eq!(partial.unwrap_err().code, ErrorCode::Corrupt);
        let cut = change(volume, 1, |change| change.state.length = BLOCK + 100).await;
        assert_eq!(cut.unwrap_err().code, ErrorCode::Corrupt);
        write(volume, 1, BLOCK, &bytes[BLOCK as usize..][..BLOCK as usize]).await.unwrap();
        assert_eq!(read(volume, 1).await.unwrap(), bytes);
    });
}

#[test]
fn an_append_leaves_decay_in_the_last_block_detectable() {
    for offset in [3 * BLOCK + 1, 3 * BLOCK + 4999] {
        let (rig, bytes) = rotten_at(offset);
        rig.run(async |volume| {
            write(volume, 1, bytes.len() as u64, b"more").await.unwrap();
            assert_eq!(read(volume, 1).await.unwrap_err().code, ErrorCode::Corrupt);
        });
    }
}

#[test]
fn a_shortened_or_missing_chunk_file_is_corrupt_and_never_zeros() {
    let (rig, bytes) = rotten_at(0);
    rig.machine.write_file(rig.chunk_file(1), &bytes[..BLOCK as usize + 10]);
    assert_eq!(rig.run(async |volume| read(volume, 1).await).unwrap_err().code, ErrorCode::Corrupt);

    let (rig, _) = rotten_at(0);
    rig.machine.remove_all(rig.chunk_file(1));
    rig.run(async |volume| {
        assert!(state(volume, 1).damaged);
        assert_eq!(read(volume, 1).await.unwrap_err().code, ErrorCode::Corrupt);
    });
}

/// The first journal, with a one-sector group for each write to chunks 1, 2, 2, 1 and 2, and the
/// offset of the first of them.
fn journalled() -> (Rig, std::path::PathBuf, u64) {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        for (handle, offset) in [(1, 0), (2, 0), (2, 4), (1, 4), (2, 8)] {
            write(volume, handle, offset, b"abcd").await.unwrap();
        }
    });
    let path = rig.files("journal-0-0").remove(0);
    let bytes = rig.machine.read_file(&path).unwrap();
    let marker = bytes.chunks(4096).position(|sector| sector.starts_with(b"GFSE")).unwrap();
    (rig, path, (marker as u64 - 5) * 4096)
}

fn trust(volume: &Volume) -> [Trust; 2] {
    [1, 2].map(|handle| state(volume, handle).trust)
}

#[test]
fn a_torn_journal_lowers_trust_until_the_caller_restores_it() {
    let (rig, journal, first) = journalled();
    rig.machine.flip_bits(&journal, first + 4 * 4096 + 50, 1);
    for _ in 0..2 {
        rig.run(async |volume| {
            assert_eq!(trust(volume), [Trust::Torn; 2]);
            assert_eq!(read(volume, 2).await.unwrap(), b"abcdabcd");
        });
    }
    rig.run(async |volume| {
        change(volume, 1, |change| change.state.trust = Trust::Whole).await.unwrap();
    });
    rig.run(async |volume| assert_eq!(trust(volume), [Trust::Whole, Trust::Torn]));
}

#[test]
fn a_gap_lowers_trust_and_sets_back_only_the_chunks_whose_entries_are_lost() {
    let (rig, journal, first) = journalled();
    rig.machine.flip_bits(&journal, first + 2 * 4096 + 50, 1);
    for _ in 0..2 {
        rig.run(async |volume| {
            assert_eq!(trust(volume), [Trust::Gap; 2]);
            assert_eq!(read(volume, 1).await.unwrap(), b"abcdabcd");
            assert_eq!(read(volume, 2).await.unwrap(), b"abcd");
            recycle_journals(volume).await;
        });
        rig.cycle_power();
    }
}

#[test]
fn a_truncated_or_missing_journal_is_a_gap() {
    let (rig, journal, first) = journalled();
    let bytes = rig.machine.read_file(&journal).unwrap();
    rig.machine.write_file(&journal, &bytes[..first as usize + 2 * 4096]);
    rig.run(async |volume| assert_eq!(trust(volume), [Trust::Gap; 2]));

    let (rig, ..) = journalled();
    rig.run(recycle_journals);
    rig.files("journal").iter().for_each(|path| rig.machine.remove_all(path));
    rig.run(async |volume| assert_eq!(trust(volume), [Trust::Gap; 2]));
}

#[test]
fn a_truncated_journal_stays_a_gap_however_its_recovery_is_interrupted() {
    for changes in 1.. {
        let (rig, journal, first) = journalled();
        let bytes = rig.machine.read_file(&journal).unwrap();
        rig.machine.write_file(&journal, &bytes[..first as usize + 2 * 4096]);
        let machine = rig.machine.clone();
        rig.medium.after_changes(changes, move || machine.cut_power());
        rig.machine.try_block_on(async {
            Volume::open(&rig.open_disk(1).await.unwrap(), 0).await.map(drop).unwrap();
        });
        let was_whole = rig.medium.cancel_action();
        rig.cycle_power();
        rig.run(async |volume| assert_eq!(trust(volume), [Trust::Gap; 2], "after {changes}"));
        if was_whole {
            return assert!(changes > 3);
        }
    }
}

#[test]
fn files_whose_metadata_is_lost_are_kept_as_damaged_replicas_of_no_version() {
    for part in ["rot", "checkpoint", "meta"] {
        let (rig, ..) = journalled();
        rig.run(recycle_journals);
        match part {
            "rot" => rig.machine.flip_bits(&rig.files("checkpoint")[0], 100, 1),
            _ => rig.files(part).iter().for_each(|path| rig.machine.remove_all(path)),
        }
        for _ in 0..2 {
            rig.run(async |volume| {
                let state = state(volume, 1);
                assert_eq!((state.version, state.damaged, state.length), (Version(0), true, 0));
                recycle_journals(volume).await;
            });
        }
        assert!(rig.machine.read_file(rig.chunk_file(1)).unwrap().starts_with(b"abcdabcd"));
    }
}

#[test]
fn damage_to_a_checkpoint_costs_only_the_replicas_of_one_group() {
    let rig = Rig::new(1);
    rig.run(async |volume| {
        let creations = (1..=900).map(|handle| write(volume, handle, 0, b"abcd"));
        futures::future::try_join_all(creations).await.unwrap();
        recycle_journals(volume).await;
    });
    rig.machine.flip_bits(&rig.files("checkpoint")[0], 100, 1);
    rig.run(async |volume| {
        assert!(state(volume, 1).damaged);
        assert_eq!(state(volume, 900).trust, Trust::Whole);
        assert_eq!(read(volume, 900).await.unwrap(), b"abcd");
    });
}

#[test]
fn no_flipped_bit_makes_a_trusted_replica_stale_or_any_read_wrong() {
    for seed in 0..200 {
        let (rig, bytes) = (Rig::new(seed), noise(seed, 40 * 3000));
        let appends = 1 + seed as usize % 40;
        rig.run(async |volume| {
            for (index, record) in bytes.chunks(3000).take(appends).enumerate() {
                write(volume, 1, index as u64 * 3000, record).await.unwrap();
            }
        });
        let files = rig.files("");
        rig.machine.rot(&files[rig.world.fork_dice().usize(..files.len())]);
        rig.run(async |volume| {
            let state = state(volume, 1);
            let lost_appends = appends - state.length as usize / 3000;
            let allowed = match state.trust {
                Trust::Whole => 0,
                Trust::Torn => 1,
                Trust::Gap => appends,
            };
            assert!(lost_appends <= allowed, "seed {seed}");
            match read(volume, 1).await {
                Ok(read) => assert!(read == bytes[..state.length as usize], "seed {seed}"),
                Err(error) => assert_eq!(error.code, ErrorCode::Corrupt),
            }
        });
    }
}
