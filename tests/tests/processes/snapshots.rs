//! `gfs snapshot`.

use std::collections::BTreeSet;

use gfs_tests::cluster::{Cluster, Producers, assert_same};
use serde_json::json;

use crate::{KIB, MIB, setup};

fn chunk_files(cluster: &Cluster) -> BTreeSet<(usize, String)> {
    let on = |server| cluster.chunk_files(server).into_iter().map(move |name| (server, name));
    cluster.chunkservers().flat_map(on).collect()
}

#[test]
fn a_snapshot_among_sixteen_appenders_is_whole_stays_as_it_is_and_copies_nothing() {
    let cluster = setup().chunk_bytes(64 * KIB).start();
    let mut producers = Producers::start(&cluster, "/log", 16);
    let snapshots = ["/first", "/second", "/third"].map(|path| {
        (0..5).for_each(|_| producers.wait_for_progress());
        let acknowledged = producers.receipts();
        cluster.gfs("snapshot /log").arg(path).ok();
        let bytes = cluster.gfs("cat").arg(path).ok();
        acknowledged.check(&bytes);
        (path, bytes)
    });
    producers.wait_for_progress();
    let log = producers.finish(&cluster);

    let chunks = cluster.chunks("/log");
    let handles = |path| Vec::from_iter(cluster.chunks(path).iter().map(|it| it.chunk.handle));
    for (path, bytes) in &snapshots {
        cluster.assert_holds(path, bytes);
        assert!(log.len() > bytes.len() && log.starts_with(bytes));
        // A snapshot can catch a last chunk that is still empty, which the log then replaces.
        let (own, filled) = (handles(path), cluster.chunks(path).last().unwrap().length > 0);
        assert!(handles("/log").starts_with(&own[..own.len() - usize::from(!filled)]));
    }
    let used: u64 = (chunk_files(&cluster).iter())
        .filter_map(|(_, name)| chunks.iter().find(|it| it.chunk.handle.to_string() == *name))
        .map(|chunk| chunk.length)
        .sum();
    assert_eq!(used, 3 * log.len() as u64);

    let before = chunk_files(&cluster);
    cluster.gfs("write /log --offset 0").input("changed").ok();
    assert_eq!(chunk_files(&cluster).difference(&before).count(), 3);
    cluster.assert_holds("/log", &[b"changed", &log[7..]].concat());
    snapshots.iter().for_each(|(path, bytes)| cluster.assert_holds(path, bytes));
    cluster.gfs("fsck --deep").ok();
}

#[test]
fn a_tree_shares_its_chunks_with_its_snapshot_and_outlives_it() {
    let cluster = setup().start();
    cluster.gfs("mkdir -p /tree/sub /backups").ok();
    let bytes = cluster.put_random("/tree/sub/file", 2 * MIB);
    cluster.gfs("put - /tree/note").input("tiny").ok();
    cluster.gfs("chmod 600 /tree/note").ok();
    let before = chunk_files(&cluster);
    cluster.gfs("snapshot /tree /backups").fails(1, &["/backups"]);
    cluster.gfs("snapshot /none /copy").fails(1, &["/none"]);
    cluster.gfs("snapshot /tree /backups/").ok();
    assert_eq!(chunk_files(&cluster), before);
    let report = cluster.gfs("fsck --deep").json();
    let counts = ["files", "tiny_files", "chunks", "shared_chunks"].map(|key| &report[key]);
    assert_eq!(json!(counts), json!([4, 2, 2, 2]));
    assert_eq!(cluster.gfs("locate /tree/sub/file").json()["chunks"][0]["shared"], true);

    cluster.gfs("rm -r --purge /tree").ok();
    cluster.assert_holds("/backups/tree/sub/file", &bytes);
    assert_same(&cluster.gfs("cat /backups/tree/note").ok(), b"tiny", "the tiny file");
    assert_eq!(cluster.gfs("stat /backups/tree/note").json()["mode"], "0600");
}
