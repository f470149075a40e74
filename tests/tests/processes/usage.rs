//! `gfs du`, `gfs df` and `gfs quota`.

use gfs_tests::cluster::{random_bytes, until};
use serde_json::json;

use crate::{MIB, setup};

#[test]
fn du_sums_the_sizes_and_df_counts_every_copy_once() {
    let cluster = setup().start();
    cluster.gfs("mkdir -p /dir/sub").ok();
    cluster.put_random("/dir/sub/large", MIB);
    cluster.put_random("/dir/tiny", 10);
    cluster.gfs("snapshot /dir /copy").ok();
    let rows = cluster.gfs("du --entries /dir /dir/tiny").json();
    let row =
        |it: &serde_json::Value| json!([it["path"], it["bytes"], it["files"], it["directories"]]);
    assert_eq!(
        json!(Vec::from_iter(rows.as_array().unwrap().iter().map(row))),
        json!([
            ["/dir/sub", MIB, 1, 0],
            ["/dir/tiny", 10, 1, 0],
            ["/dir", MIB + 10, 2, 1],
            ["/dir/tiny", 10, 1, 0]
        ])
    );
    assert!(cluster.gfs("du").text().contains(&format!("{}", 2 * MIB + 20)));
    cluster.gfs("du /none").fails(1, &["/none"]);
    until("the disks have reported", || cluster.gfs("df").json()["used_bytes"] == 3 * MIB);
    let space = cluster.gfs("df").json();
    assert_eq!(
        json!([space["disks"], space["files"], space["file_bytes"]]),
        json!([3, 4, 2 * MIB + 20])
    );
    assert!(cluster.gfs("df").text().contains("3.0 MiB"));
}

#[test]
fn a_quota_is_shown_enforced_and_lifted() {
    let cluster = setup().start();
    cluster.gfs("mkdir /dir").ok();
    assert_eq!(cluster.gfs("quota /dir").json()["quota"], json!({ "bytes": null, "files": null }));
    cluster.gfs("quota /dir --bytes 1MiB").ok();
    assert_eq!(
        cluster.gfs("quota /dir --files 2").json()["quota"],
        json!({ "bytes": MIB, "files": 2 })
    );
    cluster.gfs("put - /dir/large").input(random_bytes(1, MIB + 1)).fails(1, &["/dir", "quota"]);
    cluster.put_random("/dir/large", MIB - 4);
    cluster.gfs("append /dir/log").input("one\n").ok();
    cluster.gfs("append /dir/log").input("two\n").fails(1, &["/dir", "quota"]);
    cluster.gfs("mkdir /dir/third").fails(1, &["/dir", "gfs quota"]);
    assert_eq!(cluster.gfs("quota /dir").json()["bytes"], MIB);
    cluster.gfs("quota /dir/log --files 1").fails(1, &["/dir/log"]);
    assert!(cluster.gfs("quota /dir --bytes 0").text().contains("none"));
    cluster.gfs("append /dir/log").input("two\n").ok();
    cluster.assert_holds("/dir/log", b"one\ntwo\n");
}
