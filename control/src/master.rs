//! Starts the master and its background work.

use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, select};
use gfs_host::{Task, net};
use gfs_schema::{Error, ErrorCode, Result};
use tokio::sync::Semaphore;

use crate::log::{Log, Settings};
use crate::seat::Seat;
use crate::{Config, rpc};

/// Descriptors for the log, the listener and the rings.
const DESCRIPTORS_RESERVED: usize = 24;
const CONNECTIONS_MAX: usize = 65_536;

/// A running master. It stops when dropped, and needs no clean shutdown.
pub struct Master {
    address: String,
    log: Log,
    _tasks: [Task; 3],
}

impl Master {
    /// The only voter of its group returns once it leads, and any other master once it listens.
    pub async fn start(config: Config) -> Result<Self> {
        config.check()?;
        // Bound first, so that callers wait for the recovery and are not turned away.
        let listener = net::listen(&config.listen).map_err(|error| {
            ErrorCode::Io.because(format!("cannot listen on {}: {error}", config.listen))
        })?;
        let address = listener.address();
        let settings = Settings {
            checkpoint_log_bytes: config.checkpoint_log_bytes,
            election_timeout: config.election_timeout,
            address: config.advertise.unwrap_or_else(|| match config.listen.ends_with(":0") {
                true => address.clone(),
                false => config.listen,
            }),
        };
        let log = Log::open_with(&config.dir, settings).await?;
        let seat = Seat::new(log.clone(), config.timers, config.snapshot_steps.get());
        let leading = Task::spawn(seat.clone().lead_when_elected());
        if log.is_sole_voter()
            && let Either::Left((failure, _)) =
                select(pin!(log.stopped()), pin!(seat.await_leader())).await
        {
            return Err(failure);
        }
        // A quarter of the descriptors are left for calls to chunkservers.
        let spare = gfs_host::facts().descriptors.saturating_sub(DESCRIPTORS_RESERVED) / 4 * 3;
        let slots = Arc::new(Semaphore::new(spare.clamp(8, CONNECTIONS_MAX)));
        let service = rpc::Service::new(seat.clone());
        let accepting = gfs_wire::accept_for_ever(listener, slots, move |stream, slot| {
            let serving = service.clone().serve(stream);
            gfs_host::spawn(async move {
                serving.await;
                drop(slot);
            });
        });
        let tasks = [Task::spawn(accepting), Task::spawn(seat.keep_time()), leading];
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
