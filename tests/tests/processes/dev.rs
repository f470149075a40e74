//! `gfs dev`, and a cluster that is put together by hand.

use std::fs;
use std::process::Command;

use gfs_cluster::{Port, Role, Server, ServerProcess};
use gfs_tests::cluster::{Running, Setup, until};
use rustix::process::{Pid, Signal, kill_process};

use crate::{PROGRAM, SMALL, setup};

fn start(setup: &Setup, flags: &str) -> (Running, Vec<Server>) {
    let mut dev = setup.gfs(&format!("dev --dir d {flags}")).spawn();
    dev.wait_for_line("ready");
    (dev, serde_json::from_slice(&fs::read(setup.local("d/cluster.json")).unwrap()).unwrap())
}

fn runs(server: &Server) -> bool {
    fs::read_to_string(format!("/proc/{}/status", server.pid))
        .is_ok_and(|status| !status.contains("zombie"))
}

#[test]
fn dev_keeps_data_and_ports_and_takes_its_servers_with_it() {
    let setup = setup();
    let gfs = |words| setup.gfs(words).env("GFS_CONFIG", "d/client.toml");
    let (mut dev, servers) = start(&setup, "--port 0 --chunk-size 1MiB");
    gfs("put - /file --deadline 10s").input("kept".repeat(SMALL)).ok();
    dev.wait_for_line("  gfs status");
    let roles: Vec<_> = servers.iter().map(|server| server.role).collect();
    assert_eq!(roles, [Role::Master, Role::Chunkserver, Role::Chunkserver, Role::Chunkserver]);
    assert!(servers.iter().all(|server| runs(server) && server.dir.join("label").exists()));
    setup.gfs("dev --dir d --port 0").fails(1, &["another `gfs dev`"]);
    dev.process.signal(Signal::INT);
    dev.finish().expect(0);
    assert!(!servers.iter().any(runs));

    setup.gfs("dev --dir d --port 0 --chunk-size 2MiB").fails(1, &["1.0 MiB"]);
    setup.gfs("dev --dir d --port 0 --chunkservers 2").fails(1, &["3 chunkservers"]);
    let (dev, again) = start(&setup, "--port 0 --chunkservers 4");
    assert!(again.len() == 5 && again.iter().zip(&servers).all(|(new, old)| new.addr == old.addr));
    assert_eq!(gfs("cat /file").text(), "kept".repeat(SMALL));
    drop(dev);
    until("the servers follow a killed `gfs dev`", || !again.iter().any(runs));
}

#[test]
fn dev_leaves_a_dead_server_dead_and_records_how_to_start_it() {
    let setup = setup();
    let (mut dev, servers) = start(&setup, "--port 0 --chunkservers 1");
    let gfs = |words| setup.gfs(words).env("GFS_CONFIG", "d/client.toml");
    gfs("put - /file").input("kept".repeat(SMALL)).ok();
    let victim = &servers[1];
    kill_process(Pid::from_raw(victim.pid as i32).unwrap(), Signal::KILL).unwrap();
    until("`gfs dev` tells of it", || dev.stderr().contains(&format!("{} ended", victim.addr)));
    until("a read names it", || {
        gfs("cat /file --deadline 200ms").fails(1, &[]).stderr.contains(&victim.addr)
    });
    let mut command = Command::new(&victim.command[0]);
    command.args(&victim.command[1..]);
    let mut revived = ServerProcess::spawn(command, &setup.local("revived.log")).unwrap();
    revived.wait_until_listening().unwrap();
    assert_eq!(gfs("cat /file").text(), "kept".repeat(SMALL));
    dev.assert_running();
}

#[test]
fn dev_runs_a_command_and_exits_with_its_status() {
    let setup = setup();
    let script = r#"test -f "$GFS_CONFIG" && "$0" put - /file && "$0" cat /file && exit 7"#;
    let dev = setup.gfs("dev --dir d --port 0 --chunkservers 2 -- sh -c").arg(script).arg(PROGRAM);
    assert_eq!(dev.input("through").fails(7, &["ready"]).stdout, b"through");
    setup.gfs("dev --dir d --port 0 -- ./absent").fails(1, &["./absent"]);
    let servers: Vec<Server> =
        serde_json::from_slice(&fs::read(setup.local("d/cluster.json")).unwrap()).unwrap();
    assert!(!servers.iter().any(runs));
}

#[test]
fn dev_leaves_the_files_of_another_cluster_alone() {
    let setup = setup();
    setup.gfs("init d --masters a --chunkservers a,b,c").ok();
    let config = setup.local("d/client.toml");
    let before = fs::read(&config).unwrap();
    setup.gfs("dev --dir d --port 0 -- true").fails(1, &["another cluster"]);
    assert_eq!(fs::read(&config).unwrap(), before);
    fs::remove_file(config).unwrap();
    setup.gfs("dev --dir d --port 0 -- true").fails(1, &["another cluster"]);
    assert!(!setup.local("d/master").exists());
}

#[test]
fn dev_names_a_port_that_is_taken() {
    let (setup, port) = (setup(), Port::free().unwrap());
    let _taken = std::net::TcpListener::bind(port.address()).unwrap();
    setup
        .gfs(&format!("dev --dir d --port {}", port.number))
        .fails(1, &[&port.address(), "--port 0"]);
}

#[test]
fn a_cluster_made_by_hand_spreads_copies_over_racks() {
    let (setup, ports) = (setup(), [(); 5].map(|()| Port::free().unwrap()));
    let gfs = |words: &str| setup.gfs(words).env("GFS_MASTER", ports[0].address());
    let id = gfs("format master m --chunk-size 4KiB").json()["cluster"].clone();
    gfs("format master m").fails(1, &["m: "]);
    let mut servers =
        vec![gfs("master --dir m --dev-timers --listen").arg(ports[0].address()).spawn()];
    servers[0].wait_for_line("listening");
    for (index, rack) in [(1, "a"), (2, "a"), (3, "a"), (4, "b")] {
        assert_eq!(gfs(&format!("format disk d{index}")).json()["cluster"], id);
        let flags =
            format!("--disk d{index} --rack {rack} --shards 1 --listen {}", ports[index].address());
        servers.push(gfs(&format!("chunkserver {flags}")).spawn());
    }
    gfs("format disk d1").fails(1, &["d1: "]);
    until("all disks serve", || gfs("status").text().matches("serving").count() == 4);
    assert_eq!(gfs("status").json()["cluster"], id);
    gfs("put - /file").input([7; 40_000]).ok();
    for chunk in gfs("locate /file").json()["chunks"].as_array().unwrap() {
        let mut racks = [0, 1, 2].map(|copy| chunk["replicas"][copy]["rack"].as_str().unwrap());
        racks.sort();
        assert_eq!(racks, ["a", "a", "b"]);
    }
}
