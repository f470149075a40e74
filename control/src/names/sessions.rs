//! Keeps lock sessions alive, and knows which have fallen silent.
//!
//! The clock only decides when a session ends. From that log entry on the state refuses its changes,
//! and it gets no lease. `fencing` then ends the leases that it has, and drops its locks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use gfs_schema::limits::OPEN_FILES_MAX;
use gfs_schema::log::{Action, KeepTrash};
use gfs_schema::master::{NodeRef, RenewCall, RenewReply, TestLockCall, TestLockReply};
use gfs_schema::{ErrorCode, FileId, Result, SessionId};

use super::open_files::OpenFiles;
use crate::office::Office;
use crate::visitor::Visitor;

/// The open files that are looked at, and kept by one log entry, between other requests.
const OPEN_FILES_AT_ONCE: usize = 512;

pub struct LockSessions {
    office: Rc<Office>,
    /// When each was last heard, on the master's clock.
    renewals: RefCell<BTreeMap<SessionId, Duration>>,
    open_files: RefCell<OpenFiles>,
}

impl LockSessions {
    pub(super) fn new(office: Rc<Office>) -> Rc<Self> {
        Rc::new(Self { office, renewals: RefCell::default(), open_files: RefCell::default() })
    }

    pub async fn renew(&self, visitor: &Visitor, call: RenewCall) -> Result<RenewReply> {
        visitor.user()?;
        if call.session == SessionId::NONE || call.open.len() > OPEN_FILES_MAX {
            let rule =
                format_args!("a renewal names a lock session, and at most {OPEN_FILES_MAX} files");
            return Err(ErrorCode::Invalid.because(rule));
        }
        self.office.check_leading()?;
        self.office.log().confirm().await?;
        self.office.state().sessions().check(call.session)?;
        self.renewals.borrow_mut().insert(call.session, self.office.clock());
        let timeout_ms = self.office.timers().session.as_millis() as u64;
        // An open file's time in the trash is renewed whenever half of it is left.
        let keep_ms = self.office.timers().open_file_keep().as_millis() as u64;
        let mut at_risk = Vec::new();
        for files in call.open.chunks(OPEN_FILES_AT_ONCE) {
            let risky: Vec<_> =
                files.iter().filter(|it| self.office.state().is_at_risk(**it)).copied().collect();
            at_risk.extend(&risky);
            let now_ms = self.office.cluster_clock_ms();
            let endangered =
                |file: &FileId| self.office.state().endangered(*file, now_ms + keep_ms / 2);
            let entries: Vec<_> = risky.iter().filter_map(endangered).collect();
            if !entries.is_empty() {
                self.office
                    .propose(Action::KeepTrash(KeepTrash { entries, until_ms: now_ms + keep_ms }))
                    .await?;
            }
            gfs_host::yield_now().await;
        }
        let mut open_files = self.open_files.borrow_mut();
        if !call.same_files {
            open_files.note(call.session, self.office.state().position(), at_risk);
        }
        // A caller renews several times within the time that it is told.
        let soon_ms = (self.office.timers().heartbeat * 3 / 2).as_millis() as u64;
        let is_awaited = open_files.are_awaited(self.office.clock());
        Ok(RenewReply { timeout_ms: if is_awaited { timeout_ms.min(soon_ms) } else { timeout_ms } })
    }

    pub async fn test_lock(&self, visitor: &Visitor, call: TestLockCall) -> Result<TestLockReply> {
        self.office.check_leading()?;
        self.office.log().confirm().await?;
        let state = self.office.state();
        state.check(visitor.user()?, &NodeRef::Id(call.file), 0)?;
        state.sessions().check(visitor.session())?;
        Ok(TestLockReply {
            conflict: state.sessions().conflict(call.file, visitor.session(), &call.lock),
        })
    }

    /// The removed files that mounts have open, and the log position up to which that list is whole.
    pub(super) fn open_removed_files(&self) -> (Vec<FileId>, u64) {
        let open = self.open_files.borrow();
        (open.removed().collect(), open.known_through(&self.office.state().sessions().live))
    }

    /// Has the mounts renew more often for a while, so that they soon say which files they have open.
    pub(super) fn hasten_renewals(&self) {
        self.open_files
            .borrow_mut()
            .await_until(self.office.clock() + self.office.timers().session);
    }

    /// A session that this leader has not heard yet has its whole time from now.
    pub(super) fn silent(&self) -> Vec<SessionId> {
        let (state, mut renewals, now) =
            (self.office.state(), self.renewals.borrow_mut(), self.office.clock());
        let live = &state.sessions().live;
        renewals.retain(|session, _| live.contains(session));
        self.open_files.borrow_mut().retain(live);
        let is_silent = |it: &SessionId| {
            now - *renewals.entry(*it).or_insert(now) > self.office.timers().session
        };
        live.iter().copied().filter(is_silent).collect()
    }
}
