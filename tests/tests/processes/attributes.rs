//! `gfs chmod` and `gfs chown`, and times.

use std::time::{Duration, SystemTime};

use gfs_client::Attributes;
use serde_json::json;

use crate::setup;

#[test]
fn owner_group_and_mode_are_set_shown_and_inherited() {
    let cluster = setup().start();
    let attributes = |path| {
        let stat = cluster.gfs("stat").arg(path).json();
        json!([stat["owner"], stat["group"], stat["mode"]])
    };
    cluster.gfs("mkdir -p /dir/sub").ok();
    cluster.gfs("put - /dir/sub/old").input("x").ok();
    cluster.gfs("chown 1000:100 /dir").ok();
    cluster.gfs("put - /dir/new").input("x").ok();
    assert_eq!(attributes("/dir/new"), json!([1000, 100, "0644"]));
    assert_eq!(attributes("/dir/sub"), json!([0, 0, "0755"]));
    for change in ["chown -R :7 /dir", "chmod -R 2750 /dir/sub /dir/new", "chown 5 /dir/sub/old"] {
        cluster.gfs(change).ok();
    }
    cluster.gfs("put - /dir/sub/old").input("replaced").ok();
    assert_eq!(attributes("/dir/sub/old"), json!([5, 7, "2750"]));
    let long = cluster.gfs("ls -l /dir/sub").text();
    assert_eq!(Vec::from_iter(long.split_whitespace().take(5)), ["-rwxr-s---", "3", "5", "7", "8"]);
    cluster.gfs("chmod 600 /none /dir/new").fails(1, &["/none"]);
    assert_eq!(attributes("/dir/new"), json!([1000, 7, "0600"]));
    for wrong in
        ["chmod 8 /dir", "chmod 10000 /dir", "chmod u+x /dir", "chown ada /dir", "chown : /dir"]
    {
        cluster.gfs(wrong).fails(2, &["expected"]);
    }
}

#[test]
fn times_are_set_and_a_write_moves_the_time_of_change() {
    let cluster = setup().start();
    let (client, day) =
        (cluster.client(), |days: u64| SystemTime::UNIX_EPOCH + Duration::from_secs(days * 86_400));
    client.put("/file", b"x").unwrap();
    client.set_attributes("/file", Attributes::new().modified(day(1)).accessed(day(2))).unwrap();
    let stat = cluster.gfs("stat /file").json();
    assert_eq!(
        [&stat["modified"], &stat["accessed"]],
        ["1970-01-02T00:00:00Z", "1970-01-03T00:00:00Z"]
    );
    cluster.gfs("write /file --offset 0").input("y").ok();
    let metadata = client.stat("/file").unwrap();
    assert!(metadata.modified > day(365) && metadata.changed > day(365));
    assert_eq!(metadata.accessed, day(2));
}
