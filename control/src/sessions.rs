//! Keeps lock sessions alive, and ends those that fall silent.
//!
//! The clock only decides when a session ends. From that log entry on the state refuses its changes,
//! and it gets no lease. [`crate::fencing`] then ends the leases that it has, and drops its locks.

use std::collections::BTreeSet;
use std::rc::Rc;

use gfs_schema::limits::OPEN_FILES_MAX;
use gfs_schema::log::{Action, KeepTrash};
use gfs_schema::master::{Change, NodeRef, RenewCall, RenewReply, TestLockCall, TestLockReply};
use gfs_schema::{ErrorCode, FileId, Result, SessionId};

use crate::leader::Leader;
use crate::visitor::Visitor;

/// An open file in the trash is kept for so many timeouts, whenever half of that is left.
pub const KEEP_TIMEOUTS: u32 = 4;
/// The open files that are looked at, and kept by one log entry, between other requests.
const OPEN_FILES_AT_ONCE: usize = 512;

impl Leader {
    pub async fn renew(&self, visitor: &Visitor, call: RenewCall) -> Result<RenewReply> {
        visitor.user()?;
        if call.session == SessionId::NONE || call.open.len() > OPEN_FILES_MAX {
            let rule =
                format_args!("a renewal names a lock session, and at most {OPEN_FILES_MAX} files");
            return Err(ErrorCode::Invalid.because(rule));
        }
        self.check_leading()?;
        self.log.confirm().await?;
        self.log.state().sessions().check(call.session)?;
        self.renewals.borrow_mut().insert(call.session, self.clock());
        let timeout_ms = self.timers.session.as_millis() as u64;
        let keep_ms = u64::from(KEEP_TIMEOUTS) * timeout_ms;
        let mut at_risk = Vec::new();
        for files in call.open.chunks(OPEN_FILES_AT_ONCE) {
            let risky: Vec<_> =
                files.iter().filter(|it| self.log.state().is_at_risk(**it)).copied().collect();
            at_risk.extend(&risky);
            let now_ms = self.cluster_clock_ms();
            let endangered =
                |file: &FileId| self.log.state().endangered(*file, now_ms + keep_ms / 2);
            let entries: Vec<_> = risky.iter().filter_map(endangered).collect();
            if !entries.is_empty() {
                self.propose(Action::KeepTrash(KeepTrash { entries, until_ms: now_ms + keep_ms }))
                    .await?;
            }
            gfs_host::yield_now().await;
        }
        let mut open_files = self.open_files.borrow_mut();
        if !call.same_files {
            open_files.note(call.session, self.log.state().position(), at_risk);
        }
        // A caller renews several times within the time that it is told.
        let soon_ms = (self.timers.heartbeat * 3 / 2).as_millis() as u64;
        let is_awaited = open_files.are_awaited(self.clock());
        Ok(RenewReply { timeout_ms: if is_awaited { timeout_ms.min(soon_ms) } else { timeout_ms } })
    }

    pub async fn test_lock(&self, visitor: &Visitor, call: TestLockCall) -> Result<TestLockReply> {
        self.check_leading()?;
        self.log.confirm().await?;
        let state = self.log.state();
        state.check(visitor.user()?, &NodeRef::Id(call.file), 0)?;
        state.sessions().check(visitor.session())?;
        Ok(TestLockReply {
            conflict: state.sessions().conflict(call.file, visitor.session(), &call.lock),
        })
    }

    pub async fn expire_sessions_for_ever(self: Rc<Self>) {
        let fencing = Rc::new(std::cell::RefCell::new(BTreeSet::new()));
        loop {
            self.prune_lease_holders();
            // Whatever fails here either ends the office, or is tried again.
            for session in self.silent_sessions() {
                tracing::warn!(event = "session_expired", "a lock session was not renewed in time");
                let _ = self.propose(Action::Change(Change::EndSession { session })).await;
            }
            let ended = self.log.state().sessions().ended.clone();
            for session in ended.into_iter().filter(|it| fencing.borrow_mut().insert(*it)) {
                let (leader, fencing) = (self.clone(), fencing.clone());
                self.spawn(async move {
                    if let Err(error) = leader.fence(session).await {
                        tracing::warn!(event = "session_not_fenced", %error, "a chunk that an ended lock session could write to is still open");
                        gfs_host::sleep(leader.timers.peer_timeout).await;
                    }
                    fencing.borrow_mut().remove(&session);
                });
            }
            gfs_host::sleep(self.timers.heartbeat).await;
        }
    }

    /// A session that this leader has not heard yet has its whole time from now.
    fn silent_sessions(&self) -> Vec<SessionId> {
        let (state, mut renewals, now) =
            (self.log.state(), self.renewals.borrow_mut(), self.clock());
        let live = &state.sessions().live;
        renewals.retain(|session, _| live.contains(session));
        self.open_files.borrow_mut().retain(live);
        let is_silent =
            |it: &SessionId| now - *renewals.entry(*it).or_insert(now) > self.timers.session;
        live.iter().copied().filter(is_silent).collect()
    }
}
