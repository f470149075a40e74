//! A master whose folder is old, empty or damaged, or that stalls.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use gfs_tests::cluster::{Cluster, MASTER, flip_byte, read_tree, until};

use crate::{KIB, MIB, copy_tree, setup};

fn all_chunk_files(cluster: &Cluster) -> Vec<Vec<String>> {
    cluster.chunkservers().map(|server| cluster.chunk_files(server)).collect()
}

/// Waits until the master has had, and answered, several more heartbeats from every chunkserver.
fn wait_for_heartbeats(cluster: &Cluster) {
    for _ in 0..3 {
        for server in cluster.chunkservers() {
            let silent_ms = cluster
                .wait_for_server(server, "is between heartbeats", |server| server.silent_ms > 10)
                .silent_ms;
            cluster.wait_for_server(server, "is heard", |server| server.silent_ms < silent_ms);
        }
    }
}

/// Stops the master, and swaps its folder for the local folder `other`.
fn swap_folder(cluster: &mut Cluster, other: &str) {
    cluster.kill(MASTER);
    let (dir, other, aside) =
        (&cluster.servers()[MASTER].dir, cluster.local(other), cluster.local("aside"));
    for (from, to) in [(dir, &aside), (&other, dir), (&aside, &other)] {
        fs::rename(from, to).unwrap();
    }
}

fn newest_log(cluster: &Cluster) -> PathBuf {
    let dir = &cluster.servers()[MASTER].dir;
    dir.join(
        read_tree(dir)
            .into_keys()
            .rfind(|name| name.to_str().unwrap().starts_with("log-"))
            .unwrap(),
    )
}

fn find(file: &Path, text: &str) -> u64 {
    let bytes = fs::read(file).unwrap();
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap() as u64
}

#[test]
fn an_old_copy_of_the_master_holds_writes_and_deletions_until_the_new_one_is_back() {
    let mut cluster = setup().start();
    let early = cluster.put_random("/early", KIB);
    cluster.kill(MASTER);
    copy_tree(&cluster.servers()[MASTER].dir, &cluster.local("other"));
    cluster.restart(MASTER).unwrap();
    let late = cluster.put_random("/late", 2 * MIB);
    let files = all_chunk_files(&cluster);

    swap_folder(&mut cluster, "other");
    cluster.restart(MASTER).unwrap();
    let status =
        cluster.wait_for_status("the rollback is reported", |status| !status.alarms.is_empty());
    assert!(!status.writable && cluster.gfs("status").text().contains("ALARM"));
    for change in ["put - /new", "append /early", "rm --purge /early"] {
        cluster.gfs(change).input("x\n").fails(1, &["old"]);
    }
    wait_for_heartbeats(&cluster);
    assert_eq!(all_chunk_files(&cluster), files);

    swap_folder(&mut cluster, "other");
    cluster.restart(MASTER).unwrap();
    cluster.assert_holds("/early", &early);
    cluster.assert_holds("/late", &late);
    cluster.put_random("/new", KIB);
    cluster.wait_until_healthy();
}

#[test]
fn an_empty_folder_and_a_new_cluster_are_refused_and_remove_no_chunk() {
    let mut cluster = setup().start();
    let bytes = cluster.put_random("/file", 2 * MIB);
    let files = all_chunk_files(&cluster);
    fs::create_dir(cluster.local("other")).unwrap();
    swap_folder(&mut cluster, "other");
    let refusal = cluster.restart(MASTER).unwrap_err().to_string();
    assert!(refusal.contains("gfs format"), "{refusal}");
    assert!(read_tree(&cluster.servers()[MASTER].dir).is_empty());

    cluster.gfs("format master cluster/master").ok();
    cluster.restart(MASTER).unwrap();
    let client = cluster.client();
    until("the new master refuses all three disks", || {
        cluster.gfs("status").text().matches(" refused ").count() == 3
    });
    let problem = client.status().unwrap().servers[0].disks[0].info.problem.clone();
    assert!(problem.contains(&client.cluster().id.to_string()), "{problem}");
    cluster.gfs("put - /new --deadline 1s").input("x").fails(1, &["/new"]);
    assert_eq!(all_chunk_files(&cluster), files);

    swap_folder(&mut cluster, "other");
    cluster.restart(MASTER).unwrap();
    cluster.assert_holds("/file", &bytes);
    cluster.wait_until_healthy();
}

#[test]
fn half_a_record_at_the_end_of_the_log_is_recovered_from() {
    let mut cluster = setup().start();
    let bytes = cluster.put_random("/file", KIB);
    // Nobody can have heard of a change whose write was interrupted.
    cluster.chunkservers().for_each(|server| cluster.kill(server));
    cluster.gfs("mkdir /interrupted").ok();
    cluster.kill(MASTER);
    let log = newest_log(&cluster);
    fs::File::options().write(true).open(&log).unwrap().set_len(find(&log, "interrupted")).unwrap();
    (0..4).for_each(|server| cluster.restart(server).unwrap());
    assert!(cluster.log(MASTER).contains("master_log_torn"));
    cluster.assert_holds("/file", &bytes);
    cluster.gfs("mkdir /after").ok();
    cluster.restart(MASTER).unwrap();
    assert_eq!(cluster.gfs("ls").text(), "after\nfile\n");
}

#[test]
fn a_flipped_byte_in_the_middle_of_the_log_is_refused_and_nothing_is_cut_off() {
    let mut cluster = setup().start();
    cluster.gfs("mkdir /a /middle-of-the-log /x /y /z").ok();
    cluster.kill(MASTER);
    let (dir, log) = (cluster.servers()[MASTER].dir.clone(), newest_log(&cluster));
    let offset = find(&log, "middle-of-");
    flip_byte(&log, offset);
    let before = read_tree(&dir);
    let refusal = cluster.restart(MASTER).unwrap_err().to_string();
    assert!(refusal.contains(log.to_str().unwrap()), "{refusal}");
    assert!(read_tree(&dir) == before, "the folder was changed");
    flip_byte(&log, offset);
    cluster.restart(MASTER).unwrap();
    assert_eq!(cluster.gfs("ls").text(), "a\nmiddle-of-the-log\nx\ny\nz\n");
}

#[test]
fn a_stalled_master_and_a_rolling_restart_copy_and_delete_nothing() {
    const DEAD_AFTER: Duration = Duration::from_secs(5);
    let timers = format!("--dead-after {}s", DEAD_AFTER.as_secs());
    let mut cluster = setup().chunkservers(4).master_args(&timers).start();
    let bytes = cluster.put_random("/file", 4 * MIB);
    let files = all_chunk_files(&cluster);
    let assert_calm = |cluster: &Cluster| {
        wait_for_heartbeats(cluster);
        let status = cluster.status().unwrap();
        assert_eq!(
            (status.clones_running, status.clones_done, status.deletions_ordered),
            (0, 0, 0)
        );
        assert_eq!(all_chunk_files(cluster), files);
    };
    cluster.pause(MASTER);
    // The length of the pause is the fault.
    std::thread::sleep(DEAD_AFTER + Duration::from_secs(1));
    cluster.resume(MASTER);
    assert!(cluster.status().unwrap().servers.iter().all(|server| server.alive));
    assert_calm(&cluster);
    for server in 0..5 {
        cluster.restart(server).unwrap();
        cluster.wait_until_healthy();
    }
    assert_calm(&cluster);
    cluster.assert_holds("/file", &bytes);
}
