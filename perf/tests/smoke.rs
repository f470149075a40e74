//! Runs each command of `gfs-bench` small. It checks that they work, never how fast.
#![allow(clippy::disallowed_methods)]

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

fn bench(arguments: &str) -> (Command, TempDir) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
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

#[test]
fn the_three_workloads_move_bytes_on_gfs_and_on_the_ceiling() {
    let results = results("all --clients 2 --rounds 2 --size 8MiB --time 100ms");
    let workloads: Vec<_> = results.iter().map(|result| &result["workload"]).collect();
    assert_eq!(workloads, ["read", "write", "append"]);
    for figures in results.iter().flat_map(|result| [&result["gfs"], &result["ceiling"]]) {
        assert!(figures["bytes"].as_u64().unwrap() >= 4 << 20, "{figures}");
        assert_eq!(figures["megabytes_per_second"]["rounds"].as_array().unwrap().len(), 2);
    }
}

#[test]
fn failover_is_timed_in_every_round() {
    let results = results("failover --rounds 2");
    assert_eq!(results[0]["resume_ms"]["rounds"].as_array().unwrap().len(), 2);
}

#[test]
fn a_restarted_chunkserver_listens_and_then_serves() {
    let results = results("restart --chunks 300 --rounds 1");
    let median = |name: &str| results[0][name]["median"].as_f64().unwrap();
    assert!(median("listening_ms") < median("serving_ms"));
}

#[test]
fn busy_connections_show_in_the_chunkserver_s_memory() {
    let results = results("connections --connections 20 --time 200ms");
    let bytes = |name: &str| results[0][name].as_u64().unwrap();
    assert!(bytes("idle_resident_bytes") < bytes("peak_resident_bytes"));
}

#[test]
fn the_master_is_measured_alone_and_in_a_group() {
    let results = results("master --files 3000 --time 200ms --rounds 1 --callers 16");
    for (result, masters) in results.iter().zip([1, 3]) {
        assert_eq!(result["masters"], masters);
        assert!(result["listing"]["entries"].as_u64().unwrap() > 3000);
        assert!(result["outages"][0]["create_ms"]["median"].as_f64().unwrap() > 0.0);
    }
    assert_eq!(results.len(), 2);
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
