//! Hosts that forbid io_uring, or ration descriptors, memory, cores or space.

use std::io::Write;
use std::net::TcpStream;

use futures::FutureExt;
use gfs_client::cluster::DiskState;
use gfs_tests::cluster::{Cluster, Confinement, MASTER, assert_same, random_bytes, until};

use crate::{KIB, MIB, setup};

/// Confines every server, and has a confined client write, overwrite, append and read.
fn works_under(confinement: Confinement, cluster: &mut Cluster) {
    let earlier = cluster.put_random("/earlier", MIB + 1);
    (0..4).for_each(|server| cluster.restart_confined(server, confinement));
    cluster.wait_until_ready().unwrap();
    let gfs = |words| cluster.gfs(words).confined(confinement);
    let mut bytes = random_bytes(8, 2 * MIB);
    gfs("put - /file").input(&bytes).ok();
    gfs("write /file --offset 4095").input("odd").ok();
    bytes[4095..4098].copy_from_slice(b"odd");
    gfs("append /file").input("line\n").ok();
    bytes.extend(b"line\n");
    assert_same(&gfs("cat /file").ok(), &bytes, "/file");
    cluster.assert_holds("/earlier", &earlier);
    cluster.wait_until_healthy();
    assert_no_disk_is_blamed(cluster);
}

fn assert_no_disk_is_blamed(cluster: &Cluster) {
    for disk in cluster.status().unwrap().servers.iter().flat_map(|server| &server.disks) {
        assert_eq!((disk.info.state, &disk.info.problem[..]), (DiskState::Serving, ""));
    }
}

fn falls_back(confinement: Confinement) {
    let mut cluster = setup().start();
    let announcements =
        |cluster: &Cluster| [0, 1].map(|server| cluster.log(server).matches("io_fallback").count());
    // This machine may refuse io_uring of its own accord.
    let before = announcements(&cluster);
    works_under(confinement, &mut cluster);
    assert_eq!(announcements(&cluster), before.map(|count| count + 1));
    let server = &cluster.gfs("status").json()["chunkservers"][0];
    assert_eq!(server["backend"], "epoll");
    assert!(cluster.gfs("status").text().contains(server["fallback"].as_str().unwrap()));
}

#[test]
fn without_io_uring_servers_fall_back_and_say_so_once() {
    falls_back(Confinement::NoIoUring);
}

#[test]
fn with_64_kib_of_locked_memory_servers_fall_back_and_say_so_once() {
    falls_back(Confinement::LockedMemoryBytes(64 << 10));
}

/// Emptying the file stands for a page that was evicted and cannot be read again. A master that had it
/// mapped would die of SIGBUS.
#[test]
fn a_master_that_cannot_lock_its_checkpoint_never_goes_back_to_the_disk_for_it() {
    let mut cluster = setup().start();
    let checkpoint = cluster.servers()[MASTER].dir.join("checkpoint");
    let serves_without_the_file = |cluster: &mut Cluster, path: &str| {
        let whole = std::fs::read(&checkpoint).unwrap();
        assert!(whole.windows(path.len() - 1).any(|it| it == &path.as_bytes()[1..]));
        std::fs::write(&checkpoint, "").unwrap();
        assert!(cluster.client().stat(path).unwrap().is_dir());
        assert_eq!(cluster.ended(MASTER), None);
        std::fs::write(&checkpoint, whole).unwrap();
    };
    let save = |cluster: &Cluster, path: &str| {
        cluster.gfs("mkdir").arg(path).ok();
        // A backup makes a checkpoint in one file.
        cluster.gfs("admin backup").arg(&path[1..]).ok();
    };
    save(&cluster, "/found-at-the-start");
    cluster.restart_confined(MASTER, Confinement::LockedMemoryBytes(0));
    serves_without_the_file(&mut cluster, "/found-at-the-start");
    save(&cluster, "/written-while-running");
    serves_without_the_file(&mut cluster, "/written-while-running");
    assert!(cluster.log(MASTER).contains("mapping_copied"));
}

#[test]
fn servers_work_on_other_cores_than_last_time() {
    let mut cluster = setup().chunkserver_args("--journal-size 2MiB").start();
    works_under(Confinement::OneCore, &mut cluster);
    assert!(cluster.status().unwrap().servers.iter().all(|server| server.host.shards == 1));
}

#[test]
fn servers_work_within_few_descriptors_and_blame_no_disk() {
    let mut cluster = setup().chunk_bytes(16 * KIB).start();
    works_under(Confinement::Descriptors(96), &mut cluster);
    let client = cluster.client();
    let file = client.open("/file").unwrap();
    file.append(b"before the crowd").unwrap();
    let crowd = [0, 1, 2].map(|server| {
        (0..110).map(|_| TcpStream::connect(cluster.address(server)).unwrap()).collect::<Vec<_>>()
    });
    let pending = file.start_append(b"in the crowd").unwrap();
    client.stat("/earlier").unwrap();
    drop(crowd);
    pending.wait().unwrap();
    cluster.wait_until_healthy();
    assert_no_disk_is_blamed(&cluster);
    assert!((0..4).all(|server| cluster.ended(server).is_none()));
}

#[test]
fn disks_at_their_reserve_refuse_writes_but_still_read_and_delete() {
    let mut cluster = setup().start();
    let bytes = cluster.put_random("/file", 2 * MIB);
    cluster.chunkservers().for_each(|server| cluster.restart_with(server, "--reserve 1PiB"));
    cluster.wait_for_status("the disks are full", |status| {
        !status.writable && status.unavailable == 0
    });
    cluster.gfs("put - /new --deadline 1h").input(&bytes).fails(1, &["/new", "rm --purge"]);
    cluster.assert_holds("/file", &bytes);
    cluster.gfs("rm --purge /file").ok();
    until("the chunks are gone", || {
        cluster.chunkservers().all(|server| cluster.chunk_files(server).is_empty())
    });
    assert_eq!(cluster.gfs("ls").text(), "");
}

/// Other than those of chunk files, which are kept open on purpose.
fn descriptors(cluster: &Cluster, server: usize) -> usize {
    let entries = std::fs::read_dir(format!("/proc/{}/fd", cluster.servers()[server].pid)).unwrap();
    let targets = entries.flatten().filter_map(|entry| std::fs::read_link(entry.path()).ok());
    targets.filter(|target| !target.to_string_lossy().contains("/chunks/")).count()
}

#[test]
fn abandoned_requests_give_back_their_descriptors_and_buffers() {
    /// To and from each shard of two peers, and from the master. These are kept for next time.
    const POOLED_CONNECTIONS: usize = 10;
    let cluster = setup().start();
    let bytes = cluster.put_random("/file", 4 * MIB);
    let idle = [0, 1, 2, 3].map(|server| descriptors(&cluster, server));
    for round in 0..20 {
        let client = cluster.client();
        let file = client.open("/file").unwrap();
        let reads =
            (0..100).map(|block| file.as_async().read_bytes_at(block * 40_000, 256 * KIB).boxed());
        futures::executor::block_on(futures::future::select_all(reads)).0.unwrap();
        let mut put = cluster.gfs("put - /abandoned").spawn();
        let mut input = put.stdin();
        input.write_all(&bytes[..2 * MIB + round]).unwrap();
        drop(put);
        for request in 0..100 {
            let start =
                [&b"GFSBULK1\0\0\0\0\xe8\x03\0\0\0\x10\0\0half"[..], b"\0\0\0\0\0\x10\0\0half"];
            let mut stream = TcpStream::connect(cluster.address(request % 4)).unwrap();
            stream.write_all(start[request / 4 % 2]).unwrap();
        }
    }
    until("the descriptors are back", || {
        (0..4).all(|server| descriptors(&cluster, server) <= idle[server] + POOLED_CONNECTIONS)
    });
    cluster.wait_for_status("the buffers are back", |status| {
        status.servers.iter().all(|server| server.load.request_bytes == 0)
    });
    cluster.assert_holds("/file", &bytes);
}

#[test]
fn chunk_files_are_opened_as_status_says() {
    let cluster = setup().start();
    cluster.put_random("/file", MIB);
    let server = cluster.wait_for_server(1, "is known", |_| true);
    let process = format!("/proc/{}", cluster.servers()[1].pid);
    let flags_of = |name: &str| {
        let mut entries = std::fs::read_dir(format!("{process}/fd")).unwrap().flatten();
        let entry = entries.find(|entry| {
            entry.path().read_link().is_ok_and(|to| to.to_string_lossy().contains(name))
        })?;
        let info =
            std::fs::read_to_string(format!("{process}/fdinfo/{}", entry.file_name().display()))
                .ok()?;
        i32::from_str_radix(info.lines().find_map(|line| line.strip_prefix("flags:"))?.trim(), 8)
            .ok()
    };
    assert_eq!(flags_of("/chunks/").unwrap() & libc::O_DIRECT != 0, server.disks[0].info.direct);
    assert_eq!(flags_of("io_uring").is_some(), server.host.backend != "epoll");
}
