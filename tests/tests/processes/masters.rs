//! Three masters as processes: killing the leader, and the commands that change the group.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use gfs_cluster::Port;
use gfs_tests::cluster::{Cluster, Producers, Stop, until};

use crate::{KIB, setup};

fn await_in_step(cluster: &Cluster) {
    cluster.wait_for_status("every master follows", |status| {
        status.masters.iter().all(|master| master.reachable && master.lag < 100)
    });
}

#[test]
fn fifty_kills_of_the_leader_under_load_lose_nothing_repeat_nothing_and_show_no_error() {
    let timers = "--election-timeout 150ms --checkpoint-after 256KiB";
    let mut cluster = setup().masters(3).chunk_bytes(16 * KIB).master_args(timers).start();
    let (client, stop, rounds) = (cluster.client(), AtomicBool::new(false), AtomicU64::new(0));
    let mut producers = Producers::start(&cluster, "/log", 4);
    client.create_dir("/done").unwrap();
    std::thread::scope(|scope| {
        // Each of these fails if it takes effect twice, or if the one before was lost.
        let renamer = scope.spawn(|| {
            while !stop.load(Relaxed) {
                client.create_dir("/next").unwrap();
                client.rename_new("/next", format!("/done/{}", rounds.load(Relaxed))).unwrap();
                rounds.fetch_add(1, Relaxed);
            }
        });
        let _stop = Stop(&stop);
        for _ in 0..50 {
            let leader = cluster.leader().unwrap();
            cluster.kill(leader);
            let before = rounds.load(Relaxed);
            until("names change again", || {
                renamer.is_finished() || rounds.load(Relaxed) > before + 1
            });
            producers.wait_for_progress();
            cluster.restart(leader).unwrap();
            await_in_step(&cluster);
        }
    });
    assert_eq!(client.list("/done").unwrap().len() as u64, rounds.load(Relaxed));
    producers.finish(&cluster);
    cluster.wait_until_healthy();
}

#[test]
fn the_commands_add_replace_and_remove_masters_and_hand_over() {
    let mut cluster = setup().masters(3).start();
    let bytes = cluster.put_random("/file", 100 * KIB);
    let roles = |cluster: &Cluster, words: &str| {
        let masters = cluster.gfs(words).json()["masters"].as_array().unwrap().clone();
        let mut roles: Vec<_> = masters.iter().map(|it| it["role"].to_string()).collect();
        roles.sort();
        roles.concat().replace("\"\"", " ").replace('"', "")
    };
    assert_eq!(roles(&cluster, "status"), "follower follower leader");
    assert!(cluster.gfs("status").text().contains("leader"));

    let port = Port::free().unwrap();
    let extra = port.address();
    cluster.gfs("format master extra --join").ok();
    let mut process = cluster.gfs("master --dir extra --dev-timers --listen").arg(&extra).spawn();
    process.wait_for_line("listening");
    let added = roles(&cluster, &format!("admin add-master {extra} --non-voting"));
    assert_eq!(added, "follower follower leader non-voting");
    cluster.gfs("admin hand-over").arg(&extra).fails(1, &["does not vote"]);
    assert_eq!(
        roles(&cluster, &format!("admin remove-master {extra}")),
        "follower follower leader"
    );
    cluster.gfs("admin remove-master").arg(&extra).fails(1, &["no such master"]);

    let (dir, address) = (cluster.servers()[1].dir.clone(), cluster.address(1));
    cluster.kill(1);
    std::fs::remove_dir_all(&dir).unwrap();
    assert!(cluster.restart(1).unwrap_err().to_string().contains("replace-master"));
    cluster.gfs("format master --join").arg(&dir).ok();
    cluster.restart(1).unwrap();
    cluster.gfs("admin replace-master").arg(&address).ok();
    cluster.gfs("admin hand-over").arg(&address).ok();
    cluster.assert_holds("/file", &bytes);

    cluster.kill(0);
    cluster.kill(2);
    assert_eq!(cluster.gfs("cat /file --shadow").ok(), bytes);
    until("the survivor steps down, and the command says what is missing", || {
        let refused = cluster.gfs("cat /file --deadline 1s").fails(1, &[&address]);
        refused.stderr.contains("A majority of the masters")
    });
}

#[test]
fn dev_runs_three_masters_and_keeps_them_across_restarts() {
    let setup = setup();
    let dev = |flags: &str, command: &str| {
        let words = format!("dev --dir d --port 0 {flags} --");
        let run = setup.gfs(&words).arg(env!("CARGO_BIN_EXE_gfs-under-test"));
        command.split(' ').fold(run, |run, word| run.arg(word))
    };
    dev("--masters 3", "mkdir /kept").ok();
    assert_eq!(dev("", "ls").text(), "kept\n");
    dev("--masters 1", "ls").fails(1, &["3 masters"]);
}

#[test]
fn a_backup_is_restored_after_the_only_master_is_lost() {
    let mut cluster = setup().start();
    let (kept, dir) = (cluster.put_random("/kept", 100 * KIB), cluster.servers()[0].dir.clone());
    assert_eq!(cluster.gfs("admin backup saved").json()["files"], 1);
    cluster.gfs("admin backup saved").fails(1, &["exists"]);
    cluster.put_random("/lost", 100 * KIB);
    cluster.kill(0);
    cluster.gfs("admin restore saved").arg(&dir).fails(1, &["empty folder"]);
    std::fs::remove_dir_all(&dir).unwrap();
    cluster.gfs("admin restore saved").arg(&dir).ok();
    cluster.restart(0).unwrap();
    cluster.assert_holds("/kept", &kept);
    cluster.put_random("/new", 100 * KIB);
    until("it is quarantined", || cluster.gfs("status").text().contains("quarantined"));
    cluster.gfs("admin drop-quarantine").fails(2, &["--confirm"]);
    assert_eq!(cluster.chunk_files(1).len(), 3);
    cluster.gfs("admin drop-quarantine --confirm").ok();
    until("it is deleted", || cluster.chunk_files(1).len() == 2);
}
