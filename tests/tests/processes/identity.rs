//! Disks that are missing, moved, copied or from the future, and addresses that change.

use std::fs;
use std::path::Path;

use gfs_client::cluster::DiskState;
use gfs_cluster::Port;
use gfs_tests::cluster::{read_tree, until};

use crate::{KIB, MIB, SMALL, copy_tree, setup};

#[test]
fn an_unmounted_disk_stays_empty_and_is_shown_as_missing_while_the_others_serve() {
    let mut cluster = setup().start();
    fs::create_dir(cluster.local("unmounted")).unwrap();
    cluster.restart_with(1, "--disk unmounted");
    cluster.wait_for_server(1, "shows both disks", |server| {
        let has = |state| server.disks.iter().any(|disk| disk.info.state == state);
        has(DiskState::Missing) && has(DiskState::Serving)
    });
    let status = cluster.gfs("status").text();
    assert!(
        status.lines().any(|line| line.contains("unmounted") && line.contains("missing")),
        "{status}"
    );
    cluster.put_random("/file", 3 * MIB);
    cluster.wait_until_healthy();
    assert!(read_tree(&cluster.local("unmounted")).is_empty());
}

#[test]
fn a_disk_keeps_its_replicas_in_another_folder_at_another_address() {
    let mut cluster = setup().master_args("--repair-delay 1h").start();
    let bytes = cluster.put_random("/file", 2 * MIB);
    let port = Port::free().unwrap();
    cluster.kill(1);
    fs::rename(&cluster.servers()[1].dir, cluster.local("moved")).unwrap();
    let _moved =
        cluster.gfs("chunkserver --disk moved --shards 3 --listen").arg(port.address()).spawn();
    until("the replicas are at the new address", || {
        cluster.gfs("locate /file").text().matches(&port.address()).count() == 2
    });
    cluster.wait_until_healthy();
    assert_eq!(cluster.status().unwrap().clones_done, 0);
    (2..4).for_each(|server| cluster.kill(server));
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn a_copied_disk_never_counts_twice() {
    let mut cluster = setup().chunkservers(2).start();
    let bytes = cluster.put_random("/file", SMALL);
    cluster.kill(1);
    for copy in ["beside", "elsewhere"] {
        copy_tree(&cluster.servers()[1].dir, &cluster.local(copy));
    }
    cluster.restart_with(1, "--disk beside");
    cluster.wait_for_server(1, "shows both disks", |server| server.disks.len() == 2);
    let port = Port::free().unwrap();
    let _copy =
        cluster.gfs("chunkserver --disk elsewhere --shards 2 --listen").arg(port.address()).spawn();
    cluster.wait_for_status("two of the four disks serve", |status| {
        let disks: Vec<_> = status.servers.iter().flat_map(|server| &server.disks).collect();
        disks.len() == 4
            && disks.iter().filter(|disk| disk.info.state == DiskState::Serving).count() == 2
    });
    cluster.gfs("setrep 3 /file").ok();
    cluster.wait_for_status("a third copy has no place", |status| !status.waiting.is_empty());
    assert_eq!(cluster.gfs("fsck --json").fails(1, &[]).json()["problems"][0]["sound_replicas"], 2);
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn a_wildcard_cannot_be_advertised_but_another_address_can() {
    let mut cluster = setup().chunkservers(1).start();
    let port = cluster.address(1).rsplit_once(':').unwrap().1.to_owned();
    for wildcard in ["0.0.0.0", "[::]"] {
        let mut command = cluster.command(1);
        command.arg(format!("--advertise={wildcard}:{port}"));
        let refusal = cluster.restart_as(1, command).unwrap_err().to_string();
        assert!(refusal.contains(wildcard) && refusal.contains("advertise"), "{refusal}");
    }
    cluster.restart_with(1, &format!("--advertise localhost:{port}"));
    until("the disk is at the advertised address", || {
        let status = cluster.gfs("status").text();
        status.lines().any(|line| line.contains("localhost") && line.contains("serving"))
    });
    let bytes = cluster.put_random("/file", SMALL);
    assert_eq!(cluster.chunks("/file")[0].replicas[0].address, format!("localhost:{port}"));
    cluster.assert_holds("/file", &bytes);
}

/// Writes the label as a later version of gfs would: 8 bytes of magic, then the version.
fn relabel_as_version_99(dir: &Path) {
    let mut label = fs::read(dir.join("label")).unwrap();
    for copy in label.chunks_mut(4 * KIB) {
        copy[8..12].copy_from_slice(&99u32.to_le_bytes());
        let (covered, checksum) = copy.split_last_chunk_mut().unwrap();
        *checksum = crc32c::crc32c(covered).to_le_bytes();
    }
    fs::write(dir.join("label"), label).unwrap();
}

#[test]
fn a_newer_format_is_refused_with_both_versions_and_left_as_it_is() {
    let mut cluster = setup().chunkservers(1).start();
    cluster.put_random("/file", SMALL);
    for (server, word, own) in [(1, "format", 1), (0, "version", 2)] {
        cluster.kill(server);
        let dir = cluster.servers()[server].dir.clone();
        relabel_as_version_99(&dir);
        let before = read_tree(&dir);
        let refusal = cluster.restart(server).unwrap_err().to_string();
        assert!(
            [99, own].iter().all(|version| refusal.contains(&format!("{word} {version}"))),
            "{refusal}"
        );
        assert!(read_tree(&dir) == before, "the folder was changed");
    }
}
