//! `gfs setrep`, `gfs admin` and `gfs status`, and the repair that they steer.

use gfs_client::cluster::DiskState;
use gfs_tests::cluster::{Cluster, until};
use serde_json::json;

use crate::{KIB, MIB, SMALL, setup};

fn copies_on_disk(cluster: &Cluster) -> usize {
    cluster.chunkservers().map(|server| cluster.chunk_files(server).len()).sum()
}

#[test]
fn goals_are_inherited_and_copies_follow_them_up_and_down() {
    let cluster = setup().chunkservers(4).start();
    for command in ["mkdir /dir", "setrep 2 /dir", "mkdir /dir/sub"] {
        cluster.gfs(command).ok();
    }
    let bytes = cluster.put_random("/dir/sub/file", 2 * MIB);
    assert_eq!(copies_on_disk(&cluster), 4);
    cluster.gfs("setrep 4 /dir").fails(0, &["-R"]);
    assert_eq!(cluster.gfs("stat /dir/sub/file").json()["goal"], 2);
    for (command, goal) in [("setrep -R 4 /dir", 4), ("setrep 1 /dir/sub/file", 1)] {
        cluster.gfs(command).ok();
        until("the copies match the goal", || copies_on_disk(&cluster) == 2 * goal);
        cluster.wait_until_healthy();
        cluster.assert_holds("/dir/sub/file", &bytes);
    }
    cluster.gfs("setrep 5 /dir/sub/file").fails(0, &["4 are alive"]);
    cluster.gfs("fsck /dir").fails(1, &["2 chunks"]);
}

#[test]
fn the_master_s_jobs_are_listed_with_what_they_have_done() {
    let cluster = setup().chunkservers(4).start();
    cluster.put_random("/file", SMALL);
    cluster.gfs("setrep 4 /file").ok();
    let repair = || cluster.gfs("admin jobs").json()["jobs"][0].clone();
    until("the copy is counted", || repair()["done"] == 1);
    assert_eq!(repair()["name"], "repair-chunks");
    let (table, manual) =
        (cluster.gfs("admin jobs").text(), include_str!("../../../docs/monitoring.md"));
    assert!(table.contains("LAST ERROR") && table.contains("1 chunks"), "{table}");
    for name in table.lines().skip(1).filter_map(|line| line.split(' ').next()) {
        assert!(manual.contains(&format!("| `{name}` |")), "{name} is not in the manual");
    }
}

#[test]
fn a_drained_server_can_be_stopped_and_forgotten() {
    let mut cluster = setup().chunkservers(4).chunk_bytes(64 * KIB).start();
    let bytes = cluster.put_random("/file", 512 * KIB);
    let address = cluster.address(1);
    cluster.gfs("admin drain nothing").fails(1, &["nothing", "gfs status"]);
    cluster.gfs("admin forget").arg(&address).fails(1, &[]);
    cluster.gfs("admin drain --wait").arg(&address).ok();
    assert!(cluster.gfs("status").text().contains("drained"));
    cluster.put_random("/later", 256 * KIB);
    cluster.kill(1);
    cluster.gfs("fsck --deep").ok();
    cluster.assert_holds("/file", &bytes);
    cluster.wait_for_server(1, "is dead", |server| !server.alive);
    cluster.gfs("admin forget").arg(&address).ok();
    until("it is no longer shown", || !cluster.gfs("status").text().contains(&address));
    assert_eq!(cluster.gfs("status").json()["healthy"], true);
}

#[test]
fn a_drain_with_nowhere_to_go_keeps_its_copies_and_can_be_called_off() {
    let cluster = setup().start();
    cluster.put_random("/file", SMALL);
    let disk = cluster.wait_for_server(1, "has a disk", |_| true).disks[0].info.id.to_string();
    let drain = cluster.gfs("admin drain --wait").arg(&disk).spawn();
    until("it says why it waits", || drain.stderr().contains("1 chunk: every chunkserver"));
    for _ in 0..50 {
        let waiting = cluster.status().unwrap().waiting;
        assert!(waiting.len() == 1 && waiting[0].reason.contains("add another"), "{waiting:?}");
    }
    assert_eq!(cluster.gfs("admin undrain").arg(&disk).json(), json!({ "disks": [disk] }));
    assert!(drain.finish().expect(1).stderr.contains("undrained"));
    assert_eq!(copies_on_disk(&cluster), 3);
    cluster.wait_until_healthy();
}

#[test]
fn a_disk_is_added_online_and_takes_over_from_a_drained_one() {
    let cluster = setup().start();
    let bytes = cluster.put_random("/file", 2 * MIB);
    let old = cluster.wait_for_server(1, "has a disk", |_| true).disks[0].info.id;
    let add = || cluster.gfs("admin add-disk").arg(cluster.address(1)).arg(cluster.local("new"));
    add().fails(1, &["new", "gfs format"]);
    cluster.gfs("format disk new").ok();
    add().ok();
    cluster.wait_for_server(1, "serves two disks", |server| {
        server.disks.iter().filter(|disk| disk.info.state == DiskState::Serving).count() == 2
    });
    cluster.gfs(&format!("admin drain --wait {old}")).ok();
    until("the old disk is empty", || cluster.chunk_files(1).is_empty());
    assert_eq!(std::fs::read_dir(cluster.local("new/chunks")).unwrap().count(), 2);
    cluster.gfs("fsck --deep").ok();
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn clone_limits_pause_and_resume_repair() {
    let cluster = setup().start();
    let limits = json!({ "cluster": 0, "server": 3, "bytes_per_second": 10 * MIB });
    assert_eq!(cluster.gfs("admin clones --cluster 0 --server 3 --rate 10MiB").json(), limits);
    assert_eq!(cluster.gfs("admin clones").json(), limits);
    cluster.gfs("setrep 2 /").ok();
    cluster.put_random("/file", SMALL);
    cluster.gfs("setrep 3 /file").ok();
    cluster.wait_for_status("repair says that it waits", |status| !status.waiting.is_empty());
    assert_eq!(copies_on_disk(&cluster), 2);
    cluster.gfs("admin clones --cluster 1").ok();
    cluster.wait_until_healthy();
    let status = cluster.gfs("status").json();
    assert_eq!(json!([status["files"], status["chunks"], status["clones_done"]]), json!([1, 1, 1]));
}

#[test]
fn a_new_server_is_filled_from_the_others() {
    let mut cluster = setup().chunk_bytes(256 * KIB).start();
    let bytes = cluster.put_random("/file", 3 * MIB);
    let new = cluster.add_chunkserver().unwrap();
    until("it has a share, and no copy is spare", || {
        cluster.chunk_files(new).len() >= 4 && copies_on_disk(&cluster) == 3 * 12
    });
    cluster.wait_until_healthy();
    cluster.assert_holds("/file", &bytes);
}
