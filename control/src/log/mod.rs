//! The master's operation log (§2.6.3): a member of a Raft group, which makes commands durable,
//! applies them to the [`State`] and checkpoints it. docs/master-format.md describes its files.

mod background;
mod backup;
mod checkpoint;
mod compaction;
mod contents;
mod digests;
mod file;
mod folder;
mod folder_watch;
mod forks;
mod health;
mod leader_watch;
mod machine;
mod members;
mod network;
mod peer;
mod recovery;
mod requests;
mod runtime;
mod standing;
mod store;
#[cfg(test)]
mod tests;
mod timers;
mod types;

use std::cell::{Cell, Ref, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use gfs_host::{Instant, Task};
use gfs_schema::log::Command;
use gfs_schema::raft::Label;
use gfs_schema::{ChunkHandle, ClusterId, Error, ErrorCode, MemberId, Result};
use gfs_wire::Security;
use gfs_wire::security::Role;
use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias::WatchReceiverOf;
use openraft::{ServerState, SnapshotPolicy};
use tokio::sync::Mutex;

use crate::state::{Applied, State};
pub use backup::Backup;
use compaction::Compaction;
use folder::Folder;
use folder_watch::FolderWatch;
pub use health::DiskRoom;
use health::Health;
use leader_watch::LeaderWatch;
use machine::Machine;
use network::Network;
pub use recovery::{format, format_as, format_at_level, format_spare, format_with};
pub use requests::PROPOSALS_MAX;
use requests::Requests;

type Raft = openraft::Raft<types::Types, Machine>;

/// Dropping the last clone ends its tasks, and unlocks the folder once no write is under way.
#[derive(Clone)]
pub struct Log(Rc<Running>, Reads);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reads {
    Confirmed,
    Shadow,
}

pub struct Settings {
    /// A checkpoint is made each time that the log has grown by this, and whenever there is much to replay.
    pub checkpoint_log_bytes: u64,
    pub election_timeout: Duration,
    /// Where this master says that it is.
    pub address: String,
    pub security: Security,
}

struct Running {
    label: Label,
    machine: Machine,
    requests: Requests,
    health: Rc<Health>,
    settings: Settings,
    folder: Rc<Folder>,
    raft: Raft,
    standing: WatchReceiverOf<types::Types, RaftServerMetrics<types::Types>>,
    reader: store::Reader,
    network: Network,
    transfer: Mutex<Option<peer::Transfer>>,
    /// An order holds this while it changes the members.
    membership_turn: Mutex<()>,
    /// Masters of another history, and until when they are not listened to.
    forked_masters: RefCell<BTreeMap<u64, Instant>>,
    leader_watch: Rc<LeaderWatch>,
    _tasks: [Task; 7],
}

impl Log {
    #[cfg(test)]
    pub async fn open(dir: &Path, checkpoint_log_bytes: u64) -> Result<Self> {
        let (election_timeout, (address, security)) =
            (crate::config::ELECTION_TIMEOUT, Default::default());
        Self::open_with(dir, Settings { checkpoint_log_bytes, election_timeout, address, security })
            .await
    }

    /// The only voter returns once it leads and has applied its log.
    pub async fn open_with(dir: &Path, settings: Settings) -> Result<Self> {
        let folder = Rc::new(Folder::open(dir).await?);
        let (label, health) = (folder.label, Rc::new(Health::default()));
        settings
            .security
            .check_own(Role::Master, Some(label.cluster))
            .map_err(|why| why.about(dir.display()))?;
        let (store, machine) = recovery::recover(folder.clone(), health.clone()).await?;
        let reader = store.reader();
        let refused = |why: &dyn std::fmt::Display| {
            health.failure().unwrap_or_else(|| ErrorCode::Io.because(why).about(dir.display()))
        };
        let network = Network::new(
            label.cluster,
            4 * settings.election_timeout,
            settings.security.clone(),
            folder.format().clone(),
            machine.digests().clone(),
        );
        let config = raft_config(&settings);
        let raft = Raft::new(label.member, config, network.clone(), store, machine.clone());
        let raft = raft.await.map_err(|why| refused(&why))?;
        let requests = Requests::start(&raft, health.clone());
        lead_if_sole_voter(&raft, &requests).await.map_err(|why| refused(&why))?;
        machine.0.state.borrow_mut().take_touched();
        let compaction = Compaction {
            raft: raft.clone(),
            machine: machine.clone(),
            log: reader.clone(),
            health: health.clone(),
            log_bytes: settings.checkpoint_log_bytes,
        };
        let folder_watch = FolderWatch {
            folder: folder.clone(),
            machine: machine.clone(),
            log: reader.clone(),
            health: health.clone(),
            checkpoint_log_bytes: settings.checkpoint_log_bytes,
        };
        let (address, timeout) = (settings.address.clone(), settings.election_timeout);
        let (may_stand, leader_watch) = (Rc::<Cell<bool>>::default(), Rc::<LeaderWatch>::default());
        let following = standing::follow_membership(
            raft.clone(),
            network.clone(),
            reader.clone(),
            address,
            may_stand.clone(),
        );
        let _tasks = [
            Task::spawn(compaction.run()),
            Task::spawn(watch(raft.clone(), health.clone())),
            Task::spawn(following),
            Task::spawn(folder_watch.run()),
            Task::spawn(timers::send_heartbeats(raft.clone(), timeout)),
            Task::spawn(timers::call_elections(raft.clone(), timeout, may_stand)),
            Task::spawn(leader_watch.clone().run(
                raft.clone(),
                network.clone(),
                machine.clone(),
                timeout,
            )),
        ];
        let running = Running {
            label,
            machine,
            requests,
            health,
            settings,
            folder,
            standing: raft.server_metrics(),
            raft,
            reader,
            network,
            transfer: Mutex::default(),
            membership_turn: Mutex::default(),
            forked_masters: RefCell::default(),
            leader_watch,
            _tasks,
        };
        Ok(Self(Rc::new(running), Reads::Confirmed))
    }

    pub fn cluster(&self) -> ClusterId {
        self.0.label.cluster
    }

    pub fn member(&self) -> MemberId {
        MemberId(self.0.label.member)
    }

    pub fn address(&self) -> &str {
        &self.0.settings.address
    }

    pub fn security(&self) -> &Security {
        &self.0.settings.security
    }

    /// The same log, for reads that may be out of date: [`Self::confirm`] returns at once.
    pub fn shadow(&self) -> Self {
        Self(self.0.clone(), Reads::Shadow)
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.0.label.chunk_size
    }

    /// Holds only what is durable. It must not be kept across an `await`.
    pub fn state(&self) -> Ref<'_, State> {
        self.0.machine.0.state.borrow()
    }

    /// See [`State::take_touched`]. It starts empty.
    pub fn take_touched(&self) -> BTreeSet<ChunkHandle> {
        self.0.machine.0.state.borrow_mut().take_touched()
    }

    /// Makes a command durable, applies it, and gives the state's reply.
    ///
    /// The command is queued at once, so commands take effect in the order of the calls, even if
    /// the future is dropped. Beyond [`PROPOSALS_MAX`] under way it answers `Busy` and has no
    /// effect. After `Unavailable` or `NotLeader` it may have had one.
    pub fn propose(&self, command: Command) -> impl Future<Output = Result<Applied>> + use<> {
        self.0.requests.propose(command)
    }

    /// Returns once the state holds all that was committed before the call, as a quorum confirms.
    pub async fn confirm(&self) -> Result<()> {
        match self.1 {
            Reads::Confirmed => self.0.requests.confirm().await,
            Reads::Shadow => Ok(()),
        }
    }

    /// Returns once the state holds every change that has been answered. For a master in office.
    ///
    /// Nobody can succeed the only voter without its knowing, and it answers a change only when it
    /// has applied it. So it need not ask Raft.
    pub async fn confirm_for_read(&self) -> Result<()> {
        if self.leads_alone() && self.0.health.failure().is_none() {
            return Ok(());
        }
        self.confirm().await
    }

    /// What an operator should know about a log that still works.
    pub fn alarm(&self) -> Option<String> {
        self.0.machine.digests().alarm().or_else(|| self.0.health.alarm())
    }

    /// The format of the master's folder.
    pub fn format(&self) -> u32 {
        self.0.folder.format().get()
    }

    pub async fn raise_format(&self, format: u32) -> Result<()> {
        self.0.folder.raise_format(format).await
    }

    /// A leader calls this to find the digest that a majority has. Its followers then learn of it.
    pub fn compare_digests(&self) {
        self.0
            .machine
            .digests()
            .count(self.member().0, &Vec::from_iter(self.membership().voter_ids()));
    }

    /// Whether its folder is damaged or cannot be written. A mere warning does not count.
    pub fn has_fault(&self) -> bool {
        self.0.health.fault().is_some()
    }

    /// Fails while the log waits for room on its disk.
    pub fn check_room(&self) -> Result<()> {
        self.0.health.check_room()
    }

    pub fn disk_room(&self) -> DiskRoom {
        self.0.health.room()
    }

    /// Returns when a write or a sync of the log has failed, unless for lack of room.
    pub async fn stopped(&self) -> Error {
        self.0.health.stopped().await
    }
}

fn raft_config(settings: &Settings) -> Arc<openraft::Config> {
    let timeout_ms = settings.election_timeout.as_millis() as u64;
    let config = openraft::Config {
        cluster_name: "gfs".into(),
        enable_pre_vote: Some(true),
        backoff: Some(format!("{}ms ...{}ms", timeout_ms / 8, timeout_ms / 2)),
        max_payload_entries: 1024,
        snapshot_policy: SnapshotPolicy::Never,
        // A follower that is a moment behind should not need the whole checkpoint.
        max_in_snapshot_log_to_keep: (settings.checkpoint_log_bytes >> 14).min(4096),
        // A follower that was started from an old copy of its folder is brought up to date.
        allow_log_reversion: Some(true),
        // `follow_membership` starts the timers.
        enable_tick: false,
        enable_elect: false,
        // A new term keeps the ids of entries that were torn off from being used again.
        enable_leader_restore: Some(false),
        ..timers::config(settings.election_timeout)
    };
    Arc::new(config.validate().expect("these settings are valid"))
}

async fn lead_if_sole_voter(raft: &Raft, requests: &Requests) -> Result<()> {
    let failed = |why: &dyn std::fmt::Display| ErrorCode::Unavailable.because(why);
    // Once Raft has answered anything, it has published who the members are.
    raft.is_initialized().await.map_err(|why| failed(&why))?;
    if !raft.voter_ids().eq([*raft.node_id()]) {
        return Ok(());
    }
    raft.trigger().elect(false).await.map_err(|why| failed(&why))?;
    let mut metrics = raft.metrics();
    let settled =
        metrics.wait_until(|now| now.state == ServerState::Leader || now.running_state.is_err());
    settled.await.map_err(|why| failed(&why))?.running_state.map_err(|why| failed(&why))?;
    requests.confirm().await
}

/// Reports it if Raft stops by itself.
async fn watch(raft: Raft, health: Rc<Health>) {
    let last = raft.metrics().wait_until(|now| now.running_state.is_err()).await;
    health.stop(match last.map(|last| last.running_state) {
        Ok(Err(fatal)) => ErrorCode::Io.because(fatal),
        _ => ErrorCode::Io.because("Raft has ended"),
    });
}
