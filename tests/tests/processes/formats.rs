//! A whole cluster's folders, as each released format has stored them, must open with all that they hold.
//!
//! A fixture is never changed once it is released. For a new format, add one by running the ignored test.

use std::fs::File;
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use gfs_client::{Attributes, ExtendedChange, NewNode, Quota, records};
use gfs_tests::cluster::{Cluster, Setup, assert_same, read_tree, until};

use crate::{KIB, setup};

const CHUNK_BYTES: usize = 16 * KIB;
const FOLDERS: [&str; 4] = ["master", "chunkserver-1", "chunkserver-2", "chunkserver-3"];
/// Files that are made and purged, so that the master has a patch and the disks a later checkpoint.
const PASSING_FILES: usize = 40;

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

fn small() -> Setup {
    setup().chunk_bytes(CHUNK_BYTES).chunkserver_args("--shards 2 --journal-size 128KiB")
}

/// It depends on no library, and packs well.
fn text(label: &str, length: usize) -> Vec<u8> {
    (0..).flat_map(|line| format!("{label} {line}\n").into_bytes()).take(length).collect()
}

fn fill(cluster: &mut Cluster) {
    cluster.restart_with(0, "--checkpoint-after 64KiB");
    let client = cluster.client();
    client.create_dir_all("/tree/inner").unwrap();
    client.put("/tree/large", &text("large", 3 * CHUNK_BYTES + 5)).unwrap();
    client.put("/tree/inner/tiny", b"tiny").unwrap();
    client.put(b"/tree/\xff name", b"").unwrap();
    let tiny = client.stat("/tree/inner/tiny").unwrap().id;
    client.set_attributes_of(tiny, Attributes::new().owner(7).group(8).mode(0o640)).unwrap();
    client.set_extended(tiny, b"user.note", ExtendedChange::Set(b"value")).unwrap();
    client.snapshot("/tree", "/snapshot").unwrap();
    client.link(tiny, "/tree/link").unwrap();
    client.make("/tree/symlink", NewNode::Symlink(b"large"), Attributes::new()).unwrap();
    client.set_quota("/tree", Quota::new().bytes(1 << 20).files(100)).unwrap();
    client.put("/removed", &text("removed", CHUNK_BYTES)).unwrap();
    client.remove("/removed").unwrap();
    client.put("/cut", b"cut short").unwrap();
    client.open("/cut").unwrap().set_len(3).unwrap();
    cluster.gfs("admin backup").arg(cluster.dir().join("backup")).ok();
    for number in 0..PASSING_FILES {
        client.put("/passing", &text("passing", 5 * KIB + number)).unwrap();
        cluster.gfs("rm --purge /passing").ok();
    }
    until("the passing files are gone", || cluster.status().unwrap().chunks == 5);
    leave_a_patch(cluster);

    // The rest is only in the log and in the journals, and its chunks stay open.
    let (large, sparse) = (client.open("/tree/large").unwrap(), client.create("/sparse").unwrap());
    large.write_at(10, b"overwritten").and_then(|()| large.sync()).unwrap();
    sparse.write_at(5 * CHUNK_BYTES as u64, b"end").and_then(|()| sparse.sync()).unwrap();
    let mut writer =
        records::Writer::new(client.create("/records").unwrap().as_async().clone(), 9, 0);
    for length in [1000, 2000, 3000] {
        writer.blocking_append(&text("record", length)).unwrap();
    }
    (0..FOLDERS.len()).for_each(|server| cluster.kill(server));
}

/// Ends with a master that writes no checkpoint soon. Until then, a new base may swallow the patch.
fn leave_a_patch(cluster: &mut Cluster) {
    let (client, folder) = (cluster.client(), cluster.dir().join("master"));
    let has_patch = || {
        client.set_goal("/", 3).unwrap();
        let mut files = std::fs::read_dir(&folder).unwrap().flatten();
        files.any(|it| it.file_name().to_string_lossy().starts_with("checkpoint-patch-"))
    };
    until("a patch outlasts a restart", || {
        cluster.restart_with(0, "--checkpoint-after 64KiB");
        until("the master has a patch", has_patch);
        cluster.restart(0).unwrap();
        has_patch()
    });
}

fn names(folder: &Path) -> Vec<String> {
    read_tree(folder).into_keys().map(|it| it.display().to_string()).collect()
}

#[test]
#[ignore = "it writes a fixture"]
fn make_the_fixture_of_this_format() {
    let mut cluster = small().master_args("--trash 36500days").start();
    fill(&mut cluster);
    let path = fixtures().join(format!("format-{}.tar.gz", gfs_store::FORMAT_VERSION));
    let mut archive =
        tar::Builder::new(GzEncoder::new(File::create_new(path).unwrap(), Compression::best()));
    archive.mode(tar::HeaderMode::Deterministic);
    archive.sparse(false);
    for name in FOLDERS {
        archive.append_dir_all(name, cluster.dir().join(name)).unwrap();
    }
    archive.append_path_with_name(cluster.dir().join("backup"), "backup").unwrap();
    archive.into_inner().unwrap().finish().unwrap();
}

fn unpacked(fixture: &Path) -> Setup {
    let setup = small();
    tar::Archive::new(GzDecoder::new(File::open(fixture).unwrap()))
        .unpack(setup.local("cluster"))
        .unwrap();
    setup
}

/// What the backup holds too.
fn check_the_older_part(cluster: &Cluster) {
    let client = cluster.client();
    cluster.assert_holds("/snapshot/large", &text("large", 3 * CHUNK_BYTES + 5));
    for path in ["/tree/inner/tiny", "/tree/link", "/snapshot/inner/tiny"] {
        let found = client.stat(path).unwrap();
        assert_eq!((found.tiny, found.owner, found.group, found.mode), (true, 7, 8, 0o640));
        assert_eq!(client.extended(found.id).unwrap()[0].value, "value");
        cluster.assert_holds(path, b"tiny");
    }
    assert_eq!(client.stat("/tree/link").unwrap().links, 2);
    assert_eq!(client.stat_link("/tree/symlink").unwrap().target, "large");
    assert_eq!(client.stat(b"/tree/\xff name").unwrap().size, 0);
    let (usage, quota) = client.usage("/tree").unwrap();
    assert_eq!(
        (usage.files, usage.directories, quota),
        (5, 1, Quota::new().bytes(1 << 20).files(100))
    );
    cluster.assert_holds("/cut", b"cut");
    client.undelete("/removed").unwrap();
    cluster.assert_holds("/removed", &text("removed", CHUNK_BYTES));
}

fn each_fixture() -> Vec<PathBuf> {
    let all: Vec<_> = names(&fixtures()).iter().map(|name| fixtures().join(name)).collect();
    assert!(!all.is_empty());
    all
}

#[test]
fn the_folders_of_every_format_open_whole_and_take_changes() {
    for fixture in each_fixture() {
        let setup = unpacked(&fixture);
        let stored = names(&setup.local("cluster")).concat();
        for part in
            ["master/checkpoint-patch-", "master/log-", "/journal-", "/checkpoint-1-", "/chunks/"]
        {
            assert!(stored.contains(part), "{fixture:?} has no {part}");
        }
        let cluster = setup.start();
        check_the_older_part(&cluster);
        let mut large = text("large", 3 * CHUNK_BYTES + 5);
        large[10..21].copy_from_slice(b"overwritten");
        cluster.assert_holds("/tree/large", &large);
        cluster.assert_holds("/sparse", &[&[0; 5 * CHUNK_BYTES][..], b"end"].concat());
        let file = cluster.client().open("/records").unwrap();
        file.append(b"no frame").unwrap();
        let mut reader = records::Reader::new(file.as_async().clone(), 0);
        for sequence in 0..3 {
            let record = reader.blocking_next().unwrap().unwrap();
            assert_eq!((record.producer, record.sequence), (9, sequence));
            assert_same(&record.data, &text("record", 1000 * (sequence as usize + 1)), "a record");
        }
        assert_eq!(reader.blocking_next().unwrap(), None);
        cluster.wait_until_healthy();
    }
}

#[test]
fn the_backup_of_every_format_is_restored() {
    for fixture in each_fixture() {
        let setup = unpacked(&fixture);
        std::fs::remove_dir_all(setup.local("cluster/master")).unwrap();
        setup.gfs("admin restore cluster/backup cluster/master").ok();
        check_the_older_part(&setup.start());
    }
}
