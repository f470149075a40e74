//! `gfs put` and `gfs get`.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use gfs_tests::cluster::{assert_same, proc_status_bytes, random_bytes, read_tree, until};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::json;

use crate::{KIB, MIB, PROGRAM, SMALL, copy_tree, setup};

#[test]
fn a_real_tree_makes_the_round_trip_with_three_copies() {
    let cluster = setup().start();
    let tree = cluster.local("tree");
    copy_tree(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../engine"), &tree);
    fs::copy(PROGRAM, tree.join("program")).unwrap();
    fs::create_dir_all(tree.join("empty/folders")).unwrap();
    fs::write(tree.join(OsStr::from_bytes(b"not \xff utf-8\n")), "odd").unwrap();
    for length in [0, 1, 64 * KIB, MIB - 1, MIB, MIB + 1] {
        fs::write(tree.join(length.to_string()), random_bytes(1, length)).unwrap();
    }
    let expected = read_tree(&tree);
    let (files, bytes) =
        (expected.values().flatten().count(), expected.values().flatten().map(Vec::len));
    let totals =
        json!({ "files": files, "bytes": bytes.sum::<usize>(), "skipped": 0, "failed": 0 });
    assert_eq!(cluster.gfs("put -r tree /tree").json(), totals);
    assert_eq!(cluster.gfs("get -r /tree back").json(), totals);
    assert!(read_tree(&cluster.local("back")) == expected, "the trees differ");
    assert_eq!(cluster.gfs("fsck --deep").json()["files"], files);
    assert!(cluster.chunks("/tree/program").iter().all(|chunk| chunk.replicas.len() == 3));
}

#[test]
fn memory_stays_under_256_mib_for_a_larger_file() {
    const PARTS: usize = 320;
    let cluster = setup().chunkservers(1).chunk_bytes(64 * MIB).start();
    let mut part = random_bytes(2, MIB);
    let mut put = cluster.gfs("put - /large").spawn();
    let mut input = put.stdin();
    for number in 0..PARTS {
        part[..2].copy_from_slice(&(number as u16).to_le_bytes());
        input.write_all(&part).unwrap();
    }
    assert!(proc_status_bytes(put.pid(), "VmHWM") < 256 << 20);
    drop(input);
    put.finish().expect(0);

    let (mut output, sink) = std::io::pipe().unwrap();
    let (get, mut read) = (cluster.gfs("get /large -").stdout(sink).spawn(), vec![0; MIB]);
    for number in 0..PARTS {
        if number == PARTS - 2 {
            assert!(proc_status_bytes(get.pid(), "VmHWM") < 256 << 20);
        }
        part[..2].copy_from_slice(&(number as u16).to_le_bytes());
        output.read_exact(&mut read).unwrap();
        assert_same(&read, &part, "a part");
    }
    assert_eq!(output.read(&mut read).unwrap(), 0);
    get.finish().expect(0);
}

#[test]
fn memory_stays_under_256_mib_for_many_large_files_at_once() {
    let cluster = setup().chunkservers(1).chunk_bytes(64 * MIB).start();
    fs::create_dir(cluster.local("tree")).unwrap();
    fs::write(cluster.local("file"), random_bytes(9, 10 * MIB)).unwrap();
    for number in 0..32 {
        fs::hard_link(cluster.local("file"), cluster.local(format!("tree/{number}"))).unwrap();
    }
    for command in ["put -r tree /tree", "get -r /tree back"] {
        // A full pipe keeps it from ending before it has been measured.
        let (mut output, mut sink) = std::io::pipe().unwrap();
        rustix::io::ioctl_fionbio(&sink, true).unwrap();
        while sink.write(&[b' '; 4096]).is_ok() {}
        let mut running = cluster.gfs(command).arg("--json").stdout(sink).spawn();
        until("all files are copied", || {
            running.assert_running();
            let local = fs::read_dir(cluster.local("back")).map_or(0, Iterator::count);
            let remote = cluster.client().list("/tree").map_or(0, |entries| entries.len());
            remote == 32 && (local == 32 || command.starts_with("put"))
        });
        let peak_bytes = proc_status_bytes(running.pid(), "VmHWM");
        assert!(peak_bytes < 256 << 20, "{command}: {peak_bytes}");
        output.read_to_end(&mut Vec::new()).unwrap();
        running.finish().expect(0);
    }
}

#[test]
fn put_replaces_in_one_step_and_leaves_nothing_when_killed() {
    let cluster = setup().start();
    let (old, new) = (cluster.put_random("/file", SMALL), random_bytes(3, 3 * MIB));
    let mut puts =
        ["put - /file", "put - /file", "put - /absent"].map(|put| cluster.gfs(put).spawn());
    let inputs = puts.each_mut().map(|put| put.stdin());
    inputs.iter().for_each(|mut input| input.write_all(&new).unwrap());
    cluster.wait_for_status("the puts are under way", |status| status.chunks > 6);
    cluster.assert_holds("/file", &old);
    let [finishing, killed @ ..] = puts;
    drop(killed);
    cluster.assert_holds("/file", &old);
    drop(inputs);
    finishing.finish().expect(0);
    cluster.assert_holds("/file", &new);
    assert_eq!(cluster.gfs("ls").text(), "file\n");
    cluster.gfs("undelete /file --to /old").ok();
    cluster.assert_holds("/old", &old);
}

#[test]
fn a_failed_put_or_get_leaves_what_was_there() {
    let mut cluster = setup().start();
    let bytes = cluster.put_random("/file", 2 * MIB);
    fs::create_dir(cluster.local("out")).unwrap();
    fs::write(cluster.local("out/old"), [7; SMALL]).unwrap();
    let before = read_tree(&cluster.local("out"));
    let last = cluster.chunks("/file")[1].chunk.handle;
    for server in cluster.chunkservers() {
        cluster.kill(server);
        fs::remove_file(gfs_store::chunk_file(&cluster.servers()[server].dir, last)).unwrap();
    }
    for path in ["/file", "/new"] {
        cluster.gfs("put --deadline 500ms out/old").arg(path).fails(1, &[path]);
    }
    cluster.chunkservers().for_each(|server| cluster.restart(server).unwrap());
    assert_same(&cluster.gfs("cat /file --length 1KiB").ok(), &bytes[..KIB], "the first chunk");
    for local in ["out/old", "out/new"] {
        cluster.gfs("get --deadline 500ms /file").arg(local).fails(1, &["/file"]);
    }
    assert_eq!(read_tree(&cluster.local("out")), before);
    assert_eq!(cluster.gfs("ls").text(), "file\n");
}

#[test]
fn links_are_copied_or_followed_and_a_special_file_is_a_failure() {
    let cluster = setup().start();
    fs::create_dir(cluster.local("tree")).unwrap();
    fs::write(cluster.local("tree/file"), "text").unwrap();
    symlink("file", cluster.local("tree/link")).unwrap();
    mknodat(CWD, cluster.local("tree/fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let phrases = ["tree/fifo: skipped a special file", "1 entry could not be copied"];
    cluster.gfs("put -r tree /plain").fails(1, &phrases);
    assert_eq!(cluster.gfs("ls /plain").text(), "file\nlink\n");
    assert_eq!(cluster.gfs("stat /plain/link").json()["target"], "file");
    symlink(".", cluster.local("tree/loop")).unwrap();
    cluster.gfs("put -rL tree /followed").fails(1, &["tree/loop", "2 entries could not be copied"]);
    assert_eq!(cluster.gfs("stat /followed/link").json()["kind"], "file");
    cluster.assert_holds("/followed/link", b"text");
}

#[test]
fn copies_go_inside_directories_and_through_links_and_keep_modes() {
    let cluster = setup().start();
    fs::create_dir(cluster.local("tree")).unwrap();
    fs::write(cluster.local("tree/a"), "text").unwrap();
    cluster.gfs("put tree /dir").fails(1, &["tree", "put -r"]);
    for put in ["put -r tree /dir", "put -r tree /dir", "put -r tree /dir/", "put tree/a /"] {
        cluster.gfs(put).ok();
    }
    assert_eq!(cluster.gfs("ls -R").text(), "/a\n/dir\n/dir/a\n/dir/tree\n/dir/tree/a\n");
    cluster.gfs("get /dir out").fails(1, &["/dir", "get -r"]);
    cluster.gfs("get -r /dir .").ok();
    cluster.gfs("get /a .").ok();
    fs::write(cluster.local("private"), "old").unwrap();
    fs::set_permissions(cluster.local("private"), Permissions::from_mode(0o600)).unwrap();
    symlink("private", cluster.local("link")).unwrap();
    cluster.gfs("get /a link").ok();
    for copy in ["dir/tree/a", "a", "private"] {
        assert_eq!(fs::read(cluster.local(copy)).unwrap(), b"text");
    }
    assert_eq!(fs::metadata(cluster.local("private")).unwrap().permissions().mode() & 0o777, 0o600);
    mknodat(CWD, cluster.local("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let fifo = fs::File::options().read(true).write(true).open(cluster.local("fifo")).unwrap();
    cluster.gfs("get /a fifo").ok();
    assert_eq!(rustix::io::ioctl_fionread(&fifo).unwrap(), 4);
}

#[test]
fn progress_shows_on_a_terminal_and_nowhere_else() {
    let cluster = setup().start();
    let bytes = random_bytes(4, 2 * MIB);
    assert_eq!(cluster.gfs("put - /quiet").input(&bytes).finish().expect(0).stderr, "");
    let terminal = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&terminal).and_then(|()| unlockpt(&terminal)).unwrap();
    let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
    let screen =
        rustix::fs::open(ptsname(&terminal, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
    let put = cluster.gfs("put - /shown").env("TERM", "xterm").stderr(screen.try_clone().unwrap());
    put.input(&bytes).ok();
    let mut shown = Vec::new();
    until("the terminal shows progress", || {
        let mut more = vec![0; rustix::io::ioctl_fionread(&terminal).unwrap() as usize];
        let count = rustix::io::read(&terminal, &mut more[..]).unwrap();
        shown.extend(&more[..count]);
        String::from_utf8_lossy(&shown).contains("MiB")
    });
}
