//! `gfs ls`, `stat`, `mkdir`, `mv`, `rm`, `undelete` and `locate`, and the trash.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use gfs_tests::cluster::{assert_same, until};
use serde_json::json;

use crate::{KIB, MIB, setup};

#[test]
fn directories_are_made_listed_and_moved() {
    let cluster = setup().start();
    assert_eq!(cluster.gfs("ls").json(), json!([]));
    cluster.gfs("mkdir /a/b /c").fails(1, &["/a", "mkdir -p"]);
    cluster.gfs("mkdir -p /a/b/ /c").ok();
    cluster.gfs("mkdir /c").fails(1, &["/c"]);
    cluster.gfs("put - /a/one").input("1").ok();
    cluster.gfs("put - /a/two").input("22").ok();
    assert_eq!(cluster.gfs("ls /a").text(), "b\none\ntwo\n");
    assert_eq!(cluster.gfs("ls /a/one").text(), "/a/one\n");
    let long = cluster.gfs("ls -l /a/two").text();
    assert_eq!(long.split_whitespace().take(3).collect::<Vec<_>>(), ["-", "3", "2"]);
    let stat = cluster.gfs("stat /a/two").json();
    assert_eq!(
        json!([stat["kind"], stat["size"], stat["goal"], stat["chunks"]]),
        json!(["file", 2, 3, 1])
    );
    assert_eq!(cluster.gfs("ls /a").json()[2], stat);
    assert!(cluster.gfs("stat /a").text().contains("directory"));

    cluster.gfs("mv -n /a/two /a/one").fails(1, &["/a/one"]);
    cluster.gfs("mv /a /a/b").fails(1, &["/a"]);
    for mv in ["mv /a/two /a/one", "mv /a/one /a/b", "mv /a /c", "mv /c /d"] {
        cluster.gfs(mv).ok();
    }
    assert_eq!(cluster.gfs("ls -R").text(), "/d\n/d/a\n/d/a/b\n/d/a/b/one\n");
    assert_eq!(cluster.gfs("stat /d/a/b/one").json()["id"], stat["id"]);
}

#[test]
fn a_directory_of_several_pages_is_listed_whole() {
    let cluster = setup().start();
    let client = cluster.client();
    let names: Vec<_> = (0..2100).map(|number| format!("/{number:04}")).collect();
    for names in names.chunks(100) {
        let made = futures::future::try_join_all(
            names.iter().map(|name| client.as_async().create_dir(name)),
        );
        futures::executor::block_on(made).unwrap();
    }
    assert_same(&cluster.gfs("ls -R").ok(), (names.join("\n") + "\n").as_bytes(), "the listing");
}

#[test]
fn a_long_listing_has_the_exact_size_of_a_file_that_is_being_appended_to() {
    let cluster = setup().start();
    let mut append = cluster.gfs("append --offsets /log").spawn();
    let mut input = append.stdin();
    input.write_all(b"one\ntwo\n").unwrap();
    append.wait_for_line("4");
    assert_eq!(cluster.gfs("ls").json()[0]["size"], 8);
}

#[test]
fn control_characters_in_names_are_never_printed_raw() {
    let cluster = setup().start();
    let path = OsStr::from_bytes(b"/\x1b[2J\x07\xc2\x9b\n\xff");
    let assert_harmless = |output: &[u8]| {
        let text = std::str::from_utf8(output).unwrap();
        assert!(
            text.contains("[2J") && !text.chars().any(|c| c.is_control() && c != '\n'),
            "{text:?}"
        );
    };
    assert_harmless(cluster.gfs("cat").arg(path).fails(1, &[]).stderr.as_bytes());
    cluster.gfs("put -").arg(path).input("x").ok();
    assert_eq!(cluster.gfs("ls").text(), "\\x1b[2J\\x07\\xc2\\x9b\\n\\xff\n");
    assert_eq!(cluster.gfs("ls").json()[0]["name_hex"], "1b5b324a07c29b0aff");
    for report in ["ls -l", "ls --json", "stat", "stat --json", "locate", "locate --json", "fsck"] {
        assert_harmless(&cluster.gfs(report).arg(path).ok());
    }
    cluster.gfs("rm").arg(path).ok();
    assert_harmless(&cluster.gfs("undelete --list").ok());
}

#[test]
fn removed_files_come_back_from_the_trash_and_purged_ones_are_reclaimed() {
    let cluster = setup().start();
    cluster.gfs("mkdir -p /dir/sub").ok();
    let bytes = cluster.put_random("/dir/sub/file", KIB);
    cluster.put_random("/purged", 2 * MIB);
    cluster.gfs("rm /dir").fails(1, &["/dir", "rm -r"]);
    cluster.gfs("rm -r /").fails(1, &["/"]);
    cluster.gfs("rm -r /dir").ok();
    cluster.gfs("rm --purge /purged").ok();
    assert_eq!(cluster.gfs("ls").text(), "");
    let trash = cluster.gfs("undelete --list").json();
    assert_eq!((trash.as_array().unwrap().len(), &trash[0]["path"]), (1, &json!("/dir")));
    cluster.gfs("undelete /purged").fails(1, &["/purged", "undelete --list"]);
    until("only the trash has chunks", || {
        cluster.chunkservers().all(|server| cluster.chunk_files(server).len() == 1)
    });
    cluster.gfs("undelete /dir/sub/file").ok();
    cluster.assert_holds("/dir/sub/file", &bytes);
    cluster.gfs("put - /dir/sub/file").input("new").ok();
    cluster.gfs("undelete /dir/sub/file").fails(1, &["/dir/sub/file", "--to"]);
}

#[test]
fn the_trash_is_emptied_when_its_time_is_up() {
    let cluster = setup().master_args("--trash 500ms").start();
    let kept = cluster.put_random("/kept", KIB);
    cluster.put_random("/gone", KIB);
    cluster.gfs("rm /gone").ok();
    until("the chunk is reclaimed", || {
        cluster.chunkservers().all(|server| cluster.chunk_files(server).len() == 1)
    });
    cluster.gfs("undelete /gone").fails(1, &["/gone"]);
    cluster.assert_holds("/kept", &kept);
}

#[test]
fn locate_names_the_files_that_hold_the_plain_bytes() {
    let cluster = setup().start();
    let bytes = cluster.put_random("/file", 2 * MIB);
    let (report, text) = (cluster.gfs("locate /file").json(), cluster.gfs("locate /file").text());
    assert_eq!(report["chunks"].as_array().unwrap().len(), 2);
    for (index, expected) in bytes.chunks(MIB).enumerate() {
        let chunk = &report["chunks"][index];
        assert_eq!(chunk["offset"], index * MIB);
        for copy in 0..3 {
            let file = chunk["replicas"][copy]["file"].as_str().unwrap();
            assert!(text.contains(file));
            assert_same(&std::fs::read(file).unwrap(), expected, file);
        }
    }
}
