//! The request log, and `gfs trace`.

use std::collections::BTreeSet;

use gfs_tests::cluster::{eventually, random_bytes};
use serde_json::Value;

use crate::{KIB, setup};

fn servers_of<'a>(lines: &'a Value, op: &str) -> BTreeSet<&'a str> {
    let lines =
        lines.as_array().unwrap().iter().filter(|line| line["op"] == op && line["outcome"] == "ok");
    lines.map(|line| line["server"].as_str().unwrap()).collect()
}

#[test]
fn one_append_is_followed_from_the_master_through_every_replica() {
    let cluster = setup().secure().start();
    cluster.put_random("/other", 300 * KIB);
    let file = cluster.client().create("/log\x1b[2J").unwrap();
    for record in [&b"the data is not logged"[..], &random_bytes(0, 100 * KIB), b"last"] {
        file.append(record).unwrap();
    }
    file.close().unwrap();
    let of_file = cluster.gfs("trace --path /log\x1b[2J").json();
    let appends: Vec<&Value> =
        of_file.as_array().unwrap().iter().filter(|line| line["op"] == "append").collect();
    assert_eq!(
        appends.iter().map(|it| (it["offset"].as_u64(), it["bytes"].as_u64())).collect::<Vec<_>>(),
        [(0, 22), (22, 102_400), (102_422, 4)].map(|(offset, bytes)| (Some(offset), Some(bytes)))
    );
    assert!(servers_of(&of_file, "write").is_empty() && appends[0]["caller"] == "admin");

    let operation = format!(
        "--operation={}:{}",
        appends[1]["client"].as_str().unwrap(),
        appends[1]["sequence"]
    );
    let live = cluster.gfs("trace").arg(&operation).json();
    let counts =
        ["lease", "push", "append", "apply", "create"].map(|op| servers_of(&live, op).len());
    assert_eq!(counts, [1, 3, 1, 2, 0]);
    assert!(
        live.as_array()
            .unwrap()
            .iter()
            .filter(|it| it["op"] == "apply")
            .all(|it| it["offset"] == 22)
    );
    eventually("the files hold the same", || {
        (cluster.gfs("trace cluster").arg(&operation).json() == live).then_some(())
    });

    let text = cluster.gfs("trace cluster --all").text();
    assert!(text.contains("heartbeat") && !text.contains('\x1b') && !text.contains("the data is"));
    let summary = cluster.gfs("trace --summary").json();
    let operations = |kind: &str, size: &str| {
        summary[kind].as_array().unwrap().iter().find(|it| it["label"] == size).unwrap()["operations"].clone()
    };
    assert_eq!(
        [
            operations("append", "1B..1K"),
            operations("append", "64K..128K"),
            summary["master"]["create"].clone()
        ],
        [2, 1, 1]
    );
    assert!(cluster.gfs("trace --summary").text().contains("66.7"));
}

#[test]
fn a_request_log_that_cannot_be_written_stops_nothing() {
    let mut cluster = setup().start();
    let log = cluster.servers()[0].request_log();
    cluster.kill(0);
    let _ = std::fs::remove_dir_all(&log);
    std::fs::write(&log, "in the way\n{\"time_us\":").unwrap();
    cluster.restart(0).unwrap();
    let bytes = cluster.put_random("/f", 100 * KIB);
    cluster.assert_holds("/f", &bytes);
    eventually("the master says so", || cluster.log(0).find("request_log_failed"));
    assert_eq!(servers_of(&cluster.gfs("trace --path /f").json(), "publish").len(), 1);
    assert!(cluster.gfs("trace").arg(&log).finish().expect(0).stderr.contains("skipped 2 lines"));
}
