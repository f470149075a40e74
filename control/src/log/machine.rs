//! The state as openraft's state machine.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use futures::{Stream, TryStreamExt};
use gfs_schema::Result;
use gfs_schema::log::Action;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder, Snapshot, StoredMembership};
use tokio::sync::{Mutex, Notify};

use super::background;
use super::checkpoint::{self, Checkpoint};
use super::digests::Digests;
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
    /// Wakes one task when the checkpoint has changed.
    pub saved: Notify,
    coverage: RefCell<Coverage>,
    checkpoint: RefCell<Option<Checkpoint>>,
    folder: Rc<Folder>,
    /// Present while the table is frozen for a checkpoint that has not been written yet.
    frozen_note: RefCell<Option<Vec<u8>>>,
    /// This is held while the checkpoint changes, so that its files land in order.
    saving: Mutex<()>,
    /// This is held while a new base is written. It is taken before `saving`.
    renewing: Mutex<()>,
    base_is_unfinished: Cell<bool>,
    digests: Rc<Digests>,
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
            saved: Notify::new(),
            frozen_note: RefCell::default(),
            renewing: Mutex::new(()),
            base_is_unfinished: Cell::new(false),
            digests: Rc::default(),
            saving: Mutex::new(()),
        })))
    }

    pub fn digests(&self) -> &Rc<Digests> {
        &self.0.digests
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
        let _saving = self.0.saving.lock().await;
        self.save_frozen().await?;
        if self.unsaved_entries() > 0 || self.checkpoint().is_none() {
            self.0.state.borrow_mut().table_mut().freeze();
            let note = checkpoint::note(&self.0.folder, &self.0.coverage.borrow());
            self.0.frozen_note.replace(Some(note));
            self.save_frozen().await?;
        }
        Ok(self.checkpoint().expect("one was saved"))
    }

    /// After a failure the table stays frozen, and the next attempt writes the same.
    async fn save_frozen(&self) -> Result<()> {
        let Some(note) = self.0.frozen_note.borrow().clone() else { return Ok(()) };
        let (folder, table) = (&self.0.folder, self.0.state.borrow().table().frozen());
        let saved = match self.checkpoint() {
            Some(last) => last.write_patch(folder, table, note).await?,
            None => Checkpoint::write_base(folder, table, note).await?,
        };
        let old = self.0.state.borrow_mut().table_mut().rebase(saved.stored.clone());
        self.0.frozen_note.take();
        self.settle_on(saved, old).await;
        Ok(())
    }

    async fn settle_on(&self, checkpoint: Checkpoint, old: Frozen) {
        let last = self.0.checkpoint.replace(Some(checkpoint.clone()));
        // The old files are removed while they are still mapped, so that the host frees their
        // blocks a slice at a time.
        checkpoint.remove_others(&self.0.folder).await;
        drop(last);
        background::discard(old);
        self.0.saved.notify_one();
    }

    /// Makes a checkpoint of all that has been applied, in one file.
    pub async fn save_whole(&self) -> Result<Checkpoint> {
        let wanted = self.save().await?.coverage.last_log_id;
        loop {
            let base = self.renew_base().await?;
            if base.coverage.last_log_id >= wanted {
                return Ok(base);
            }
        }
    }

    /// Merges patches into a new base, and returns that. Later ones are saved above it meanwhile.
    pub async fn renew_base(&self) -> Result<Checkpoint> {
        let _renewing = self.0.renewing.lock().await;
        let saving = self.0.saving.lock().await;
        self.save_frozen().await?;
        let last = self.checkpoint().expect("a base is renewed only after a save");
        if last.stored.patches.is_empty() {
            return Ok(last);
        }
        // A base that failed may be in the folder all the same, so its patches stay settled. It is tried
        // again with just those, which leaves the later ones free to be merged.
        let is_retry = self.0.base_is_unfinished.replace(true);
        let settled = if is_retry { last.settled } else { last.stored.patches.len() };
        self.0.checkpoint.borrow_mut().iter_mut().for_each(|it| it.settled = settled);
        drop(saving);
        let lower = last.stored.lowest(settled);
        drop(last);
        let note = lower.note().to_vec();
        let base = Checkpoint::write_base(&self.0.folder, lower.into(), note).await?;
        self.0.base_is_unfinished.set(false);

        let _saving = self.0.saving.lock().await;
        let rebased = self.checkpoint().expect("it had one").rebased(&base);
        if !rebased.stored.patches.is_empty() {
            tracing::debug!(event = "master_patched_during_new_base");
        }
        let old = self.0.state.borrow_mut().table_mut().restack(rebased.stored.clone());
        self.settle_on(rebased, old.into()).await;
        Ok(base)
    }

    /// Replaces the checkpoint, durably, and then the state.
    pub async fn install(&self, other: Checkpoint) -> Result<()> {
        let _renewing = self.0.renewing.lock().await;
        let _saving = self.0.saving.lock().await;
        let adopted = other.adopt(&self.0.folder).await?;
        let mut old = self.0.state.replace(adopted.state()?);
        self.0.coverage.replace(adopted.coverage.clone());
        self.0.frozen_note.take();
        self.0.base_is_unfinished.set(false);
        self.0.checkpoint.replace(Some(adopted));
        background::discard(std::mem::take(old.table_mut()));
        Ok(())
    }

    fn apply_entry(&self, Entry { log_id, payload }: Entry) -> Result<Applied> {
        let mut coverage = self.0.coverage.borrow_mut();
        coverage.last_log_id = Some(log_id);
        match payload {
            EntryPayload::Normal(proposal) => {
                let mut state = self.0.state.borrow_mut();
                let reply = state.apply(log_id.index, &proposal.0);
                if proposal.0.action == Action::TakeDigest {
                    self.0.digests.take(log_id.index, state.image());
                }
                return reply;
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
