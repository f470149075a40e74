//! `gfs cat`, `write`, `truncate` and `tail`, and readers that go away.

use std::io::Read;

use gfs_tests::cluster::{assert_same, random_bytes, until};

use crate::{KIB, MIB, setup};

#[test]
fn write_and_truncate_change_a_file_in_place_and_cat_prints_ranges() {
    let cluster = setup().start();
    let mut bytes = cluster.put_random("/file", MIB + 10);
    cluster.gfs("write /file --offset 1048570").input("across the chunks").ok();
    bytes.splice(MIB - 6.., *b"across the chunks");
    cluster.gfs("write /file --offset 3MiB").input("far").ok();
    bytes.resize(3 * MIB, 0);
    bytes.extend(b"far");
    cluster.assert_holds("/file", &bytes);
    assert_eq!(cluster.gfs("cat /file --offset 1048570 --length 6").text(), "across");
    assert_eq!(cluster.gfs("cat /file --offset 3MiB --length 1TB").text(), "far");
    assert_eq!(cluster.gfs("cat /file --offset 1TB").text(), "");
    for size in [100 * KIB, 2 * MIB, 0] {
        cluster.gfs(&format!("truncate /file --size {size}")).ok();
        bytes.resize(size, 0);
        cluster.assert_holds("/file", &bytes);
    }
    cluster.gfs("write /sparse --offset 5TiB").input("end").ok();
    assert_eq!(cluster.gfs("stat /sparse").json()["size"], (5u64 << 40) + 3);
    assert_eq!(cluster.gfs(&format!("cat /sparse --offset {}", (5u64 << 40) - 1)).text(), "\0end");
}

#[test]
fn lengths_are_exact_at_odd_offsets() {
    let cluster = setup().start();
    let mut bytes = Vec::new();
    for (offset, length) in
        [(1, 1), (4095, 511), (777, 4097), (65_535, 65_537), (3, 511), (131_073, 1)]
    {
        let data = random_bytes(offset as u64, length);
        cluster.gfs(&format!("write /file --offset {offset}")).input(&data).ok();
        bytes.resize(bytes.len().max(offset + length), 0);
        bytes[offset..offset + length].copy_from_slice(&data);
        cluster.assert_holds("/file", &bytes);
    }
    cluster.gfs("fsck --deep").ok();
}

#[test]
fn tail_prints_the_last_lines_and_follows_through_a_truncation() {
    let cluster = setup().start();
    let lines =
        |range: std::ops::Range<u32>| range.map(|number| format!("{number}\n")).collect::<String>();
    cluster.gfs("append /log").input(lines(0..30_000)).ok();
    assert_eq!(cluster.gfs("tail /log").text(), lines(29_990..30_000));
    assert_same(
        &cluster.gfs("tail -n 20000 /log").ok(),
        lines(10_000..30_000).as_bytes(),
        "two blocks",
    );
    assert_same(&cluster.gfs("tail -n 99999 /log").ok(), lines(0..30_000).as_bytes(), "all");
    assert_eq!(cluster.gfs("tail -n 0 /log").text(), "");
    cluster.gfs("put - /unended").input("a\nb\nc").ok();
    assert_eq!(cluster.gfs("tail -n 2 /unended").text(), "b\nc");

    let mut tail = cluster.gfs("tail -f -n 1 /log").spawn();
    tail.wait_for_line("29999");
    cluster.gfs("truncate /log --size 0").ok();
    until("tail notices", || tail.stderr().contains("/log: truncated to 0 bytes"));
    cluster.gfs("append /log").input("again\n").ok();
    tail.wait_for_line("again");
    assert_eq!(tail.stdout(), b"29999\nagain\n");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cluster = setup().start();
    cluster.put_random("/file", MIB);
    for (command, code) in
        [("cat /file", 0), ("ls -l", 0), ("status", 0), ("append --offsets /log", 1)]
    {
        let (_, sink) = std::io::pipe().unwrap();
        let finished = cluster.gfs(command).input("line\n").stdout(sink).finish();
        assert_eq!((finished.code, &finished.stderr[..]), (Some(code), ""), "{command}");
    }
    cluster.gfs("put - /idle").input("a").ok();
    let (mut output, sink) = std::io::pipe().unwrap();
    let tail = cluster.gfs("tail -f /idle").stdout(sink).spawn();
    output.read_exact(&mut [0]).unwrap();
    drop(output);
    assert_eq!(tail.finish().expect(0).stderr, "");

    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    cluster.gfs("cat /idle").stdout(full).fails(1, &["standard output", "No space"]);
}
