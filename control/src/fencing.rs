//! Takes an ended lock session's leases away, so that its locks can go to others.
//!
//! A lock may guard any file, as a database's lock guards its journal. So every chunk is closed for
//! which the session may have a lease. A chunk that cannot be closed is withheld: nobody learns where
//! its replicas are, so nobody can see a late write to it. The session stays in the log until that
//! chunk is closed too, which tells the next leader to do the same.

use std::collections::BTreeSet;

use gfs_schema::log::{Action, DropLocks};
use gfs_schema::master::{Change, LockMode};
use gfs_schema::{ChunkHandle, ErrorCode, FileId, Result, SessionId, Version};

use crate::leader::Leader;
use crate::lease_holders::LeaseHolders;
use crate::state::ChunkRecord;

impl Leader {
    /// For a leader that has yet to make its first version.
    pub fn inherit_lease_holders(&self) {
        let state = self.log.state();
        let (first, ended) = (Version(state.numbers_end()), state.sessions().ended.clone());
        self.lease_holders.replace(LeaseHolders::inherit(first, ended));
    }

    pub fn prune_lease_holders(&self) {
        let state = self.log.state();
        let sessions = state.sessions();
        let is_known = |it: &SessionId| sessions.live.contains(it) || sessions.ended.contains(it);
        self.lease_holders.borrow_mut().retain(|handle| state.is_open(handle), is_known);
    }

    /// Whether a writer that the master has not been able to stop may still change the chunk, so that
    /// its replicas must not be named.
    pub fn is_withheld(&self, handle: ChunkHandle, record: &ChunkRecord) -> bool {
        let has_writer =
            record.open && self.lease_holders.borrow().has_unfenced_holder(handle, record.version);
        // Right after a restore no lock is granted, so reads need not wait.
        self.leads() && (has_writer || self.is_outrun(handle)) && !self.awaits_restore_fence()
    }

    fn awaits_restore_fence(&self) -> bool {
        let state = self.log.state();
        !self.lease_holders.borrow().has_fenced_restore()
            && state.sessions().ended.contains(&state.lost_session())
    }

    /// After a restore, any lock may have a holder that the backup does not know.
    pub fn check_lockable(&self, change: &Change) -> Result<()> {
        let takes_lock = matches!(change, Change::Lock { lock, .. } if lock.mode != LockMode::None);
        if takes_lock && self.awaits_restore_fence() {
            return Err(ErrorCode::Unavailable.because(
                "the masters were restored, and grant no lock until every disk has reported or is \
                 lost, and the earlier holders of locks are fenced",
            ));
        }
        Ok(())
    }

    /// Takes an ended session out of the log, or as many of its locks as can safely go.
    pub async fn fence(&self, session: SessionId) -> Result<()> {
        self.check_writable().await?;
        while self.awaits_restore_fence() && !self.servers.borrow().have_settled() {
            gfs_host::sleep(self.timers.heartbeat).await;
        }
        let stands_for_lost = session == self.log.state().lost_session();
        if stands_for_lost && self.awaits_restore_fence() {
            self.roll_every_chunk_forward().await;
        }
        let locked = self.files_locked_by(session);
        let leases = self.leases_to_end(session, &locked);
        let closed = self.close_all(leases.iter().map(|(handle, _)| *handle).collect()).await;
        if stands_for_lost {
            self.lease_holders.borrow_mut().mark_restore_fenced();
        }
        let still_open = |&(handle, version): &(ChunkHandle, Version)| {
            self.record(handle).ok().filter(|it| it.open && it.version == version)
        };
        let stuck: BTreeSet<FileId> =
            leases.iter().filter_map(still_open).map(|record| record.file).collect();
        if let (Err(why), Some(&file)) = (closed, stuck.first()) {
            self.drop_locks(session, locked.difference(&stuck).copied().collect()).await?;
            return Err(self.log.state().error_about(file, why.code, &why.message));
        }
        tracing::debug!(event = "session_fenced");
        self.propose(Action::ForgetSession(session)).await.map(drop)
    }

    /// Lets locks go while the session can still write to some chunk, which is withheld from now on.
    async fn drop_locks(&self, session: SessionId, files: Vec<FileId>) -> Result<()> {
        let is_empty = files.is_empty();
        let action = Action::DropLocks(DropLocks { session, files });
        if is_empty || action.level() > self.log.state().level() {
            return Ok(());
        }
        self.lease_holders.borrow_mut().mark_unfenced(session);
        self.propose(action).await.map(drop)
    }

    fn files_locked_by(&self, session: SessionId) -> BTreeSet<FileId> {
        let state = self.log.state();
        state.sessions().held().filter(|it| it.session == session).map(|it| it.file).collect()
    }

    /// Those that the session may have been given, and all in the files that it has locked, which its
    /// holder may have written through a client without a session.
    fn leases_to_end(
        &self,
        session: SessionId,
        locked: &BTreeSet<FileId>,
    ) -> Vec<(ChunkHandle, Version)> {
        let (state, holders) = (self.log.state(), self.lease_holders.borrow());
        if locked.is_empty() && !holders.is_unfenced(session) {
            return Vec::new();
        }
        let concerned = state.open_chunks().filter(|(handle, record)| {
            locked.contains(&record.file) || holders.may_hold(session, *handle, record.version)
        });
        concerned.map(|(handle, record)| (handle, record.version)).collect()
    }
}
