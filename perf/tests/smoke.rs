//! Runs each command of `gfs-bench` small. It checks that they work, never how fast.
#![allow(clippy::disallowed_methods)]

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use gfs_cluster::{DevCluster, DevOptions};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn bench(arguments: &str) -> (Command, TempDir) {
    let dir = scratch();
    let mut command = Command::new(env!("CARGO_BIN_EXE_gfs-bench"));
    command.args(arguments.split(' ')).arg("--dir").arg(dir.path());
    (command, dir)
}

fn assert_empty(dir: &TempDir) {
    assert_eq!(std::fs::read_dir(dir).unwrap().count(), 0, "something was left behind");
}

fn results(arguments: &str) -> Vec<Value> {
    let (mut command, dir) = bench(arguments);
    let output = command.arg("--json").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_empty(&dir);
    output.stdout.lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect()
}

fn contenders(result: &Value) -> Vec<&str> {
    let contenders = result["contenders"].as_array().unwrap();
    for figures in contenders {
        assert!(figures["bytes"].as_u64().unwrap() > 0, "{figures}");
        assert_eq!(figures["megabytes_per_second"]["rounds"].as_array().unwrap().len(), 2);
    }
    contenders.iter().map(|figures| figures["name"].as_str().unwrap()).collect()
}

const BRIEF: &str = "--clients 2 --rounds 2 --size 8MiB --time 100ms";

#[test]
fn the_three_workloads_move_bytes_on_gfs_and_on_the_ceiling() {
    let results = results(&format!("all {BRIEF}"));
    let workloads: Vec<_> = results.iter().map(|result| &result["workload"]).collect();
    assert_eq!(workloads, ["read", "write", "append"]);
    for result in &results {
        assert_eq!(contenders(result), ["gfs", "ceiling"]);
        assert!(
            [0, 1].iter().all(|&at| result["contenders"][at]["bytes"].as_u64() >= Some(4 << 20))
        );
    }
}

#[test]
fn the_small_workloads_run_on_each_contender_that_has_them() {
    for (workload, expected) in [
        ("small-read", &["gfs", "ceiling"][..]),
        ("small-append --backends epoll", &["gfs", "ceiling", "epoll"]),
        ("write --variants tls,no-request-log", &["gfs", "ceiling", "tls", "no-request-log"]),
        ("pipeline", &["gfs 1KiB", "gfs 1MiB"]),
        ("small-files", &["gfs"]),
        ("follow", &["gfs"]),
    ] {
        let results = results(&format!("{workload} {BRIEF}"));
        assert!(!results.is_empty() && results.iter().all(|it| contenders(it) == expected));
    }
}

#[test]
fn an_existing_cluster_is_loaded_from_several_hosts_and_left_empty() {
    let (program, folder) = (env!("CARGO_BIN_EXE_gfs-bench"), scratch());
    let options = DevOptions {
        prefix: vec!["gfs".into()],
        ..DevOptions::new(program, folder.path().join("c"))
    };
    let (cluster, output) = (DevCluster::start(options).unwrap(), folder.path().join("figure"));
    let run = |launch: &str| {
        let (mut command, _dir) = bench("cluster --hosts a,b,c --size 5MiB --set 12MiB --rounds 1");
        command.args(["--master", cluster.master_address(), "--launch", launch, "--output"]);
        command.arg(&output).output().unwrap()
    };
    let failed = run("false {}");
    assert!(String::from_utf8_lossy(&failed.stderr).contains("a: gfs-bench did not answer"));
    let passed = run(&format!("env HOST={{}} '{program}'"));
    assert!(passed.status.success(), "{}", String::from_utf8_lossy(&passed.stderr));
    let read = |extension| std::fs::read_to_string(output.with_extension(extension)).unwrap();
    let study: Value = serde_json::from_str(&read("json")).unwrap();
    let clients: Vec<_> =
        study["points"].as_array().unwrap().iter().map(|it| &it["clients"]).collect();
    assert_eq!(clients, [1, 2, 3, 1, 2, 3, 1, 2, 3]);
    assert!(read("svg").contains("Record appends"));
    let status = cluster.status().unwrap();
    assert_eq!((status.files, status.directories), (0, 0));
}

#[test]
fn a_request_log_is_replayed_operation_for_operation() {
    let (program, folder) = (env!("CARGO_BIN_EXE_gfs-bench"), scratch());
    let options =
        DevOptions { prefix: vec!["gfs".into()], ..DevOptions::new(program, folder.path()) };
    let cluster = DevCluster::start(options).unwrap();
    let client = gfs_client::blocking::Client::connect(cluster.config()).unwrap();
    client.create_dir("/d").unwrap();
    client.put("/d/f", &[1; 100_000]).unwrap();
    client.rename("/d/f", "/d/g").unwrap();
    let file = client.open("/d/g").unwrap();
    file.read_bytes_at(0, 100_000).unwrap();
    (0..5).for_each(|_| _ = file.append(b"record").unwrap());
    client.remove("/d/g").unwrap();
    // The logs are written a moment later.
    let logged = |operation: &str| {
        let folders = std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        let logs = folders.filter(|it| it.extension().is_some_and(|it| it == "requests"));
        let files = logs.flat_map(|it| std::fs::read_dir(it).unwrap());
        let text: String = files.flat_map(|it| std::fs::read_to_string(it?.path())).collect();
        text.matches(&format!(r#""op":"{operation}","outcome":"ok""#)).count()
    };
    let start = std::time::Instant::now();
    while [("remove", 1), ("write", 1), ("read", 1), ("append", 5)]
        .iter()
        .any(|it| logged(it.0) < it.1)
    {
        assert!(start.elapsed().as_secs() < 120, "the requests are not logged");
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let result = results(&format!("replay --speed 0 {}", folder.path().display())).remove(0);
    let figure = |name: &str, key: &str| result["operations"][name][key].as_u64().unwrap_or(0);
    let counts = ["append", "makeDirectory", "rename", "remove"].map(|it| figure(it, "count"));
    assert_eq!(counts, [5, 1, 1, 1], "{result}");
    assert_eq!(["append", "write"].map(|it| figure(it, "bytes")), [30, 100_000], "{result}");
    assert!(figure("create", "count") > 0 && figure("locate", "count") > 0, "{result}");
    assert!(figure("read", "bytes") >= 100_000, "{result}");
}

#[test]
fn the_paper_s_network_says_what_it_needs() {
    let (mut command, dir) = bench("paper");
    let output = command.env("PATH", "/nowhere").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("needs root, and `ip` and `tc`"));
    assert_eq!(output.status.code(), Some(1));
    assert_empty(&dir);
}

#[test]
fn failover_is_timed_in_every_round() {
    let results = results("failover --rounds 2");
    assert_eq!(results[0]["resume_ms"]["rounds"].as_array().unwrap().len(), 2);
}

#[test]
fn a_chunkserver_s_restart_is_timed_in_every_round() {
    let results = results("restart --chunks 300 --rounds 2");
    // Each file fills five blocks of 4 KiB, and takes no sixth.
    assert!((20_000..22_000).contains(&(results[0]["disk_bytes"].as_u64().unwrap() / 300)));
    assert_eq!(results[0]["chunks"], 300);
    assert_eq!(results[0]["serving_ms"]["rounds"].as_array().unwrap().len(), 2);
}

#[test]
fn busy_connections_move_bytes_within_the_budget() {
    let results = results("connections --connections 20 --time 200ms");
    let bytes = |name: &str| results[0][name].as_u64().unwrap();
    assert!(results[0]["megabytes_per_second"].as_f64().unwrap() > 0.0);
    assert!((1..bytes("budget_bytes")).contains(&bytes("peak_resident_bytes")));
}

#[test]
fn the_master_is_measured_alone_and_in_a_group() {
    let results = results(
        "master --files 3000 --time 200ms --rounds 1 --callers 16 --checkpoint-after 256KiB",
    );
    for (result, masters) in results.iter().zip([1, 3]) {
        assert_eq!(result["masters"], masters);
        assert!(result["listing"]["entries"].as_u64().unwrap() > 3000);
        assert!(result["outages"][0]["create_ms"]["median"].as_f64().unwrap() > 0.0);
    }
    assert_eq!(results.len(), 2);
}

#[test]
fn heartbeats_are_measured_for_each_size_of_cluster() {
    let results = results("heartbeats --servers 2,20 --disks 3 --time 100ms --rounds 2");
    assert_eq!(
        results.iter().map(|it| it["servers"].as_u64().unwrap()).collect::<Vec<_>>(),
        [2, 20]
    );
    assert_eq!(results[1]["percent_of_a_core"]["rounds"].as_array().unwrap().len(), 2);
}

#[test]
fn a_run_that_does_not_fit_the_disk_is_refused() {
    let (mut command, dir) = bench("write --size 1000PiB");
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("is free, and this run needs"));
    assert_empty(&dir);
}

#[test]
fn an_interrupted_run_leaves_nothing_behind() {
    let (mut command, dir) = bench("restart --chunks 20000");
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    let first = lines.next().unwrap().unwrap();
    assert!(first.contains("writing"), "{first}");
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert_empty(&dir);
}
