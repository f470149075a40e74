//! Cutting the power, or killing a process, in the middle of a step.

use gfs_client::Client;
use gfs_tests::sim::{Cluster, Layout, Node, eventually};

use crate::rig::play;

/// Has a client on a machine of its own do `work`, and cuts the power of `victims` and of that
/// machine after `steps` changes to one node's disk, or else once the work is done. Says whether
/// it was.
pub async fn cut_during(
    cluster: &Cluster<'_>,
    (watched, steps): (usize, u64),
    victims: &[usize],
    work: impl AsyncFnOnce(Client) + 'static,
) -> bool {
    let (nodes, config) = (cluster.nodes(), cluster.client_config());
    let own = cluster.world.add_machine("client");
    let mut machines: Vec<_> = victims.iter().map(|&index| nodes[index].machine.clone()).collect();
    machines.push(own.clone());
    let cut = move || machines.iter().for_each(|machine| machine.cut_power());
    let disk = nodes[watched].drive(0).disk;
    disk.after_changes(steps, cut.clone());
    let run = async move { work(Client::connect_on_host(config).await.unwrap()).await };
    let done = own.process("client").run(run).await.is_some();
    if disk.cancel_action() {
        cut();
    }
    done
}

/// Tries each step of one node's disk under several seeds, up to the one that lets the work end.
pub fn at_every_step(seeds: u64, script: impl AsyncFn(&Cluster, &Client, u64) -> bool) {
    at_every_step_in(&Layout::default(), seeds, script);
}

pub fn at_every_step_in(
    layout: &Layout,
    seeds: u64,
    script: impl AsyncFn(&Cluster, &Client, u64) -> bool,
) {
    for steps in 1.. {
        let done = std::cell::Cell::new(true);
        for seed in 0..seeds {
            play(steps * seeds + seed, layout, async |cluster, client| {
                let finished = script(cluster, client, steps).await;
                done.set(done.get() && finished);
            });
        }
        if done.get() {
            return assert!(steps > 1, "no cut came before the end");
        }
    }
}

pub fn log_file(master: &Node) -> std::path::PathBuf {
    let drive = master.drive(0);
    let mut files = drive.machine.files(&drive.path).into_iter();
    files.rfind(|path| path.to_string_lossy().contains("/log-")).unwrap()
}

/// Kills `master` in its next write, that of `change`, and leaves half of the record on its disk.
pub async fn tear_next_record<T>(master: &Node, change: impl AsyncFnOnce() -> T) {
    let read = || master.machine.read_file(log_file(master)).unwrap();
    let (before, machine) = (read(), master.machine.clone());
    master.drive(0).disk.after_changes(1, move || machine.kill_processes());
    change().await;
    let first_new = async || {
        let log = read();
        (0..log.len()).find(|&at| log[at] != before.get(at).copied().unwrap_or(0))
    };
    let start = eventually("the record is written", first_new).await;
    let mut log = read();
    log[start + 100..].fill(0);
    master.machine.write_file(log_file(master), &log);
}
