//! One seed, from formatting the disks to the last audit.

use std::rc::Rc;
use std::time::Duration;

use gfs_machine::World;

use super::audit::Audit;
use super::dice::{between, pick};
use super::faults::Nemesis;
use super::plan::Plan;
use super::promise::{BROKEN, Promise};
use super::workload::Stage;
use super::{Cluster, Node, events, levels};

/// Several deadlines, since a client may have a few calls to finish.
const WIND_DOWN_MAX: Duration = Duration::from_secs(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The broken promise, or the crash.
    pub failure: Option<String>,
    pub trace_hash: u64,
    pub virtual_time: Duration,
    pub events: events::Counts,
}

/// Runs a seed on an OS thread of its own, so that nothing is left over from another.
pub fn run_seed(seed: u64, print_log: bool) -> Outcome {
    let run = move || {
        events::record(print_log);
        let world = World::new(seed);
        let simulate = std::panic::AssertUnwindSafe(|| world.block_on(simulate(&world)));
        let failure = std::panic::catch_unwind(simulate).err().map(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            if text.starts_with(BROKEN) { text.to_owned() } else { format!("crash: {text}") }
        });
        let (trace_hash, virtual_time) = (world.trace_hash(), world.elapsed());
        if failure.is_some() {
            // Destructors might panic in turn at the state that the first panic left.
            std::mem::forget(world);
        }
        Outcome { failure, trace_hash, virtual_time, events: events::counts() }
    };
    let thread = std::thread::Builder::new().name(format!("seed {seed}")).stack_size(16 << 20);
    thread.spawn(run).expect("a thread can be started").join().expect("panics are caught")
}

async fn simulate(world: &World) {
    let stage = Stage::new(Plan::draw());
    tracing::info!(plan = ?stage.plan);
    world.set_network(stage.plan.network.clone());
    if stage.plan.layout.level == 1 {
        levels::watch();
    }
    let cluster = Cluster::start(world, stage.plan.layout.clone()).await;
    for node in cluster.nodes() {
        node.machine.set_cores(between(1..=3) as usize);
        for drive in node.drives.borrow().iter() {
            drive.disk.set_latency(Duration::from_micros(20)..=stage.plan.disk_latency_max);
            drive.disk.set_sector_bytes(pick(&[512, 4096]));
        }
    }
    if let Err(error) = play_rounds(&cluster, &stage).await {
        Promise::Heals.broken(error).raise("with no fault left");
    }
}

async fn play_rounds(cluster: &Cluster<'_>, stage: &Rc<Stage>) -> gfs_client::Result<()> {
    let client = &cluster.client().await;
    stage.create_files(client).await?;
    let clients = stage.make_clients(cluster);
    let nemesis = Nemesis::new(cluster, stage, &clients);
    let audit = Audit { cluster, stage, client };
    for _ in 0..stage.plan.rounds {
        stage.set_quota(client).await?;
        stage.playing.set(true);
        clients.iter().for_each(|node| node.start());
        nemesis.rage().await;
        stage.playing.set(false);
        stage.stir.notify_waiters();
        nemesis.relent();
        // Long enough for what partitions held back to arrive, and for restarted servers to report.
        gfs_host::sleep(stage.plan.layout.timers.heartbeat * 3).await;
        nemesis.finish_regrouping().await;
        nemesis.replace_dead_disk(client).await?;
        await_exits(&clients).await;
        tracing::info!("auditing");
        audit.demand_health().await?;
    }
    audit.demand_cleanup().await
}

/// No call may hang.
async fn await_exits(clients: &[Rc<Node>]) {
    let deadline = gfs_host::now() + WIND_DOWN_MAX;
    while let Some(busy) = clients.iter().find(|node| node.process().is_some()) {
        if gfs_host::now() > deadline {
            Promise::Heals.broken("a call has neither succeeded nor failed").raise(busy.name());
        }
        gfs_host::sleep(Duration::from_millis(100)).await;
    }
}
