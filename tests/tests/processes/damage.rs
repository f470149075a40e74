//! Replicas whose files are damaged behind the chunkserver's back.

use std::fs;
use std::path::{Path, PathBuf};

use gfs_tests::cluster::{Cluster, assert_same, flip_byte, random_bytes, read_tree, until};
use serde_json::json;

use crate::{KIB, MIB, setup};

const BLOCK: usize = 64 * KIB;

/// A disk's journals or checkpoints, which hold its checksums.
fn metadata_files(disk: &Path, prefix: &str) -> Vec<PathBuf> {
    let named = |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().starts_with(prefix);
    let files: Vec<_> =
        read_tree(disk).into_keys().filter(named).map(|path| disk.join(path)).collect();
    assert!(!files.is_empty(), "no {prefix} in {}", disk.display());
    files
}

fn all_replicas_hold(cluster: &Cluster, path: &str, bytes: &[u8]) -> bool {
    let holds = |&server: &usize| {
        fs::read(cluster.replica_file(path, server)).is_ok_and(|read| read == bytes)
    };
    cluster.holders(path).iter().filter(|server| holds(server)).count() == 3
}

/// `damage` is given a stopped server's disk and its replica's file.
fn is_never_served_and_is_repaired(damage: impl Fn(&Path, &Path)) {
    let mut cluster = setup().chunkservers(4).start();
    let bytes = cluster.put_random("/file", MIB);
    let holders = cluster.holders("/file");
    let (victim, file) = (holders[0], cluster.replica_file("/file", holders[0]));
    holders.iter().for_each(|&server| cluster.kill(server));
    damage(&cluster.servers()[victim].dir, &file);
    cluster.restart(victim).unwrap();
    let restarted = std::time::Instant::now();
    cluster.wait_for_server(victim, "has reported", |server| {
        u128::from(server.silent_ms) < restarted.elapsed().as_millis()
    });
    let alone = cluster.gfs("cat /file --deadline 500ms").fails(1, &["/file"]);
    assert!(bytes.starts_with(&alone.stdout));
    holders[1..].iter().for_each(|&server| cluster.restart(server).unwrap());
    cluster.assert_holds("/file", &bytes);
    cluster.wait_until_healthy();
    until("three replicas are right", || all_replicas_hold(&cluster, "/file", &bytes));
}

#[test]
fn a_flipped_byte_is_never_served_and_is_repaired() {
    is_never_served_and_is_repaired(|_, file| flip_byte(file, 100_000));
}

#[test]
fn a_shortened_chunk_file_is_never_served_and_is_repaired() {
    is_never_served_and_is_repaired(|_, file| {
        fs::File::options().write(true).open(file).unwrap().set_len(100_000).unwrap();
    });
}

#[test]
fn a_removed_chunk_file_is_repaired() {
    is_never_served_and_is_repaired(|_, file| fs::remove_file(file).unwrap());
}

#[test]
fn a_replica_whose_journal_is_overwritten_is_never_served_unchecked() {
    is_never_served_and_is_repaired(|disk, file| {
        flip_byte(file, 100_000);
        for journal in metadata_files(disk, "journal-") {
            let length = fs::metadata(&journal).unwrap().len();
            fs::write(journal, random_bytes(6, length as usize)).unwrap();
        }
    });
}

#[test]
fn a_replica_whose_checksums_are_gone_is_never_served_unchecked() {
    is_never_served_and_is_repaired(|disk, file| {
        flip_byte(file, 100_000);
        metadata_files(disk, "meta-").iter().for_each(|folder| fs::remove_dir_all(folder).unwrap());
    });
}

#[test]
fn scrubbing_finds_and_repairs_damage_that_nobody_reads() {
    let cluster =
        setup().chunkserver_args("--shards 1 --scrub-interval 500ms --scrub-rate 100MiB").start();
    let bytes = cluster.put_random("/file", MIB);
    flip_byte(&cluster.replica_file("/file", 2), 500_000);
    until("three replicas are right", || all_replicas_hold(&cluster, "/file", &bytes));
}

#[test]
fn a_chunk_is_rebuilt_block_by_block_and_loses_only_a_block_that_is_bad_everywhere() {
    let cluster = setup().chunkserver_args("--shards 1 --scrub-rate 0").start();
    let bytes = cluster.put_random("/file", MIB);
    let files = [1, 2, 3].map(|server| cluster.replica_file("/file", server));
    files.iter().zip(1..).for_each(|(file, block)| flip_byte(file, block * BLOCK as u64 + 9));
    cluster.assert_holds("/file", &bytes);
    cluster.wait_until_healthy();
    until("three replicas are right", || all_replicas_hold(&cluster, "/file", &bytes));

    let (start, end) = (5 * BLOCK, 6 * BLOCK);
    files.iter().for_each(|file| flip_byte(file, start as u64 + 9));
    let report = cluster.gfs("fsck --deep --json").fails(1, &["gfs status"]).json();
    assert_eq!(report["problems"][0]["path"], "/file");
    assert_eq!(report["problems"][0]["unreadable"], json!([{ "start": start, "end": end }]));
    cluster.wait_for_status("repair has a reason to wait", |status| !status.waiting.is_empty());
    let text = String::from_utf8(cluster.gfs("fsck --deep /file").fails(1, &[]).stdout).unwrap();
    assert!(
        text.contains("/file") && text.contains(&format!("{start}..{end} cannot be read")),
        "{text}"
    );
    let cat = cluster.gfs("cat /file").fails(1, &["/file", "fsck"]);
    assert_same(&cat.stdout, &bytes[..start], "before the block");
    assert_same(&cluster.gfs(&format!("cat /file --offset {end}")).ok(), &bytes[end..], "after it");
    assert!(files.iter().all(|file| file.exists()));
}
