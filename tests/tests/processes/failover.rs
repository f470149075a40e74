//! Chunkservers that die, hang and come back.

use std::time::Duration;

use gfs_client::blocking::Client;
use gfs_client::cluster::Condition;
use gfs_tests::cluster::{assert_same, random_bytes, until};

use crate::{KIB, MIB, SMALL, setup};

#[test]
fn a_put_outlives_a_chunkserver_whose_replicas_are_then_made_again() {
    let mut cluster = setup().chunkservers(4).start();
    let (earlier, bytes) = (cluster.put_random("/earlier", 2 * MIB), random_bytes(7, 8 * MIB));
    let victim = cluster.holders("/earlier")[0];
    let mut put = cluster.gfs("put - /file").spawn();
    let mut input = put.stdin();
    std::io::Write::write_all(&mut input, &bytes[..4 * MIB]).unwrap();
    cluster.kill(victim);
    std::io::Write::write_all(&mut input, &bytes[4 * MIB..]).unwrap();
    drop(input);
    put.finish().expect(0);
    cluster.wait_until_healthy();
    assert!(cluster.gfs("status").text().contains("dead"));
    let others: Vec<_> = cluster.chunkservers().filter(|&server| server != victim).collect();
    others[1..].iter().for_each(|&server| cluster.kill(server));
    cluster.assert_holds("/earlier", &earlier);
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn a_reader_does_not_wait_for_a_replica_that_hangs() {
    // No timeout can come to the reader's aid.
    let mut cluster = setup().master_args("--peer-timeout 1h --dead-after 1h").start();
    let bytes = cluster.put_random("/file", 3 * MIB);
    for server in cluster.chunkservers() {
        cluster.pause(server);
        assert_same(&cluster.gfs("cat /file --deadline 1h").ok(), &bytes, "the file");
        cluster.resume(server);
    }
}

#[test]
fn with_exactly_three_servers_stale_replicas_are_replaced_in_place() {
    let mut cluster = setup().start();
    let mut bytes = cluster.put_random("/file", 2 * MIB);
    cluster.kill(1);
    cluster.gfs("write /file --offset 1048570").input("while it was away").ok();
    bytes[MIB - 6..][..17].copy_from_slice(b"while it was away");
    let status = cluster.wait_for_status("a reason is given", |status| {
        status.below_goal == 2 && !status.waiting.is_empty()
    });
    assert!(cluster.gfs("status").text().contains(&status.waiting[0].reason));
    let report = cluster.gfs("fsck --json").fails(1, &["2 chunks"]).json();
    assert_eq!(report["problems"][0]["sound_replicas"], 2);

    (2..4).for_each(|server| cluster.kill(server));
    cluster.restart(1).unwrap();
    until("the stale replica is reported", || {
        cluster.chunks("/file")[0].others.iter().any(|copy| copy.condition == Condition::Stale)
    });
    assert_eq!(cluster.gfs("cat /file --deadline 1s").fails(1, &["/file"]).stdout, b"");
    (2..4).for_each(|server| cluster.restart(server).unwrap());
    cluster.wait_until_healthy();
    (2..4).for_each(|server| cluster.kill(server));
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn a_partial_clone_never_counts_and_its_source_stays() {
    let mut cluster = setup().chunkservers(2).chunk_bytes(8 * MIB).start();
    cluster.gfs("setrep 1 /").ok();
    let bytes = cluster.put_random("/file", 8 * MIB);
    let source = cluster.holders("/file")[0];
    let destination = 3 - source;
    cluster.gfs("admin clones --rate 256KiB").ok();
    cluster.gfs("setrep 2 /file").ok();
    let chunks = cluster.servers()[destination].dir.join("chunks");
    until("the clone has some of the bytes", || {
        let mut drafts = cluster.chunk_files(destination).into_iter();
        drafts.any(|draft| {
            std::fs::read(chunks.join(draft)).is_ok_and(|read| read.starts_with(&bytes[..KIB]))
        })
    });
    cluster.kill(destination);
    for order in [
        "admin clones --cluster 0",
        "setrep 1 /file",
        &format!("admin drain {}", cluster.address(source)),
    ] {
        cluster.gfs(order).ok();
    }
    cluster.wait_for_server(destination, "is dead", |server| !server.alive);
    cluster.restart(destination).unwrap();
    cluster
        .wait_for_server(destination, "is back", |server| server.alive && !server.disks.is_empty());
    assert_eq!(cluster.holders("/file"), [source]);
    cluster.assert_holds("/file", &bytes);

    cluster.gfs("admin clones --cluster 4 --rate 0").ok();
    cluster.gfs("admin drain --wait").arg(cluster.address(source)).ok();
    cluster.kill(source);
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn with_every_chunkserver_stopped_a_read_fails_and_names_each_address() {
    let mut cluster = setup().start();
    cluster.put_random("/file", SMALL);
    cluster.chunkservers().for_each(|server| cluster.kill(server));
    let addresses = [1, 2, 3].map(|server| cluster.address(server));
    let read = || {
        // On a slow machine, the deadline may pass before the master has answered.
        until("each address is named", || {
            let cat = cluster.gfs("cat /file --deadline 500ms").fails(1, &[]);
            assert_eq!(cat.stdout, b"");
            cat.stderr.contains("/file") && addresses.iter().all(|it| cat.stderr.contains(it))
        })
    };
    read();
    cluster
        .wait_for_status("the master knows", |status| status.unavailable == 1 && !status.writable);
    read();
    assert_eq!(cluster.gfs("fsck --json").fails(1, &[]).json()["unreadable_chunks"], 1);
    assert_eq!(cluster.gfs("ls").text(), "file\n");
}

#[test]
fn a_write_that_timed_out_never_lands_on_a_later_one() {
    let mut cluster = setup().start();
    let bytes = cluster.put_random("/file", SMALL);
    let client =
        Client::connect(cluster.config().with_deadline(Duration::from_millis(500))).unwrap();
    let file = gfs_tests::cluster::eventually("an impatient client holds the lease", || {
        let file = client.open("/file").ok()?;
        file.write_at(0, b"early").and_then(|()| file.sync()).ok().map(|()| file)
    });
    let primary = cluster.holders("/file")[0];
    cluster.pause(primary);
    // Whether or not the client finds another primary in time, the write lies in this one's socket.
    let _ = file.write_at(0, b"stuck").and_then(|()| file.sync());
    cluster.gfs("write /file --offset 0").input("later").ok();
    cluster.resume(primary);
    cluster.wait_until_healthy();
    cluster.assert_holds("/file", &[b"later", &bytes[5..]].concat());
}
