//! Ends the lock sessions that fall silent, and takes an ended session's leases away, so that its locks
//! can go to others.
//!
//! A lock may guard any file, as a database's lock guards its journal. So every chunk is closed for
//! which the session may have a lease. A chunk that cannot be closed is withheld: nobody learns where
//! its replicas are, so nobody can see a late write to it. The session stays in the log until that
//! chunk is closed too, which tells the next leader to do the same.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use gfs_schema::log::{Action, DropLocks};
use gfs_schema::master::Change;
use gfs_schema::{ChunkHandle, FileId, Result, SessionId, Version};

use super::Names;
use super::lock_waiters::LockWaiters;
use super::sessions::LockSessions;
use crate::chunks::Chunks;
use crate::jobs::{Job, Progress};
use crate::office::Office;

/// The files whose locks one log entry drops.
const FILES_AT_ONCE: usize = 1024;

#[derive(Clone)]
pub struct EndSessions {
    office: Rc<Office>,
    chunks: Rc<Chunks>,
    sessions: Rc<LockSessions>,
    waiters: Rc<LockWaiters>,
    /// The sessions that a task is fencing now.
    fencing: Rc<RefCell<BTreeSet<SessionId>>>,
}

impl Job for EndSessions {
    const NAME: &str = "end-lock-sessions";
    const UNIT: &str = "sessions";

    async fn round(&mut self, progress: &Rc<Progress>) -> Result<()> {
        self.chunks.holders().prune();
        self.waiters.drop_expired();
        let mut outcome = Ok(());
        for session in self.sessions.silent() {
            tracing::warn!(event = "session_expired", "a lock session was not renewed in time");
            let ended = self.office.propose(Action::Change(Change::EndSession { session })).await;
            outcome = outcome.and(ended.map(drop));
        }
        let ended = self.office.state().sessions().ended.clone();
        progress.set_waiting(ended.len());
        for session in ended.into_iter().filter(|it| self.fencing.borrow_mut().insert(*it)) {
            self.office.spawn(self.clone().fence_and_record(session, progress.clone()));
        }
        outcome
    }

    async fn pause(&self) {
        gfs_host::sleep(self.office.timers().heartbeat).await;
    }
}

impl EndSessions {
    pub fn new(names: &Names) -> Self {
        Self {
            office: names.office.clone(),
            chunks: names.chunks.clone(),
            sessions: names.sessions.clone(),
            waiters: names.lock_waiters.clone(),
            fencing: Rc::default(),
        }
    }

    async fn fence_and_record(self, session: SessionId, progress: Rc<Progress>) {
        let fenced = self.fence(session).await;
        self.waiters.wake_all();
        progress.record(&fenced);
        if let Err(error) = fenced {
            tracing::warn!(event = "session_not_fenced", %error, "a chunk that an ended lock session could write to is still open");
            gfs_host::sleep(self.office.timers().peer_timeout).await;
        }
        self.fencing.borrow_mut().remove(&session);
    }

    /// Takes an ended session out of the log, or as many of its locks as can safely go.
    async fn fence(&self, session: SessionId) -> Result<()> {
        let holders = self.chunks.holders();
        self.office.check_writable().await?;
        while holders.awaits_restore_fence() && !self.office.fleet().servers().have_settled() {
            gfs_host::sleep(self.office.timers().heartbeat).await;
        }
        let stands_for_lost = session == self.office.state().lost_session();
        if stands_for_lost && holders.awaits_restore_fence() {
            self.chunks.restored().roll_all_forward().await;
        }
        let locked: BTreeSet<_> = self.office.state().sessions().files_locked_by(session).collect();
        let leases = self.leases_to_end(session, &locked);
        let closed = self
            .chunks
            .leases()
            .close_all(leases.iter().map(|(handle, _)| *handle).collect())
            .await;
        if stands_for_lost {
            holders.mark_restore_fenced();
        }
        let still_open = |&(handle, version): &(ChunkHandle, Version)| {
            self.office.record(handle).ok().filter(|it| it.open && it.version == version)
        };
        let stuck: BTreeSet<FileId> =
            leases.iter().filter_map(still_open).map(|record| record.file).collect();
        if let (Err(why), Some(&file)) = (closed, stuck.first()) {
            self.drop_locks(session, locked.difference(&stuck).copied().collect()).await?;
            return Err(self.office.state().error_about(file, why.code, &why.message));
        }
        tracing::debug!(event = "session_fenced");
        self.drop_locks(session, locked.into_iter().skip(FILES_AT_ONCE).collect()).await?;
        self.office.propose(Action::ForgetSession(session)).await.map(drop)
    }

    /// Lets some locks go. Any chunk that the session can still write to is withheld from now on.
    async fn drop_locks(&self, session: SessionId, files: Vec<FileId>) -> Result<()> {
        for files in files.chunks(FILES_AT_ONCE) {
            let action = Action::DropLocks(DropLocks { session, files: files.to_vec() });
            if action.level() > self.office.state().level() {
                break;
            }
            self.chunks.holders().mark_unfenced(session);
            self.office.propose(action).await?;
        }
        Ok(())
    }

    /// Those that the session may have been given, and all in the files that it has locked, which its
    /// holder may have written through a client without a session.
    fn leases_to_end(
        &self,
        session: SessionId,
        locked: &BTreeSet<FileId>,
    ) -> Vec<(ChunkHandle, Version)> {
        let (state, holders) = (self.office.state(), self.chunks.holders());
        if locked.is_empty() && !holders.is_unfenced(session) {
            return Vec::new();
        }
        let concerned = state.open_chunks().filter(|(handle, record)| {
            locked.contains(&record.file) || holders.may_hold(session, *handle, record.version)
        });
        concerned.map(|(handle, record)| (handle, record.version)).collect()
    }
}
