//! `/healthz`, the status page, the metrics and `gfs fsck` tell the truth.

use std::io::{Read, Write};
use std::net::TcpStream;

use gfs_tests::cluster::{Cluster, MASTER, until};

use crate::{MIB, setup};

/// The whole response, with its status line.
fn fetch(cluster: &Cluster, server: usize, path: &str) -> String {
    let mut stream = TcpStream::connect(&cluster.servers()[server].http).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn is_well(cluster: &Cluster, server: usize) -> bool {
    fetch(cluster, server, "/healthz").starts_with("HTTP/1.1 200")
}

fn metric(cluster: &Cluster, server: usize, series: &str) -> Option<f64> {
    let metrics = fetch(cluster, server, "/metrics");
    let line = metrics.lines().find(|line| line.starts_with(series))?;
    line.rsplit(' ').next()?.parse().ok()
}

fn masters(cluster: &Cluster) -> Vec<usize> {
    let members = cluster.status().unwrap().masters;
    members.iter().filter_map(|member| cluster.index_of(&member.address)).collect()
}

#[test]
fn masters_without_a_majority_are_unwell_and_name_no_leader() {
    for (count, keeps_leader) in [(3, false), (3, true), (5, true)] {
        let mut cluster = setup().masters(count).start();
        let (leader, mut all) = (cluster.leader().unwrap(), masters(&cluster));
        all.sort_by_key(|&master| (master == leader) != keeps_leader);
        let (left, dead) = all.split_at(count / 2);
        until("all are well", || all.iter().all(|&master| is_well(&cluster, master)));
        dead.iter().for_each(|&master| cluster.kill(master));
        for &master in left {
            until("it is unwell", || !is_well(&cluster, master));
            let page = fetch(&cluster, master, "/");
            assert!(page.contains("No master leads") && !page.contains("The leader is"), "{page}");
        }
        cluster.restart(dead[0]).unwrap();
        until("they are well again", || left.iter().all(|&master| is_well(&cluster, master)));
    }
}

#[test]
fn a_master_that_was_removed_while_it_was_away_finds_out() {
    let mut cluster = setup().masters(3).start();
    let leader = cluster.leader().unwrap();
    let removed = masters(&cluster).into_iter().find(|&master| master != leader).unwrap();
    cluster.kill(removed);
    cluster.gfs("admin remove-master").arg(cluster.address(removed)).ok();
    cluster.restart(removed).unwrap();
    until("it knows", || fetch(&cluster, removed, "/healthz").contains("not a member"));
    assert!(!is_well(&cluster, removed));
}

#[test]
fn a_replica_that_is_removed_or_moved_under_its_server_is_reported_counted_and_mended() {
    for is_moved in [false, true] {
        let cluster = setup().start();
        let counters =
            ["gfs_requests_total{op=\"read\",outcome=\"corrupt\"}", "gfs_damaged_replicas_total"];
        assert_eq!(counters.map(|series| metric(&cluster, 1, series)), [Some(0.0); 2]);
        let (bytes, file) = (cluster.put_random("/file", MIB), cluster.replica_file("/file", 1));
        cluster.gfs("fsck --deep").ok();
        if is_moved {
            std::fs::rename(&file, cluster.local("elsewhere")).unwrap();
            until("it is noticed", || cluster.gfs("fsck --deep").finish().code == Some(1));
        } else {
            std::fs::remove_file(&file).unwrap();
            cluster.gfs("fsck --deep").fails(1, &["1 chunk"]);
        }
        until("it is counted", || counters.iter().all(|it| metric(&cluster, 1, it) >= Some(1.0)));
        until("it is mended", || std::fs::read(&file).is_ok_and(|found| found == bytes));
        cluster.wait_until_healthy();
    }
}

#[test]
fn a_master_shows_the_room_on_its_disk() {
    let cluster = setup().start();
    let bytes = |name| metric(&cluster, MASTER, &format!("gfs_master_disk_{name}_bytes"));
    until("it is measured", || bytes("capacity") > Some(0.0));
    assert!(bytes("needed") > Some(0.0));
    assert!(bytes("needed") < bytes("available") && bytes("available") <= bytes("capacity"));
}
