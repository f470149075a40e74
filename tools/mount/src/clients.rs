//! A client for each local user, so that the master judges each request as the one who made it.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use fuser::asynchronous::{RequestContext, Result};
use gfs_client::limits::GROUPS_MAX;
use gfs_client::{Client, Config, ErrorKind, SessionId};

use crate::convert::errno;
use crate::process::Status;
use crate::shared::locked;
use crate::worker::Worker;

/// Each client has its connections and its memory, so only this many are kept. One that is evicted lasts
/// while its files are open.
const KEPT_MAX: usize = 32;
const NOBODY: u32 = 65_534;
const CONNECT_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller {
    id: u32,
    groups: Vec<u32>,
}

impl Caller {
    /// The kernel gives only the main group, so the others are read from `/proc`.
    pub fn of(context: &RequestContext) -> Self {
        let (id, group) = (context.uid().unwrap_or(NOBODY), context.gid().unwrap_or(NOBODY));
        let listed = if id == 0 { Vec::new() } else { Status::of(context.pid()).groups() };
        let others = listed.into_iter().filter(|it| *it != group);
        Self { id, groups: [group].into_iter().chain(others).take(GROUPS_MAX).collect() }
    }
}

type Role = (Caller, SessionId);

pub struct Clients {
    worker: Worker,
    config: Config,
    /// The most recently used client comes first.
    kept: Mutex<VecDeque<(Role, Client)>>,
}

impl Clients {
    pub fn new(worker: Worker, config: Config) -> Self {
        Self { worker, config, kept: Mutex::default() }
    }

    pub fn deadline(&self) -> Duration {
        self.config.deadline
    }

    /// Returns the caller's client. With a `session`, its changes are refused once that has ended.
    pub async fn get(&self, caller: &Caller, session: SessionId) -> Result<Client> {
        let role = (caller.clone(), session);
        if let Some(client) = self.find(&role) {
            return Ok(client);
        }
        let fresh = self.connect(role.clone()).await.map_err(errno)?;
        Ok(self.find(&role).unwrap_or_else(|| {
            let mut kept = locked(&self.kept);
            kept.push_front((role, fresh.clone()));
            kept.truncate(KEPT_MAX);
            fresh
        }))
    }

    fn find(&self, role: &Role) -> Option<Client> {
        let mut kept = locked(&self.kept);
        let place = kept.iter().position(|(known, _)| known == role)?;
        kept.make_contiguous()[..=place].rotate_right(1);
        Some(kept[0].1.clone())
    }

    /// Retries until the deadline, so that a user's first call in an outage waits as any other call does.
    async fn connect(&self, (caller, session): Role) -> gfs_client::Result<Client> {
        let config = self.config.clone().with_user(caller.id, caller.groups).with_session(session);
        // The kernel has checked the mode when the file was opened.
        let (config, began) = (config.with_owner_override(true), Instant::now());
        loop {
            match self.worker.connect(config.clone()).await {
                Err(error)
                    if error.kind() == ErrorKind::Unavailable
                        && began.elapsed() < config.deadline =>
                {
                    tokio::time::sleep(CONNECT_PAUSE).await;
                }
                outcome => return outcome,
            }
        }
    }
}
