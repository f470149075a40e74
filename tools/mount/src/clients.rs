//! A client for each local user, so that the master judges each request as the one who made it.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use fuser::asynchronous::{RequestContext, Result};
use gfs_client::cluster::{SessionId, User};
use gfs_client::{Client, Config, ErrorKind};

use crate::convert::errno;
use crate::shared::locked;

/// Each has a thread and its connections. One that is dropped here lasts while its files are open.
const KEPT_MAX: usize = 32;
const GROUPS_MAX: usize = 256;
const NOBODY: u32 = 65_534;
const CONNECT_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller {
    id: u32,
    groups: Vec<u32>,
}

impl Caller {
    /// The kernel tells only the main group.
    pub fn of(context: &RequestContext) -> Self {
        let (id, group) = (context.uid().unwrap_or(NOBODY), context.gid().unwrap_or(NOBODY));
        let status = (id != 0).then(|| std::fs::read(format!("/proc/{}/status", context.pid())));
        let status = String::from_utf8_lossy(&status.and_then(|it| it.ok()).unwrap_or_default())
            .into_owned();
        let listed =
            status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
        let others =
            listed.split_whitespace().filter_map(|it| it.parse().ok()).filter(|it| *it != group);
        Self { id, groups: [group].into_iter().chain(others).take(GROUPS_MAX).collect() }
    }
}

pub struct Clients {
    config: Config,
    /// The latest first.
    kept: Mutex<VecDeque<(User, Client)>>,
}

impl Clients {
    pub fn new(config: Config) -> Self {
        Self { config, kept: Mutex::default() }
    }

    /// With a `session`, its changes are refused once that has ended.
    pub async fn get(&self, caller: &Caller, session: SessionId) -> Result<Client> {
        // The kernel has checked the mode when the file was opened.
        let user =
            User { id: caller.id, groups: caller.groups.clone(), owner_override: true, session };
        if let Some(client) = self.find(&user) {
            return Ok(client);
        }
        let fresh = self.connect(user.clone()).await.map_err(errno)?;
        Ok(self.find(&user).unwrap_or_else(|| {
            let mut kept = locked(&self.kept);
            kept.push_front((user, fresh.clone()));
            kept.truncate(KEPT_MAX);
            fresh
        }))
    }

    fn find(&self, user: &User) -> Option<Client> {
        let mut kept = locked(&self.kept);
        let place = kept.iter().position(|(known, _)| known == user)?;
        kept.make_contiguous()[..=place].rotate_right(1);
        Some(kept[0].1.clone())
    }

    /// A user who first comes during an outage waits like the others.
    async fn connect(&self, user: User) -> gfs_client::Result<Client> {
        let (mut config, began) = (self.config.clone(), Instant::now());
        config.user = Some(user);
        loop {
            match Client::connect(config.clone()).await {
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
