//! Mistakes get a clear error, and harm no server.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};

use gfs_cluster::Port;
use gfs_tests::cluster::{PATIENCE, proc_status_bytes, random_bytes};

use crate::{KIB, setup};

#[test]
fn wrong_usage_exits_with_2() {
    let (setup, nowhere) = (setup(), Port::free().unwrap());
    for (words, phrase) in [
        ("", "Usage"),
        ("frobnicate", "frobnicate"),
        ("cat", "PATH"),
        ("cat relative", "starts with /"),
        ("cat /a --offset 4bananas", "such as 4096"),
        ("truncate /a --size 1M", "1MiB"),
        ("mount point -o root=relative", "starts with /"),
        ("write /a", "--offset"),
        ("setrep 0 /a", "1..=8"),
        ("ls --master nowhere", "host:port"),
        ("dev --port 0 --masters 2", "1, 3 or 5"),
        ("dev --port 0 --chunk-size 1MB", "multiple of 4KiB"),
    ] {
        setup.gfs(words).env("GFS_MASTER", nowhere.address()).fails(2, &[phrase]);
    }
    assert!(setup.gfs("--help").text().contains("gfs dev"));
}

#[test]
fn a_missing_cluster_is_named_with_the_next_step() {
    let (setup, nowhere) = (setup(), Port::free().unwrap());
    // With this deadline, the test runs out of patience if the command retries.
    let ls = || setup.gfs("ls --deadline 1h");
    ls().arg("--master").arg(nowhere.address()).fails(1, &[&nowhere.address(), "gfs dev"]);
    ls().env("GFS_MASTER", nowhere.address()).fails(1, &[&nowhere.address()]);
    ls().arg("--config=absent.toml").fails(1, &["absent.toml"]);
    let _silent = std::net::TcpListener::bind(nowhere.address()).unwrap();
    ls().arg("--master").arg(nowhere.address()).fails(1, &[&nowhere.address()]);
}

#[test]
fn a_flag_names_the_cluster_before_a_variable_and_that_before_the_file() {
    let (cluster, nowhere) = (setup().start(), Port::free().unwrap());
    cluster.gfs("ls").env("GFS_MASTER", nowhere.address()).fails(1, &[&nowhere.address()]);
    cluster
        .gfs("ls --master")
        .arg(cluster.master_address())
        .env("GFS_MASTER", nowhere.address())
        .ok();
    cluster.gfs("ls --master").arg(nowhere.address()).fails(1, &[&nowhere.address()]);
    cluster
        .gfs("ls --master")
        .arg(format!("{},{}", nowhere.address(), cluster.master_address()))
        .ok();
    cluster.gfs("ls --config").arg(cluster.config_path()).env("GFS_CONFIG", "absent.toml").ok();
    cluster.gfs("ls --master").arg(cluster.address(1)).fails(1, &[&cluster.address(1)]);
}

#[test]
fn a_bad_path_is_named_and_changes_nothing() {
    let cluster = setup().start();
    cluster.gfs("mkdir /dir").ok();
    cluster.gfs("put - /file").input("x").ok();
    let (long_name, long_path) = (format!("/{}", "n".repeat(256)), "/p".repeat(3000));
    for path in ["/absent/x", "/file/x", "/absent/../x", "/file/./x", &long_name, &long_path] {
        for command in
            ["put -", "append", "mkdir", "cat", "stat", "rm", "locate", "mv /file", "fsck"]
        {
            let named = &path[..path.len().min(4)];
            cluster.gfs(command).arg("--deadline=1h").arg(path).input("x\n").fails(1, &[named]);
        }
    }
    for command in ["put -", "append", "cat", "tail", "write --offset 0", "truncate --size 0"] {
        cluster.gfs(command).arg("/dir").input("x\n").fails(1, &["/dir", "directory"]);
    }
    cluster.gfs("put absent /x").fails(1, &["absent", "No such file"]);
    cluster.gfs("get /file absent/x").fails(1, &["absent/x", "No such file"]);
    assert_eq!(cluster.gfs("ls -R").text(), "/dir\n/file\n");
}

#[test]
fn an_oversized_record_is_refused_after_the_lines_before_it() {
    let cluster = setup().chunk_bytes(64 * KIB).start();
    let largest = "x".repeat(16 * KIB - 1) + "\n";
    let append = cluster.gfs("append --offsets /log").input(format!("{largest}y{largest}never\n"));
    assert_eq!(append.fails(1, &["/log", "16384 bytes", "after 1 line"]).stdout, b"0\n");
    cluster.assert_holds("/log", largest.as_bytes());
}

/// The server must hang up. If `ended` is false, it must do so on what it has seen so far.
fn assert_hangs_up(address: &str, garbage: &[u8], ended: bool) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| stream.set_write_timeout(Some(PATIENCE)))
        .unwrap();
    if stream.write_all(garbage).is_ok() && ended {
        let _ = stream.shutdown(Shutdown::Write);
    }
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset, "{address} after {:?}", &garbage[..8]);
    }
}

#[test]
fn garbage_on_any_port_ends_that_connection_and_allocates_little() {
    let mut cluster = setup().start();
    let bytes = cluster.put_random("/file", 100 * KIB);
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let bulk = |rest: &[u8]| [b"GFSBULK1", &words(&[0, 1000])[..], rest].concat();
    let lies = [
        b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".to_vec(),
        words(&[u32::MAX - 1; 8]),
        words(&[0, 1 << 28, 0, 0]),
        words(&[1, 1 << 27, 1 << 27, 0]),
        bulk(&words(&[u32::MAX, 0])),
        bulk(&words(&[2 << 30, 0])),
        bulk(&words(&[8, 12345, 0, 0])),
    ];
    for server in 0..2 {
        let (address, pid) = (cluster.address(server), cluster.servers()[server].pid);
        let peak_before = proc_status_bytes(pid, "VmPeak");
        lies.iter().for_each(|lie| assert_hangs_up(&address, lie, false));
        assert!(proc_status_bytes(pid, "VmPeak") - peak_before < 1 << 30);
        for seed in 0..50 {
            let noise = random_bytes(seed, 8 << (seed % 14));
            assert_hangs_up(&address, &noise, true);
            assert_hangs_up(&address, &bulk(&noise), true);
            assert_hangs_up(&address, &[words(&[0, noise.len() as u32 / 8]), noise].concat(), true);
        }
        assert!(proc_status_bytes(pid, "VmHWM") < 128 << 20);
        assert_eq!(cluster.ended(server), None);
    }
    cluster.assert_holds("/file", &bytes);
    cluster.gfs("fsck --deep").ok();
}
