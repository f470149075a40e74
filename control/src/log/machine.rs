//! The state as openraft's state machine.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use futures::{Stream, TryStreamExt};
use gfs_schema::Result;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder, Snapshot, StoredMembership};
use tokio::sync::{Mutex, Notify};

use super::checkpoint::{self, Checkpoint, Rewrite};
use super::folder::Folder;
use super::types::{Coverage, Entry, EntryId, Types};
use crate::state::{Applied, State};
use crate::table::Frozen;

/// Other tasks get a turn after this many entries.
const ENTRIES_PER_TURN: u64 = 1024;

#[derive(Clone)]
pub struct Machine(pub Rc<Shared>);

pub struct Shared {
    pub state: RefCell<State>,
    /// Wakes one task when entries have been applied.
    pub applied: Notify,
    coverage: RefCell<Coverage>,
    checkpoint: RefCell<Option<Checkpoint>>,
    folder: Rc<Folder>,
    /// What was set aside for a checkpoint that has not been written yet.
    frozen: RefCell<Option<(Coverage, Frozen, Rewrite)>>,
    /// Held while a checkpoint is made, so that they land in order.
    saving: Mutex<()>,
}

impl Machine {
    /// Starts from the folder's checkpoint, and changes nothing.
    pub async fn load(folder: Rc<Folder>) -> Result<Self> {
        let (checkpoint, state) = Checkpoint::find(&folder).await?.unzip();
        let coverage = checkpoint.as_ref().map(|checkpoint| checkpoint.coverage.clone());
        Ok(Self(Rc::new(Shared {
            state: RefCell::new(state.unwrap_or_else(|| State::new(folder.label.chunk_size))),
            applied: Notify::new(),
            coverage: RefCell::new(coverage.unwrap_or_default()),
            checkpoint: RefCell::new(checkpoint),
            folder,
            frozen: RefCell::default(),
            saving: Mutex::new(()),
        })))
    }

    pub fn last_applied(&self) -> Option<EntryId> {
        self.0.coverage.borrow().last_log_id
    }

    /// How many entries have been applied that the checkpoint lacks.
    pub fn unsaved_entries(&self) -> u64 {
        let saved = self.0.checkpoint.borrow().as_ref().and_then(|it| it.coverage.last_log_id);
        self.last_applied().next_index().saturating_sub(saved.next_index())
    }

    pub fn checkpoint(&self) -> Option<Checkpoint> {
        self.0.checkpoint.borrow().clone()
    }

    /// Makes a checkpoint of all that has been applied. Nothing waits for it.
    pub async fn save(&self) -> Result<Checkpoint> {
        self.save_at_least(Rewrite::Patch).await
    }

    pub async fn save_at_least(&self, rewrite: Rewrite) -> Result<Checkpoint> {
        let _saving = self.0.saving.lock().await;
        if self.0.frozen.borrow().is_some() {
            self.save_frozen().await?;
        }
        let table = self.0.state.borrow_mut().table_mut().freeze();
        let rewrite = if table.needs_new_base() { Rewrite::Base } else { rewrite };
        self.0.frozen.replace(Some((self.0.coverage.borrow().clone(), table, rewrite)));
        self.save_frozen().await
    }

    /// After a failure the table stays frozen, and the next attempt rewrites the same part: a base
    /// that failed may be in the folder all the same, and no patch to the old one would fit it.
    async fn save_frozen(&self) -> Result<Checkpoint> {
        let (coverage, table, rewrite) =
            self.0.frozen.borrow().clone().expect("the table is frozen");
        let saved = Checkpoint::write(&self.0.folder, &coverage, table, rewrite).await?;
        let old = self.0.state.borrow_mut().table_mut().rebase(saved.stored.clone());
        if rewrite == Rewrite::Patch {
            tracing::debug!(event = "master_checkpoint_patched");
        }
        self.0.frozen.take();
        self.0.checkpoint.replace(Some(saved.clone()));
        checkpoint::discard(old);
        Ok(saved)
    }

    /// Replaces the checkpoint, durably, and then the state.
    pub async fn install(&self, other: Checkpoint) -> Result<()> {
        let _saving = self.0.saving.lock().await;
        let adopted = other.adopt(&self.0.folder).await?;
        let mut old = self.0.state.replace(adopted.state()?);
        self.0.coverage.replace(adopted.coverage.clone());
        self.0.frozen.take();
        self.0.checkpoint.replace(Some(adopted));
        checkpoint::discard(std::mem::take(old.table_mut()));
        Ok(())
    }

    fn apply_entry(&self, Entry { log_id, payload }: Entry) -> Result<Applied> {
        let mut coverage = self.0.coverage.borrow_mut();
        coverage.last_log_id = Some(log_id);
        match payload {
            EntryPayload::Normal(proposal) => {
                return self.0.state.borrow_mut().apply(log_id.index, &proposal.0);
            }
            EntryPayload::Membership(membership) => {
                coverage.last_membership = StoredMembership::new(Some(log_id), membership);
            }
            EntryPayload::Blank => {}
        }
        Ok(Applied::default())
    }
}

fn snapshot(checkpoint: Checkpoint) -> SnapshotOf<Types, Checkpoint> {
    Snapshot { meta: checkpoint.coverage.clone(), snapshot: checkpoint }
}

pub enum Builder {
    Made(Checkpoint),
    ToMake(Machine),
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Checkpoint;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Checkpoint>> {
        Ok(snapshot(match self {
            Self::Made(checkpoint) => checkpoint.clone(),
            Self::ToMake(machine) => machine.save().await.map_err(io::Error::other)?,
        }))
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Checkpoint;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<EntryId>, StoredMembershipOf<Types>)> {
        let Coverage { last_log_id, last_membership } = self.0.coverage.borrow().clone();
        Ok((last_log_id, last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let index = entry.log_id.index;
            let reply = self.apply_entry(entry);
            if let Some(responder) = responder {
                responder.send(reply);
            }
            if index.is_multiple_of(ENTRIES_PER_TURN) {
                gfs_host::yield_now().await;
            }
        }
        self.0.applied.notify_one();
        Ok(())
    }

    /// openraft stops for good if a build fails. So checkpoints are made outside it, and unless it
    /// insists it is only shown the last one that succeeded.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Builder> {
        if force {
            Some(self.get_snapshot_builder().await)
        } else {
            self.checkpoint().map(Builder::Made)
        }
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder::ToMake(self.clone())
    }

    async fn install_snapshot(&mut self, _: &Coverage, other: Checkpoint) -> io::Result<()> {
        self.install(other).await.map_err(io::Error::other)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Checkpoint>>> {
        Ok(self.checkpoint().map(snapshot))
    }
}
