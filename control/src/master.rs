//! Starts the master and its background work.

use std::pin::pin;

use futures::future::{Either, LocalBoxFuture, select};
use gfs_host::{Task, net};
use gfs_schema::{Error, ErrorCode, Result};
use gfs_wire::Gate;
use gfs_wire::requests::RequestLog;

use crate::log::{Log, Settings};
use crate::member::Member;
use crate::{Config, Console, rpc};

/// Descriptors for the log, the listener and the rings.
const DESCRIPTORS_RESERVED: usize = 24;

/// A running master. It stops when dropped, and needs no clean shutdown.
pub struct Master {
    address: String,
    log: Log,
    console: Console,
    _tasks: [Task; 3],
}

impl Master {
    /// The only voter of its group returns once it leads, and any other master once it listens.
    pub fn start(config: Config) -> LocalBoxFuture<'static, Result<Self>> {
        Box::pin(Self::open(config))
    }

    async fn open(config: Config) -> Result<Self> {
        config.check()?;
        // Bound first, so that callers wait for the recovery and are not turned away.
        let listener = net::listen(&config.listen).map_err(|error| {
            ErrorCode::Io.because(format!("cannot listen on {}: {error}", config.listen))
        })?;
        let address = listener.address();
        let settings = Settings {
            checkpoint_log_bytes: config.checkpoint_log_bytes,
            election_timeout: config.election_timeout,
            security: config.security,
            address: config.advertise.unwrap_or_else(|| match config.listen.ends_with(":0") {
                true => address.clone(),
                false => config.listen,
            }),
        };
        let log = Log::open_with(&config.dir, settings).await?;
        let member = Member::new(log.clone(), config.timers, config.snapshot_steps.get());
        let leading = Task::spawn(member.clone().lead_when_elected());
        if log.is_sole_voter()
            && let Either::Left((failure, _)) =
                select(pin!(log.stopped()), pin!(member.await_leader())).await
        {
            return Err(failure);
        }
        // A quarter of the descriptors are left for calls to chunkservers.
        let spare = gfs_host::facts().descriptors.saturating_sub(DESCRIPTORS_RESERVED) / 4 * 3;
        let gate = Gate::new(spare.min(config.connections_max).max(8), rpc::CALLER_BYTES);
        let requests = RequestLog::new(log.address(), 1, config.logs_requests);
        let service = rpc::Service::new(member.clone(), requests.clone());
        let console = Console::new(member.clone(), gate.clone(), requests);
        member.follow_revocations(0);
        let accepting = gate.accept_for_ever(listener, move |stream, pass| {
            gfs_host::spawn(service.clone().serve(stream, pass));
        });
        let tasks = [Task::spawn(accepting), Task::spawn(member.keep_time()), leading];
        Ok(Self { address, log, console, _tasks: tasks })
    }

    /// The bound address.
    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn console(&self) -> Console {
        self.console.clone()
    }

    /// Serves until the log cannot be written.
    pub async fn run(self) -> Error {
        self.log.stopped().await
    }
}
