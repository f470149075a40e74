//! Starts the master and its background work.

use std::rc::Rc;
use std::sync::Arc;

use gfs_host::{Task, net, now, sleep};
use gfs_schema::{Error, ErrorCode, Result};
use tokio::sync::Semaphore;

use crate::leader::Leader;
use crate::log::Log;
use crate::{Config, rpc};

/// Descriptors for the log, the listener and the rings.
const DESCRIPTORS_RESERVED: usize = 24;
const CONNECTIONS_MAX: usize = 65_536;

/// A running master. It stops when dropped, and needs no clean shutdown.
pub struct Master {
    address: String,
    log: Log,
    _tasks: [Task; 4],
}

impl Master {
    pub async fn start(config: Config) -> Result<Self> {
        config.timers.check()?;
        // Bound first, so that callers wait for the recovery and are not turned away.
        let listener = net::listen(&config.listen).map_err(|error| {
            ErrorCode::Io.because(format!("cannot listen on {}: {error}", config.listen))
        })?;
        let address = listener.address();
        let log = Log::open(&config.dir, config.checkpoint_log_bytes).await?;
        let leader = Leader::take_office(log.clone(), config.timers).await?;
        // A quarter of the descriptors are left for calls to chunkservers.
        let spare = gfs_host::facts().descriptors.saturating_sub(DESCRIPTORS_RESERVED) / 4 * 3;
        let slots = Arc::new(Semaphore::new(spare.clamp(8, CONNECTIONS_MAX)));
        let service = rpc::Service::new(leader.clone());
        let accepting = gfs_wire::accept_for_ever(listener, slots, move |stream, slot| {
            let serving = service.clone().serve(stream);
            gfs_host::spawn(async move {
                serving.await;
                drop(slot);
            });
        });
        let tasks = [
            Task::spawn(accepting),
            Task::spawn(keep_time(leader.clone())),
            Task::spawn(keep_house(leader.clone())),
            Task::spawn(leader.repair_for_ever()),
        ];
        Ok(Self { address, log, _tasks: tasks })
    }

    /// The bound address.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Serves until the log cannot be written.
    pub async fn run(self) -> Error {
        self.log.stopped().await
    }
}

/// Advances the leader's clock by the time that it was really at work. A stall of the master's own
/// counts as one tick, so it kills no server and ends no lease.
async fn keep_time(leader: Rc<Leader>) {
    let tick = leader.timers.heartbeat / 2;
    loop {
        let before = now();
        sleep(tick).await;
        leader.advance_clock(before.elapsed().min(2 * tick));
        leader.notice_silence();
        leader.close_idle_chunks();
    }
}

async fn keep_house(leader: Rc<Leader>) {
    loop {
        sleep(leader.timers.heartbeat).await;
        if leader.check_writable().await.is_ok() {
            // A log that fails stops the master, and one that is busy is tried again.
            let _ = leader.record_disks().await;
            let _ = leader.empty_trash().await;
        }
    }
}
