//! The master's operation log (§2.6.3): a Raft group of one that makes commands durable, applies
//! them to the [`State`] and checkpoints it. docs/master-format.md describes its files.

mod checkpoint;
mod compaction;
mod contents;
mod file;
mod folder;
mod health;
mod machine;
mod network;
mod recovery;
mod requests;
mod runtime;
mod store;
#[cfg(test)]
mod tests;
mod types;

use std::cell::Ref;
use std::collections::BTreeSet;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use gfs_host::Task;
use gfs_schema::log::Command;
use gfs_schema::raft::Label;
use gfs_schema::{ChunkHandle, ClusterId, Error, ErrorCode, Result};
use openraft::async_runtime::WatchReceiver;
use openraft::{ServerState, SnapshotPolicy};

use crate::state::{Applied, State};
use compaction::Compaction;
use folder::Folder;
use health::Health;
use machine::Machine;
pub use recovery::format;
pub use requests::PROPOSALS_MAX;
use requests::Requests;

type Raft = openraft::Raft<types::Types, Machine>;

/// Dropping the last clone ends its tasks, and unlocks the folder once no write is under way.
#[derive(Clone)]
pub struct Log(Rc<Running>);

struct Running {
    label: Label,
    machine: Machine,
    requests: Requests,
    health: Rc<Health>,
    _tasks: [Task; 2],
}

impl Log {
    /// Returns once this master leads and has applied its whole log. A checkpoint is made each
    /// time that the log has grown by `checkpoint_log_bytes`, and whenever there is much to
    /// replay.
    pub async fn open(dir: &Path, checkpoint_log_bytes: u64) -> Result<Self> {
        let folder = Rc::new(Folder::open(dir).await?);
        let (label, health) = (folder.label, Rc::new(Health::default()));
        let (store, machine) = recovery::recover(folder, health.clone()).await?;
        let reader = store.reader();
        let refused = |why: &dyn std::fmt::Display| {
            health.failure().unwrap_or_else(|| ErrorCode::Io.because(why).about(dir.display()))
        };
        let raft = Raft::new(label.member, raft_config(), network::Alone, store, machine.clone());
        let raft = raft.await.map_err(|why| refused(&why))?;
        take_office(&raft).await.map_err(|why| refused(&why))?;
        let requests = Requests::start(&raft, health.clone());
        requests.confirm().await.map_err(|why| refused(&why))?;
        machine.0.state.borrow_mut().take_touched();
        let compaction = Compaction {
            raft: raft.clone(),
            machine: machine.clone(),
            log: reader,
            health: health.clone(),
            log_bytes: checkpoint_log_bytes,
        };
        let _tasks = [Task::spawn(compaction.run()), Task::spawn(watch(raft, health.clone()))];
        Ok(Self(Rc::new(Running { label, machine, requests, health, _tasks })))
    }

    pub fn cluster(&self) -> ClusterId {
        self.0.label.cluster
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
    /// effect. After `Unavailable` it may have had one.
    pub fn propose(&self, command: Command) -> impl Future<Output = Result<Applied>> + use<> {
        self.0.requests.propose(command)
    }

    /// Returns once the state holds all that was committed before the call, as a quorum confirms.
    pub async fn confirm(&self) -> Result<()> {
        self.0.requests.confirm().await
    }

    /// What an operator should know about a log that still works.
    pub fn alarm(&self) -> Option<String> {
        self.0.health.alarm()
    }

    /// Returns when a write or a sync of the log has failed. That is never retried.
    pub async fn stopped(&self) -> Error {
        self.0.health.stopped().await
    }
}

fn raft_config() -> Arc<openraft::Config> {
    let config = openraft::Config {
        cluster_name: "gfs".into(),
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: 0,
        // A group of one has no heartbeats to send, and holds one election, at the start.
        enable_tick: false,
        // A new term keeps the ids of entries that were torn off from being used again.
        enable_leader_restore: Some(false),
        ..Default::default()
    };
    Arc::new(config.validate().expect("these settings are valid"))
}

async fn take_office(raft: &Raft) -> Result<()> {
    let failed = |why: &dyn std::fmt::Display| ErrorCode::Unavailable.because(why);
    raft.trigger().elect(false).await.map_err(|why| failed(&why))?;
    let mut metrics = raft.metrics();
    let settled =
        metrics.wait_until(|now| now.state == ServerState::Leader || now.running_state.is_err());
    settled.await.map_err(|why| failed(&why))?.running_state.map_err(|why| failed(&why))
}

/// Reports it if Raft stops by itself.
async fn watch(raft: Raft, health: Rc<Health>) {
    let last = raft.metrics().wait_until(|now| now.running_state.is_err()).await;
    health.stop(match last.map(|last| last.running_state) {
        Ok(Err(fatal)) => ErrorCode::Io.because(fatal),
        _ => ErrorCode::Io.because("Raft has ended"),
    });
}
